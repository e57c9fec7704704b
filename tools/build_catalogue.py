"""Build or improve the catalogue of schemes.

    python tools/build_catalogue.py --minutes 60
    python tools/build_catalogue.py --minutes 10 --effort 10 --only 54 90+90+90
    python tools/build_catalogue.py --minutes 30 --capped

Each run searches the entry that has had the fewest runs, with a seed of its own, and the file is
replaced whole after it. So the command can be stopped and started at will, and an entry only
ever changes for a better one.

With --capped, the runs are for the default objective, on the entries whose widest scheme breaks the
cap on noise. Run that too after a new or improved entry: the tests check every cap.
"""

import argparse
import time
from functools import cache
from pathlib import Path

import numpy as np

from dipy_sc.algorithms import _catalogue
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import NoiseLimit
from dipy_sc.algorithms._geometry import unit
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.capped import Capped, widest_within
from dipy_sc.algorithms._packing.goals import Separation
from dipy_sc.algorithms._packing.search import search
from dipy_sc.algorithms._packing.trial import Trial
from dipy_sc.base._options import Searching

SINGLE = [*range(3, 151), 160, 180, 192, 200, 240, 250, 256, 270, 300]
PAPER = [[k] * 3 for k in (5, 10, 15, 20, 25, 28, 90)]
PROTOCOLS = [[50, 50], [6, 15, 15, 60], [6, 48, 60], [64, 88, 128], [93, 92]]
COMMON = [[30, 30], [32, 32], [60, 60], [64, 64], [30, 60], [30] * 3, [45] * 3, [60] * 3, [64] * 3]
NAMES = [_catalogue.name_of(c) for c in [*([n] for n in SINGLE), *PAPER, *PROTOCOLS, *COMMON]]


def load(path):
    if not path.exists():
        return {}
    with np.load(path) as stored:
        return dict(stored)


def save(path, stored):
    partial = path.with_suffix(".partial.npz")
    np.savez_compressed(partial, **dict(sorted(stored.items())))
    partial.replace(path)


def from_neighbours(goal, stored, budget):
    """Starts for one shell: the entries of nearby counts, with directions added or taken away."""
    n, starts = len(goal.template), []
    for near in [n - 2, n - 1, n + 1, n + 2] * 4:
        if len(goal.objective.counts) == 1 and str(near) in stored:
            points = np.vstack([budget.rng.permutation(stored[str(near)]), goal.template])[:n]
            trial = Trial(goal.asymmetric, points, budget.rng, budget.stop)
            starts.append(goal.attempt(trial, budget.rng.uniform(0.005, 0.05), 0.3, 1e7).points)
    return starts


def refine(goal, points, budget):
    """Hop with nearly hard discs: records often differ only in which of them touch."""

    def task(seed):
        rng = np.random.default_rng(seed)
        trial = Trial(goal.asymmetric, points, rng, budget.stop)
        trial.run(10 ** rng.uniform(-3.7, -1.7), 3e-7, 3, 5e5 * len(points))
        return trial.points

    found = budget.map(task, budget.seeds(int(np.ceil(16 * budget.effort))), "refining")
    return max(found, key=goal.score)


def improve(name, stored, effort, num_threads):
    """One more run on an entry. Returns its score in degrees before and after."""
    counts = [int(count) for count in name.split("+")]
    goal, run = Separation(Objective.blend(counts)), int(stored.get(f"runs {name}", 0))
    rng = np.random.default_rng([run, *counts])
    budget = Budget(Searching(rng=rng, effort=effort, num_threads=num_threads))
    held = [unit(stored[name].astype(float))] if name in stored else []
    if run % 3 == 0:  # afresh; another weight favours other patterns
        other = Separation(Objective.blend(counts, budget.rng.uniform(0.35, 0.75)))
        found = refine(goal, search(other, budget), budget)
    elif run % 3 == 1:
        found = search(goal, budget, held + from_neighbours(goal, stored, budget))
    else:
        found = refine(goal, held[0], budget)
    return keep_better(name, goal, found, stored)


@cache
def capped_goal(name):
    counts = [int(count) for count in name.split("+")]
    return Capped(Objective.blend(counts), None, NoiseLimit.default(counts), Budget(Searching()))


def capped_keys(names, stored):
    """The entries that are needed beside the widest; any others are removed."""
    keys = []
    for name in names:
        if capped_goal(name).score(unit(stored[name].astype(float))) < 0:
            keys.append(_catalogue.CAPPED + name)
        else:
            stored.pop(_catalogue.CAPPED + name, None)
    return keys


def improve_capped(key, stored, effort, num_threads):
    """Like `improve`: afresh from the widest scheme and from the one held, in turn."""
    name, run = key.removeprefix(_catalogue.CAPPED), int(stored.get(f"runs {key}", 0))
    goal = capped_goal(name)
    rng = np.random.default_rng([run, *goal.objective.counts])
    budget = Budget(Searching(rng=rng, effort=effort, num_threads=num_threads))
    if run % 2 and key in stored:
        found = search(goal, budget, [unit(stored[key].astype(float))])
    else:
        found = widest_within(goal, unit(stored[name].astype(float)), budget)
    return keep_better(key, goal, found, stored)


def keep_better(name, goal, found, stored):
    """Count a run, and store its result if it is the best yet."""
    held = [unit(stored[name].astype(float))] if name in stored else []
    found = found.astype(np.float32)
    before, after = max(map(goal.score, held), default=0), goal.score(unit(found.astype(float)))
    if after > before:
        stored[name] = found
    stored[f"runs {name}"] = np.array(stored.get(f"runs {name}", 0) + 1)
    return np.degrees([before, after])


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=float, default=60, help="start no run after this")
    parser.add_argument("--effort", type=float, default=1)
    parser.add_argument("--num-threads", type=int)
    parser.add_argument("--only", nargs="+", default=NAMES, help="entries, such as 28+28+28")
    parser.add_argument("--capped", action="store_true", help="the entries under the cap on noise")
    parser.add_argument("--file", type=Path, default=_catalogue.PATH)
    args = parser.parse_args(argv)
    names = [_catalogue.name_of(map(int, name.split("+"))) for name in args.only]
    stored, end = load(args.file), time.monotonic() + 60 * args.minutes
    names = capped_keys(names, stored) if args.capped else names
    run = improve_capped if args.capped else improve
    save(args.file, stored)
    while names:
        name = min(names, key=lambda name: int(stored.get(f"runs {name}", 0)))
        before, after = run(name, stored, args.effort, args.num_threads)
        save(args.file, stored)
        print(f"{name}: held {before:.4f}, found {after:.4f}", flush=True)
        if time.monotonic() > end:
            break


if __name__ == "__main__":
    main()
