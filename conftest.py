import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

from dipy_sc.algorithms import _jit

ROOT = Path(__file__).resolve().parent
# Files, tables, commands and the released interface, with one short test file of each main search.
QUICK = (
    "base/", "cli/", "io/", "release/", "table/", "jobs/test_edits", "jobs/test_volumes",
    "measure/test_quality", "schemes/test_reorder", "schemes/test_subsample", "test_package",
)  # fmt: skip

os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Fail on any SchemeWarning that a test does not expect.

    The filter is set here because CI also runs the tests without pyproject.toml.
    """
    config.addinivalue_line("filterwarnings", "error::dipy_sc.SchemeWarning")
    config.addinivalue_line("markers", "quick: a selection that takes under two minutes")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker("quick")


@pytest.fixture(scope="session", autouse=True)
def _crash_files_elsewhere(tmp_path_factory):
    """Nipype would put them in the folder from which it was imported."""
    from nipype import config

    config.set("execution", "crashdump_dir", str(tmp_path_factory.mktemp("crashes")))


@pytest.fixture(scope="session")
def tables():
    """Real gradient tables, which their licences keep out of this repository."""
    folder = Path(os.environ.get("DIPY_SC_TABLES", ROOT.parent / "shared" / "tables"))
    if not folder.is_dir():
        pytest.skip("the folder of real gradient tables is absent; DIPY_SC_TABLES names it")
    return folder


@pytest.fixture(scope="session")
def mrtrix():
    """Runs an MRtrix command and returns what it prints."""
    if shutil.which("mrinfo") is None:
        pytest.skip("MRtrix is not installed")

    def run(*words):
        return subprocess.run(
            list(map(str, words)), capture_output=True, text=True, check=True
        ).stdout

    return run


@pytest.fixture(scope="session")
def small_64d():
    """The image, bval and bvec files of a real scan that dipy ships."""
    from dipy.data import get_fnames

    return [Path(name) for name in get_fnames(name="small_64D")]


@pytest.fixture(autouse=True)
def _one_signature_each():
    """A kernel that some job calls with other types would be missed by `dipy-sc compile`."""
    yield
    assert {name: types for name, types in _jit.loaded().items() if len(types) > 1} == {}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """Every test works in an empty folder, so that none writes into the checkout."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
