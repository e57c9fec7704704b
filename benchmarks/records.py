"""The catalogue against the best line packings known, and the search against the catalogue.

python -m benchmarks.records [catalogue search]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import dipy_sc as sc
from benchmarks.common import generate, print_table, timed, unit, unit_seconds, warm_up
from dipy_sc.algorithms._packing.design_problem import DesignProblem

TABLE = Path(__file__).with_name("line_packings.csv")
LEVEL, AHEAD = -2e-6, 1e-5  # degrees; the table has six decimals
SEARCHES = [[n] for n in (12, 30, 45, 60, 64, 90, 300, 1000)] + [[28] * 3, [90] * 3]
SEEDS = 3
PLAIN = {"objective": "separation", "ordered": False, "balanced": False}


def best_known():
    return {int(n): degrees for n, degrees in np.loadtxt(TABLE, delimiter=",")}


def smallest_angle(u):
    """In plain numpy, as anyone who checks an entry would have it."""
    u = unit(u)
    return np.degrees(np.arccos(np.abs(np.triu(u @ u.T, 1)).max()))


def catalogue():
    known = best_known()
    ours = {n: smallest_angle(sc.generate(n, n_b0=0, **PLAIN).bvecs) for n in known}
    differing = [n for n in known if not LEVEL <= ours[n] - known[n] <= AHEAD]
    rows = [
        (n, f"{ours[n]:.6f}", f"{known[n]:.6f}", f"{ours[n] - known[n]:+.6f}") for n in differing
    ]
    title = f"The catalogue; it is level at the other {len(known) - len(rows)} counts"
    print_table(title, ["directions", "dipy-sc", "Cohn's table", "difference"], rows)


def search():
    finishes, finished = [], DesignProblem.finished

    def timed_finish(*arguments, **keywords):
        packing, seconds = timed(partial(finished, *arguments, **keywords))
        finishes.append(seconds)
        return packing

    def row(counts):
        finishes.clear()
        call = partial(generate, counts, method="search", **PLAIN)
        gtabs, seconds = zip(*(timed(partial(call, rng=k)) for k in range(SEEDS)), strict=True)
        shares = np.array(finishes) / (np.array(seconds) - finishes)
        entry = generate(counts, effort=0.01, **PLAIN)
        short = sc.assess(entry).objective - np.array([sc.assess(g).objective for g in gtabs])
        gaps = f"{short[0]:z.6f}; {short.max():z.6f}" if entry.source == "catalogue" else ""
        name = f"{counts[0]:,}" + (f" x {len(counts)}" if len(counts) > 1 else "")
        times = f"{seconds[0] / unit_seconds():.2f} Y"
        return name, gaps, times, f"{shares[0]:.1%}; {shares.max():.1%}"

    DesignProblem.finished = timed_finish
    header = ["scheme", "degrees under the catalogue", "time", "added by the finish"]
    print_table(f"The search: seed 0; the worst of {SEEDS} seeds", header, map(row, SEARCHES))
    DesignProblem.finished = finished


GROUPS = {group.__name__: group for group in (catalogue, search)}

if __name__ == "__main__":
    warm_up()
    print(f"Y = {unit_seconds():.2f} s")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()
