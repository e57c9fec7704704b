"""The best subset: independent tabu searches, without constraints and then under the caps."""

from collections.abc import Sequence

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import separation_bound
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.constraints import few_close_pairs
from dipy_sc.algorithms._subsets.reference import Caps, LeastNoise, work_scale
from dipy_sc.algorithms._subsets.state import COULOMB, NOISE, POLARITY, Penalty
from dipy_sc.algorithms._subsets.tabu import tabu_search
from dipy_sc.base._arrays import Ints

# Work at effort 1 by number of candidates: for each term without constraints, and under caps.
_FREE_WORK = ([2, 20, 90, 270, 1000, 3000, 20000], [1e5, 2e7, 5e8, 2e9, 4e9, 1.2e10, 6e10])
_CAPPED_WORK = ([2, 20, 90, 270, 3000, 20000], [1e5, 1e8, 1.4e9, 5e9, 1.5e10, 5e10])
_FREE_TASKS, _CAPPED_TASKS = 16, 8
_ROUNDS = 3  # in the capped search; each starts from the better half of the results so far
# The best separated solution is repaired while it keeps each of these fractions of its separations.
# With many candidates, that is a far better start than the solution with the lowest noise.
_HELD = (1.0, 0.99, 0.97, 0.92)
# These are fractions of the work. The last two stages break ties.
_HELD_SHARE, _ENERGY_SHARE, _NOISE_SHARE = 0.15, 0.15, 0.05
_ENERGY_WEIGHT = 0.3  # in conflicts
_TIED = 1e-10  # radians
_FIRST_STAGE = 0.5  # its fraction of the time left under a time limit
# A split drops its polarity constraints if they leave less than this fraction of the objective.
_UNMIXED = 0.8
# Small shells are balanced if that leaves these fractions of each separation and of the objective.
_CHEAP_FOR_SHELL, _CHEAP = 0.9, 0.95
_FIT_EFFORT = 3  # the effort when the best conditioned subset is the result, and not a reference
_FIT_FACTOR = 1.005  # the cap on each of several shells, as a multiple of its lowest noise
_STAGGER = 0.1  # the minimum angle between shells, as a fraction of its upper bound


