import inspect
import subprocess
import sys

import pytest
import truth

import dipy_sc as sc
from dipy_sc.base._options import REQUIRED, Searching
from dipy_sc.jobs._job import JOBS
from dipy_sc.measure._assess import AssessOptions
from dipy_sc.schemes._generate import DesignOptions
from dipy_sc.schemes._join import JoinOptions
from dipy_sc.schemes._nested import NestedOptions
from dipy_sc.schemes._polarity import SignOptions
from dipy_sc.schemes._reorder import OrderOptions
from dipy_sc.schemes._split import SplitOptions
from dipy_sc.schemes._subsample import SubsetOptions


def loaded_by(script):
    command = [sys.executable, "-c", f"{script}\nimport sys; print(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_the_functions_load_no_nipype_matplotlib_or_solver():
    loaded = loaded_by(
        "import dipy_sc as sc; sc.generate, sc.subsample, sc.read_gradients, sc.algorithms"
    )
    assert not loaded & {"nipype", "matplotlib", "pulp", "highspy", "nlopt"}


@pytest.mark.parametrize(
    "line",
    [
        "convert dwi.bvec -o out.b",
        "take dwi.nii.gz -i 0 1 2 -o out",
        "assess dwi.bvec",
        "generate 28 28 28 --bvals 1000 2000 3000 --n-b0 6 -o out",
    ],
)
def test_commands_that_do_not_search_load_neither_dipy_nor_numba(here, line):
    truth.write_scan(here / "dwi", truth.random_table([10, 12]))
    loaded = loaded_by(f"from dipy_sc.cli import main; assert main({line.split()}) == 0")
    assert "numpy" in loaded
    assert not loaded & {"dipy", "numba", "nipype", "matplotlib", "pulp", "highspy", "nlopt"}


def test_every_public_name_is_there_and_described():
    assert all(getattr(sc, name).__doc__ for name in sc.__all__)
    assert set(sc.__all__) <= set(dir(sc))


@pytest.mark.parametrize(
    ("function", "command", "options"),
    [
        ("generate", "generate", DesignOptions),
        ("subsample", "subsample", SubsetOptions),
        ("split", "split", SplitOptions),
        ("reorder", "reorder", OrderOptions),
        ("balance_signs", "balance", SignOptions),
        ("nested", "nested", NestedOptions),
        ("join", "join", JoinOptions),
        ("rotate", "rotate", Searching),
        ("assess", "assess", AssessOptions),
    ],
)
def test_a_function_has_the_keywords_and_defaults_of_its_job(function, command, options):
    parameters = inspect.signature(getattr(sc, function)).parameters
    keywords = {name: each.default for name, each in parameters.items() if "gtab" not in name}
    assert keywords == {
        name: inspect.Parameter.empty if option.default is REQUIRED else option.default
        for name, option in options.described().items()
        if name in JOBS[command].options
    }
    assert all(name in getattr(sc, function).__doc__ for name in keywords)
