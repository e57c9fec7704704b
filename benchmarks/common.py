"""The time unit, the real tables, and printing. Scores come from the tests' plain numpy."""

import os
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from dipy.core.gradients import generate_bvecs

import dipy_sc as sc
from tests import truth

ROOT = Path(__file__).resolve().parents[1]
TABLES = Path(os.environ.get("DIPY_SC_TABLES", ROOT.parent / "shared" / "tables"))

os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"
warnings.simplefilter("ignore", sc.SchemeWarning)


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


@cache
def unit_seconds():
    """Y: the time that dipy takes to generate 90 directions, here and now."""
    return min(timed(lambda: generate_bvecs(90, rng=np.random.default_rng(0)))[1] for _ in range(2))


def warm_up():
    """Load every kernel and solver."""
    gtab = sc.generate(8, [1000, 2000], method="search", effort=0.05)
    sc.generate(6, method="imoc+1opt+cnlo")
    for options in ({}, {"objective": "fit"}):
        sc.subsample(gtab, 6, effort=0.05, **options)


def bvals_for(counts):
    return 1000 * np.arange(1, len(counts) + 1)


def generate(counts, **options):
    return sc.generate(counts, bvals_for(counts), **options)


def shells(gtab):
    """Directions by ascending b; shells must be 500 apart."""
    level = np.round(gtab.bvals / 500)
    return [truth.unit(gtab.bvecs[level == k]) for k in np.unique(level[level > 0])]


def objective(gtab):
    return truth.blend(shells(gtab))


def print_table(title, header, rows):
    """Markdown, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
