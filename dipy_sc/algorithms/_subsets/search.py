"""The search for the widest separation: independent climbs, then ties broken by energy."""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.climb import climb
from dipy_sc.algorithms._subsets.field import Field
from dipy_sc.algorithms._subsets.inverse import inverse_of
from dipy_sc.algorithms._subsets.pool import picks_of, pool_of
from dipy_sc.algorithms._subsets.ties import spread
from dipy_sc.base._arrays import Ints

_CLIMBS = 16
_TIE_SHARE = 0.15  # of the work
_TIED = 1e-10  # radians
# Work at effort 1 by number of candidates, for each term; a unit takes about 0.7 ns.
_WORK_BY_SIZE = ([2, 20, 90, 270, 1000, 3000, 20000], [1e5, 2e7, 5e8, 2e9, 4e9, 1.2e10, 6e10])


def _work(problem: Problem, budget: Budget) -> float:
    terms = min(int(np.count_nonzero(problem.objective.weights)), 4)
    return budget.work(len(problem.shell), _WORK_BY_SIZE) * np.sqrt(terms)


def _tasks(problem: Problem, work: float) -> int:
    """Fewer and longer tasks for large problems, where one pass over all pairs is costly."""
    one_pass = problem.objective.counts.sum() * len(problem.shell)
    return int(np.clip(work / (500 * one_pass) // 2 * 2, 2, _CLIMBS))


def break_ties(problem: Problem, solutions: list[Ints], budget: Budget) -> Ints:
    """From the best of the solutions, the lowest energy found that loses no separation."""
    objective, pool = problem.objective, pool_of(problem)
    scores = np.array([problem.score(chosen) for chosen in solutions])
    tied = [solutions[i] for i in np.flatnonzero(scores >= scores.max() - _TIED)]
    work = _TIE_SHARE * _work(problem, budget)
    tasks = _tasks(problem, work)

    def task(numbered: tuple[int, int]) -> tuple[float, Ints]:
        picks = picks_of(pool, tied[numbered[0] % len(tied)], budget.stop)
        field = Field(objective.coupling, 0.0, np.zeros(len(problem.shell)))
        best, rng = picks.chosen.copy(), np.random.default_rng(numbered[1])
        return spread(pool, picks, field, best, int(work / tasks), rng), np.sort(best)

    found = budget.map(task, list(enumerate(budget.seeds(tasks))), "breaking ties")
    return max(found, key=lambda end: (round(problem.score(end[1]) / _TIED), -end[0]))[1]


def widest_subset(problem: Problem, budget: Budget) -> Ints:
    """The best of independent climbs from random starts, with ties broken by energy."""
    pool, work = pool_of(problem), _work(problem, budget)
    tasks = _tasks(problem, work)

    def task(seed: int) -> Ints:
        rng = np.random.default_rng(seed)
        picks = picks_of(pool, problem.any_solution(rng), budget.stop)
        best = picks.chosen.copy()
        climb(pool, picks, inverse_of(pool, [], np.zeros(0)), best, int(work / tasks), rng)
        return np.sort(best)

    return break_ties(problem, budget.map(task, budget.seeds(tasks), "searching"), budget)
