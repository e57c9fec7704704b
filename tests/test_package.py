import inspect
import subprocess
import sys

import pytest

import dipy_sc as sc
from dipy_sc import _options


def loaded_by(script):
    command = [sys.executable, "-c", f"{script}\nimport sys; print(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_the_jobs_load_no_nipype_matplotlib_or_solver():
    loaded = loaded_by(
        "import dipy_sc as sc; sc.generate, sc.subsample, sc.read_gradients, sc.algorithms"
    )
    assert not loaded & {"nipype", "matplotlib", "pulp", "highspy", "nlopt"}


def test_help_loads_no_numpy():
    assert "numpy" not in loaded_by("from dipy_sc.cli._parser import build; build().format_help()")


def test_every_public_name_is_there_and_described():
    assert all(getattr(sc, name).__doc__ for name in sc.__all__)


@pytest.mark.parametrize("job", _options.OF)
def test_the_front_ends_offer_every_option(job):
    own_fields = {"gtab", "n_dirs", "parts", "fixed", "like"}
    assert set(inspect.signature(getattr(sc, job)).parameters) - own_fields == set(_options.OF[job])
