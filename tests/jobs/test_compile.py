"""`dipy-sc compile`, on a copy of the package that its users cannot write to."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import truth

import dipy_sc

# Root may write anywhere, so numba is also left as it is on a read-only system: without a folder.
USER = """
import sys
import numba.core.caching as caching
from numba.core import event
caching.CacheImpl._locator_classes = []
from dipy_sc.cli import main
with event.install_recorder("numba:compile") as compilations:
    for line in sys.argv[1:]:
        assert main(line.split()) == 0, line
print(len(compilations.buffer))
"""
JOBS = [
    "generate 9 11 --bvals 1000 2000 --effort 0.1 -o a",
    "generate 7 --objective fit --fixed a.bvec --bvals 1000 --effort 0.1 -o b",
    "generate 8 --method imoc+1opt --no-antipodal -o c",
    "subsample dwi.nii.gz -n 15 --effort 0.1 -o d",
    "split dwi.nii.gz --parts 2 --effort 0.1 -o e",
    "subsets dwi.nii.gz -n 7 --count 3 -o f",
    "nested dwi.nii.gz --sizes 6 12 --effort 0.1 -o g",
    "reorder dwi.nii.gz --objective duty_cycle --effort 0.1 -o h",
    "reorder dwi.nii.gz --stops 14 --effort 0.1 -o i",
    "balance dwi.bvec -o j",
    "plan 20 --model dti --within dwi.bvec --effort 0.1 -o k",
]


def run(*words, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    variables = inherited | {"PYTHONPATH": str(Path("site").absolute())} | variables
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, env=variables)


@pytest.fixture
def install(here):
    left_out = shutil.ignore_patterns("__pycache__", "_compiled")
    return shutil.copytree(Path(dipy_sc.__file__).parent, here / "site/dipy_sc", ignore=left_out)


def test_after_it_no_job_compiles_except_on_another_processor(here, install):
    built = run("-m", "dipy_sc", "compile")
    assert built.returncode == 0, built.stderr
    trees = [ast.parse(path.read_text()) for path in install.rglob("*.py")]
    functions = [node for tree in trees for node in tree.body if isinstance(node, ast.FunctionDef)]
    decorators = [ast.unparse(line) for each in functions for line in each.decorator_list]
    kernels = [line for line in decorators if line.startswith("kernel(")]
    assert len(list(install.rglob("*.nbc"))) == len(kernels) > 5
    assert "compiling" not in run("-m", "dipy_sc", "compile").stderr

    moved = (here / "site").rename(here / "mounted")  # as an image's layer may be
    for path in moved.rglob("*"):
        os.utime(path, (1, 1))
    truth.write_scan(here / "dwi", truth.random_table([24, 24], n_b0=3))
    used = run("-c", USER, *JOBS, PYTHONPATH=str(moved), NUMBA_CACHE_DIR=str(here / "empty"))
    assert used.stdout.split()[-1:] == ["0"], used.stderr

    other = run(
        "-c", USER, "balance dwi.bvec -o z", PYTHONPATH=str(moved), NUMBA_CPU_NAME="generic"
    )
    assert other.returncode == 0
    assert "another processor" in other.stderr


def test_an_install_that_cannot_be_written_is_one_line(install):
    (install / "algorithms/_compiled").touch()
    done = run("-m", "dipy_sc", "compile")
    assert done.returncode == 2
    assert "NUMBA_CACHE_DIR" in done.stderr


def test_a_change_in_numba_s_private_names_is_one_line(install):
    change = "from dipy_sc.algorithms import _prebuilt; _prebuilt.Cache.load_overload = None"
    done = run("-c", f"{change}; from dipy_sc.cli import main; raise SystemExit(main(['compile']))")
    assert done.returncode == 2
    assert done.stderr.startswith("dipy-sc: error: the kernels cannot be stored")
    assert len(done.stderr.splitlines()) == 1