def _free_work(problem: Problem, share: float, budget: Budget) -> tuple[int, float]:
    """Return the number of tasks and the work of each. Large problems get fewer, longer tasks."""
    terms = min(int(np.count_nonzero(problem.objective.weights)), 4)
    work = share * budget.work(len(problem.shell), _FREE_WORK) * np.sqrt(terms)
    one_pass = problem.objective.counts.sum() * len(problem.shell)
    tasks = int(np.clip(work / (500 * one_pass) // 2 * 2, 2, _FREE_TASKS))
    return tasks, work / tasks


def break_ties(problem: Problem, solutions: list[Ints], budget: Budget) -> Ints:
    """Minimise the Coulomb energy of the best solutions, without losing any separation."""
    scores = np.array([problem.score(chosen) for chosen in solutions])
    tied = [solutions[i] for i in np.flatnonzero(scores >= scores.max() - _TIED)]
    tasks, work = _free_work(problem, _ENERGY_SHARE, budget)
    coupling = problem.objective.coupling
    energy = Penalty(COULOMB, problem.shells, _ENERGY_WEIGHT, 1, slack=1, parameter=coupling)

    def task(numbered: tuple[int, int]) -> tuple[float, Ints]:
        start, seed = tied[numbered[0] % len(tied)], numbered[1]
        return tabu_search(problem, [energy], start, work, seed, budget.stop, hold=1.0)

    found = budget.map(task, list(enumerate(budget.seeds(tasks))), "breaking ties")
    return max(found, key=lambda end: (round(problem.score(end[1]) / _TIED), -end[0]))[1]


def best_separated(problem: Problem, budget: Budget) -> Ints:
    """Return the best result of searches from random starts, with ties broken by energy."""
    tasks, work = _free_work(problem, 1, budget)

    def task(seed: int) -> Ints:
        start = problem.random_solution(np.random.default_rng(seed))
        return tabu_search(problem, [], start, work, seed, budget.stop)[1]

    return break_ties(problem, budget.map(task, budget.seeds(tasks), "searching"), budget)


def _under_caps(caps: Caps, free: Ints | None, budget: Budget) -> Ints:
    """Return the best separated solution found within the caps, with ties broken by noise."""
    problem, (constraints, start) = caps.problem, caps.with_start
    work = budget.work(len(problem.shell), _CAPPED_WORK) * work_scale(constraints)
    tasks = _CAPPED_TASKS if len(problem.shell) <= 1000 and budget.effort > 0.25 else 2

    def searches(
        starts: Sequence[tuple[Ints, float | None]], share: float, stage: Budget, label: str
    ) -> list[tuple[float, Ints]]:
        def task(seeded: tuple[tuple[Ints, float | None], int]) -> tuple[float, Ints]:
            ((chosen, hold), seed), each = seeded, share * work / len(starts)
            return tabu_search(problem, constraints, chosen, each, seed, stage.stop, hold)

        return stage.map(task, list(zip(starts, stage.seeds(len(starts)), strict=True)), label)

    found = [start]
    if free is not None:
        stage = budget.part(_HELD_SHARE)
        ends = searches([(free, hold) for hold in _HELD], _HELD_SHARE, stage, "lowering the noise")
        found = [chosen for ratio, chosen in ends if ratio <= 1][:1] + found
    for number in range(_ROUNDS):
        label = f"searching within the limits {number + 1}/{_ROUNDS}"
        starts = [(found[k % len(found)], None) for k in range(tasks)]
        found += [chosen for _, chosen in searches(starts, 1 / _ROUNDS, budget, label)]
        by_score = {problem.score(chosen): chosen for chosen in found}  # so that the starts differ
        found = [by_score[score] for score in sorted(by_score, reverse=True)[: tasks // 2]]
    ends = searches([(found[0], 1.0)] * 2, _NOISE_SHARE, budget, "breaking ties")
    return min(ends, key=lambda end: end[0])[1]


def best_under_caps(
    caps: Caps, budget: Budget, optional: Sequence[Penalty] = ()
) -> tuple[Ints, Ints]:
    """Return the best separated solutions found with the caps and without them.

    The `optional` constraints, each on one shell, are met too if that costs those shells little.
    """
    problem, free = caps.problem, best_separated(caps.problem, budget.part(_FIRST_STAGE))
    shells = [each.shells.start for each in optional]

    def best(caps: Caps, stage: Budget) -> Ints:
        return free if caps.met_by(free) else _under_caps(caps, free, stage)

    def costs_little(chosen: Ints, other: Ints) -> bool:
        own, others = (
            problem.objective.separations(problem.vectors[each], problem.shell[each])[shells]
            for each in (chosen, other)
        )
        is_near = problem.score(chosen) >= _CHEAP * problem.score(other)
        return is_near and bool((own >= _CHEAP_FOR_SHELL * others).all())

    chosen = None
    if optional:
        strict = caps.with_side([*caps.side, *optional])
        start = free if strict.met_by(free) else strict.with_start[1]
        caps = strict.with_side(caps.side)
        if caps.met_by(start, but=NOISE):  # or else the shells' caps would have to be raised
            chosen = best(strict, budget.part(_FIRST_STAGE))
    if chosen is None or not caps.met_by(chosen, but=NOISE):
        chosen = best(caps, budget)
    elif not costs_little(chosen, free):
        plain = best(caps, budget)
        chosen = chosen if costs_little(chosen, plain) else plain
    # A scan may be a mixture of two sets, one of which covers only half of the sphere. The polarity
    # constraint must not prevent a split from recovering those sets.
    unmixed = problem.parts and problem.score(chosen) < _UNMIXED * problem.score(free)
    return free if unmixed and caps.met_by(free, but=POLARITY) else chosen, free


def best_conditioned(problem: Problem, budget: Budget) -> Ints:
    """Return the solution found with the lowest noise, among those with staggered shells."""
    if len(problem.shells) == 1 and problem.orders.all():
        return LeastNoise.of(problem, budget.with_fixed_seed(_FIT_EFFORT)).chosen
    staggered: list[Penalty] = []
    for shells in problem.parts or [problem.shells]:
        angle = _STAGGER * separation_bound(int(problem.objective.counts[shells].sum()))
        staggered += few_close_pairs(problem, 0, shells, angle)
    return _under_caps(Caps(problem, _FIT_FACTOR, staggered, budget), None, budget)
