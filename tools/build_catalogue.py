"""Build or improve the catalogue of schemes.

    python tools/build_catalogue.py --minutes 60
    python tools/build_catalogue.py --minutes 10 --effort 10 --only 54 90+90+90
    python tools/build_catalogue.py --minutes 30 --kind default

Each run searches the entry that has had the fewest runs, with a seed of its own, and the file is
replaced whole after it. So the command can be stopped and started at will, and an entry only
ever changes for a better one.

With --kind default or noise-capped, the runs are under those caps, for the counts whose best
separated scheme breaks them. Run both after adding a count: the tests check every cap.
"""

import argparse
import time
from functools import cache
from pathlib import Path

import numpy as np

from dipy_sc.algorithms import _catalogue
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import DesignCaps
from dipy_sc.algorithms._catalogue import DEFAULT, KINDS, SEPARATION, SEQUENCE
from dipy_sc.algorithms._electrostatic import best_conditioned
from dipy_sc.algorithms._harmonics import supported_order
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._ordering.search import uniform_order
from dipy_sc.algorithms._packing.constrained import capped_problem, constrained_search
from dipy_sc.algorithms._packing.design_problem import DesignProblem
from dipy_sc.algorithms._packing.search import refined, search
from dipy_sc.algorithms._packing.trial import Trial
from dipy_sc.algorithms._polarity import optimise_polarity
from dipy_sc.base._options import Scoring, Searching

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
        if len(goal.objective.counts) == 1 and (key := f"{SEPARATION} {near}") in stored:
            points = np.vstack([budget.rng.permutation(stored[key]), goal.template])[:n]
            trial = Trial(goal.asymmetric_model, points, budget.rng, budget.stop)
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
            trial = Trial(goal.asymmetric_model, shaken, rng, budget.stop)
            trial.run(10 ** rng.uniform(-4, -1.7), 1e-5)
            found, least = goal.packing(trial.points), current.score - rng.exponential(temperature)
            if found.score > least * (1 - 3e-5):  # the finish may gain that much
                found = goal.finished(found, FINISH_WORK, budget.stop)
                current = found if found.score > least else current
                best = found if found.score > best.score else best
        return best.points

    return max(budget.map(walk, budget.seeds(2), "nudging"), key=goal.score)


@cache
def goal_of(kind, name):
    objective = Objective.blend([int(count) for count in name.split("+")])
    if kind == SEPARATION:
        return DesignProblem(objective)
    caps = DesignCaps.default(objective.counts, None if kind == DEFAULT else np.inf)
    return capped_problem(objective, None, caps, Budget(Searching()))


def entry(kind, name, stored):
    """What `generate` would take: the entry of that kind, or else of the nearest kind before it."""
    keys = [f"{each} {name}" for each in KINDS[KINDS.index(kind) :: -1]]
    return next((stored[key] for key in keys if key in stored), None)


def search_plain(name, run, stored, budget):
    goal, held = goal_of(SEPARATION, name), entry(SEPARATION, name, stored)
    if held is None or run % 6 == 0:  # afresh; another weight favours other patterns
        other = DesignProblem(
            Objective.blend(goal.objective.counts, budget.rng.uniform(0.35, 0.75))
        )
        return nudge(goal, refine(goal, search(other, budget), budget), budget)
    if run % 6 == 2:
        return search(goal, budget, [held, *from_neighbours(goal, stored, budget)])
    return (refine if run % 6 == 4 else nudge)(goal, held, budget)


def search_capped(kind, name, run, stored, budget):
    """In turn from the best separated scheme, from the entry held, and afresh."""
    starts = [[entry(SEPARATION, name, stored)], [entry(kind, name, stored)], []][run % 3]
    return constrained_search(goal_of(kind, name), budget, starts)


def offer(kind, name, found, stored):
    """Let a result replace the entries of its own and later kinds wherever it is better."""
    before = {each: entry(each, name, stored) for each in KINDS}
    for each in KINDS[KINDS.index(kind) :]:
        held = stored.pop(f"{each} {name}", None)
        earlier = entry(each, name, stored)
        rivals = [u for u in (earlier, before[each], found) if u is not None]
        best = max(rivals, key=goal_of(each, name).score)
        if best is not earlier:
            stored[f"{each} {name}"] = best
        if best is not held or best is earlier:
            stored.pop(f"{SEQUENCE} {each} {name}", None)


def add_sequences(name, stored, num_threads):
    """Store the default order and polarity of the entries that lack them."""
    objective = goal_of(SEPARATION, name).objective
    for key in (f"{kind} {name}" for kind in KINDS):
        if key in stored and f"{SEQUENCE} {key}" not in stored:
            budget = Budget(Searching(num_threads=num_threads))
            u, labels = stored[key], objective.labels
            order = uniform_order(u, labels, 0, Scoring.weight, True, budget)
            signs = optimise_polarity(u[order], labels[order], objective, budget)
            stored[f"{SEQUENCE} {key}"] = (signs * (order + 1)).astype(np.int16)


def add_references(stored):
    for n in _catalogue.STORED_REFERENCES:
        if (key := f"{_catalogue.ELECTROSTATIC} {n}") not in stored:
            stored[key] = best_conditioned(n, supported_order(n), Budget(Searching()))


def improve(kind, name, stored, effort, num_threads):
    """One more run on an entry. Returns its score in degrees before and after."""
    goal, run = goal_of(kind, name), int(stored.get(f"runs {kind} {name}", 0))
    rng = np.random.default_rng([run, *goal.objective.counts])
    budget = Budget(Searching(rng=rng, effort=effort, num_threads=num_threads))
    held = entry(kind, name, stored)
    if kind == SEPARATION:
        found = search_plain(name, run, stored, budget)
    else:
        found = search_capped(kind, name, run, stored, budget)
    offer(kind, name, found, stored)
    add_sequences(name, stored, num_threads)
    stored[f"runs {kind} {name}"] = np.array(run + 1)
    return np.degrees([0 if held is None else goal.score(held), goal.score(found)])


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=float, default=60, help="start no run after this")
    parser.add_argument("--effort", type=float, default=1)
    parser.add_argument("--num-threads", type=int)
    parser.add_argument("--only", nargs="+", default=NAMES, help="entries, such as 28+28+28")
    parser.add_argument("--kind", choices=KINDS, default=SEPARATION)
    parser.add_argument("--file", type=Path, default=_catalogue.PATH)
    args = parser.parse_args(argv)
    names = [_catalogue.name_of(map(int, name.split("+"))) for name in args.only]
    stored, end, kind = load(args.file), time.monotonic() + 60 * args.minutes, args.kind
    add_references(stored)
    if kind != SEPARATION:  # nothing beats the best separated scheme, where that meets the caps
        names = [n for n in names if goal_of(kind, n).score(entry(SEPARATION, n, stored)) < 0]
    while names:
        name = min(names, key=lambda name: int(stored.get(f"runs {kind} {name}", 0)))
        before, after = improve(kind, name, stored, args.effort, args.num_threads)
        save(args.file, stored)
        print(f"{name}: held {before:.7f}, found {after:.7f}", flush=True)
        if time.monotonic() > end:
            break


if __name__ == "__main__":
    main()
