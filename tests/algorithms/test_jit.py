"""Compilation, and what happens when numba is disabled or its private parts have changed."""

import os
import subprocess
import sys

import numpy as np
import pytest
import truth

import dipy_sc as sc

WITHOUT_A_CACHE = """
import numba.core.caching as caching
caching.CacheImpl._locator_classes = []  # what numba is left with on a read-only system
from dipy_sc.algorithms import _prebuilt
_prebuilt.folders = list  # nor has `dipy-sc compile` been run
"""
BALANCE = """
import truth, dipy_sc as sc
print(*(sc.balance_signs(truth.random_table([9])).bvecs[:, 0] > 0).astype(int))
"""


def run(script, **variables):
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=variables
    )
    assert done.returncode == 0, done.stderr
    return [int(word) for word in done.stdout.split()], done.stderr


@pytest.fixture(scope="module")
def polarity():
    return (sc.balance_signs(truth.random_table([9])).bvecs[:, 0] > 0).tolist()


def test_a_kernel_says_what_it_compiles_where_no_cache_is_writable(polarity):
    found, messages = run(WITHOUT_A_CACHE + BALANCE)
    assert found == polarity
    assert messages.count("compiling the optimisation of polarity") == 1
    assert "plain numba.njit" not in messages


@pytest.mark.parametrize(
    "change",
    [
        "from dipy_sc.algorithms import _prebuilt; _prebuilt.Cache.load_overload = None",
        "import sys; sys.modules['dipy_sc.algorithms._subroutines'] = None",
    ],
)
def test_plain_njit_serves_if_our_use_of_numba_s_private_parts_fails(change, polarity):
    found, messages = run(WITHOUT_A_CACHE + change + BALANCE)
    assert found == polarity
    assert "using plain numba.njit" in messages


def test_every_search_runs_as_python_when_numba_is_disabled():
    script = """
import truth, dipy_sc as sc
gtab, quick = truth.random_table([9]), {"effort": 0.002}
print(len(sc.generate(5, method="search", objective="separation", **quick).bvals))
print(len(sc.draw(gtab, 6, rng=0)))
print(*sc.subsample(gtab, 4, method="search", effort=0.05).indices)
"""
    (generated, drawn, *indices), messages = run(script, NUMBA_DISABLE_JIT="1")
    assert (generated, drawn, messages) == (6, 7, "")
    gtab = truth.random_table([9])
    best = sc.subsample(gtab, 4).quality.objective
    assert np.isclose(sc.assess(sc.take(gtab, indices)).objective, best)
