import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def tables():
    """Real gradient tables, which their licences keep out of this repository."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "tables"
    folder = Path(os.environ.get("DIPY_SC_TABLES", beside))
    if not folder.is_dir():
        pytest.skip("the folder of real gradient tables is absent; DIPY_SC_TABLES names it")
    return folder
