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
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.capped import Capped, widest_within
from dipy_sc.algorithms._packing.goals import Separation
from dipy_sc.algorithms._packing.search import refined, search
from dipy_sc.algorithms._packing.trial import Trial
from dipy_sc.base._options import Searching

SINGLE = [*range(3, 151), 160, 180, 192, 200, 240, 250, 256, 270, 300]
PAPER = [[k] * 3 for k in (5, 10, 15, 20, 25, 28, 90)]
PROTOCOLS = [[50, 50], [6, 15, 15, 60], [6, 48, 60], [64, 88, 128], [93, 92]]
COMMON = [[30, 30], [32, 32], [60, 60], [64, 64], [30, 60], [30] * 3, [45] * 3, [60] * 3, [64] * 3]
NAMES = [_catalogue.name_of(c) for c in [*([n] for n in SINGLE), *PAPER, *PROTOCOLS, *COMMON]]
FINISH_WORK = 150  # enough to slide off a saddle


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
    best = refined(goal, goal.packing(points), 8e6 * len(points) * budget.effort, budget)
    return goal.finished(best, FINISH_WORK, budget.stop).points


def nudge(goal, points, budget):
    """Shake a patch a little, and finish: records often differ only in which discs touch.

    The walk accepts small losses, since a better set of contacts may lie several changes away.
    """

    def walk(seed):
        rng = np.random.default_rng(seed)
        best = current = goal.finished(goal.packing(points), FINISH_WORK, budget.stop)
        temperature = best.score * 10 ** rng.uniform(-7, -4.5)
        for _ in range(int(np.ceil(50 * budget.effort))):
            u = current.points
            patch = np.argsort(-np.abs(u @ rng.choice(u)))[: int(len(u) * rng.uniform(0.2, 1) ** 2)]
            size, shaken = goal.objective.bounds[-1] * rng.uniform(0.1, 0.65) ** 2, u.copy()
            shaken[patch] += size * rng.normal(size=(len(patch), 3))
            trial = Trial(goal.asymmetric, shaken, rng, budget.stop)
            trial.run(10 ** rng.uniform(-4, -1.7), 1e-5)
            found, least = goal.packing(trial.points), current.score - rng.exponential(temperature)
            if found.score > least * (1 - 3e-5):  # the finish may gain that much
                found = goal.finished(found, FINISH_WORK, budget.stop)
                current = found if found.score > least else current
                best = found if found.score > best.score else best
        return best.points

    return max(budget.map(walk, budget.seeds(2), "nudging"), key=goal.score)


def improve(name, stored, effort, num_threads):
    """One more run on an entry. Returns its score in degrees before and after."""
    counts = [int(count) for count in name.split("+")]
    goal, run = Separation(Objective.blend(counts)), int(stored.get(f"runs {name}", 0))
    rng = np.random.default_rng([run, *counts])
    budget = Budget(Searching(rng=rng, effort=effort, num_threads=num_threads))
    held = stored.get(name)
    if held is None or run % 6 == 0:  # afresh; another weight favours other patterns
        other = Separation(Objective.blend(counts, budget.rng.uniform(0.35, 0.75)))
        found = nudge(goal, refine(goal, search(other, budget), budget), budget)
    elif run % 6 == 2:
        found = search(goal, budget, [held, *from_neighbours(goal, stored, budget)])
    elif run % 6 == 4:
        found = refine(goal, held, budget)
    else:
        found = nudge(goal, held, budget)
    before, after = keep_better(name, goal, found, stored)
    if held is not None and after > before and capped_goal(name).score(found) < 0:
        # The entry that has just been beaten may meet the cap.
        keep_better(_catalogue.CAPPED + name, capped_goal(name), held, stored)
    return before, after


@cache
def capped_goal(name):
    counts = [int(count) for count in name.split("+")]
    return Capped(Objective.blend(counts), None, NoiseLimit.default(counts), Budget(Searching()))


def capped_keys(names, stored):
    """The entries that are needed beside the widest; any others are removed."""
    keys = []
    for name in names:
        if capped_goal(name).score(stored[name]) < 0:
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
        found = search(goal, budget, [stored[key]])
    else:
        found = widest_within(goal, stored[name], budget)
    return keep_better(key, goal, found, stored)


def keep_better(name, goal, found, stored):
    """Count a run, and store its result if it is the best yet."""
    before, after = goal.score(stored[name]) if name in stored else 0, goal.score(found)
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
        print(f"{name}: held {before:.7f}, found {after:.7f}", flush=True)
        if time.monotonic() > end:
            break


if __name__ == "__main__":
    main()
