"""Incremental spherical code: add, one at a time, the direction that costs the objective least."""

from functools import partial

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import cosines, max_angle
from dipy_sc.algorithms._ordering.criteria import interleave, order_score
from dipy_sc.algorithms._problem import Problem
from dipy_sc.base._arrays import Ints

_MAX_STARTS = 16
_WORK = 5e7  # directions times candidates, over all starts at effort 1


def isc(problem: Problem, budget: Budget) -> Ints:
    """Return the best of a few runs that differ in their first direction, in the order taken.

    Where the objective ties, as it does when every candidate is taken, the order score decides.
    """
    objective = problem.objective
    runs = np.clip(
        budget.effort * _WORK / (objective.counts.sum() * len(problem.points)), 1, _MAX_STARTS
    )
    firsts = [0.0] if problem.forced.any() else (np.arange(int(runs)) / int(runs)).tolist()

    def merit(chosen: Ints) -> tuple[float, float]:
        u, labels = problem.vectors[chosen], problem.shell[chosen]
        weight = 1 - objective.weights[-1]
        return round(problem.score(chosen), 10), order_score(u, labels, weight, objective.antipodal)

    return max(budget.map(partial(_construct, problem), firsts, "ISC"), key=merit)


def _construct(problem: Problem, first: float) -> Ints:
    """Run one greedy construction, with the shells interleaved in proportion.

    It starts with the forced candidates, or else with the candidate at the fraction `first` of its
    shell. Many candidates leave the objective unchanged; of those, the furthest from the chosen
    directions is taken.
    """
    objective, starts = problem.objective, problem.starts
    forced = np.flatnonzero(problem.forced)
    forced = forced[np.argsort(problem.direction[forced])]
    remaining = objective.counts - np.bincount(
        problem.shell[forced], minlength=len(objective.counts)
    )
    labels = np.append(problem.shell[forced], np.repeat(np.arange(len(remaining)), remaining))
    nearest = np.full((len(objective.weights), len(problem.points)), max_angle(objective.antipodal))
    separations, used, chosen = nearest[:, 0].copy(), np.zeros(len(problem.points), bool), []
    for step, shell in enumerate(interleave(labels, len(forced))):
        terms = np.flatnonzero(objective.members[:, shell])
        if step < len(forced):
            chosen.append(forced[step])
        elif step == 0:
            chosen.append(starts[shell] + int(first * (starts[shell + 1] - starts[shell])))
        else:
            rows = problem.direction[starts[shell] : starts[shell + 1]]
            clearance = nearest[np.ix_(terms, rows)]
            value = objective.weights[terms] @ (
                np.minimum(clearance, separations[terms, None]) + 1e-6 * clearance
            )
            chosen.append(starts[shell] + np.argmax(np.where(used[rows], -1, value)))
        row = problem.direction[chosen[-1]]
        used[row] = True
        separations[terms] = np.minimum(separations[terms], nearest[terms, row])
        angles = np.arccos(cosines(problem.points[[row]], problem.points, objective.antipodal))
        nearest[terms] = np.minimum(nearest[terms], angles)
    return np.array(chosen, dtype=np.int64)
