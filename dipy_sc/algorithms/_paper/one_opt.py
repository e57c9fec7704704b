"""1-Opt: move one direction at a time to a candidate that is further from its neighbours."""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import cosines
from dipy_sc.algorithms._problem import Problem
from dipy_sc.base._arrays import Floats, Ints

_TIE = 1e-12
_MAX_SWEEPS = 100  # moves that tie in one term could otherwise cycle
_BLOCK = 2000  # points whose neighbours are found at once


class _TwoNearest:
    """For every point, the two nearest of the directions that one term covers."""

    def __init__(self, problem: Problem, rows: Ints, slots: Ints) -> None:
        """`rows` is shared with the caller: the point in each slot."""
        self.points, self.antipodal = problem.points, problem.objective.antipodal
        self.rows, self.slots = rows, slots
        self.cosine = np.empty((2, len(self.points)))
        self.slot = np.empty((2, len(self.points)), np.int64)
        self._find(np.arange(len(self.points)))

    def _find(self, which: Ints) -> None:
        taken = self.points[self.rows[self.slots]]
        for block in np.array_split(which, 1 + len(which) // _BLOCK):
            table, each = cosines(self.points[block], taken, self.antipodal), np.arange(len(block))
            for rank in range(2):
                column = table.argmax(axis=1)
                self.cosine[rank, block], self.slot[rank, block] = (
                    table[each, column],
                    self.slots[column],
                )
                table[each, column] = -1

    def without(self, slot: int) -> Floats:
        """Every point's largest cosine with a direction other than the one in `slot`."""
        return np.where(self.slot[0] == slot, self.cosine[1], self.cosine[0])

    def moved(self, slot: int) -> None:
        """Update the neighbours after the direction in `slot` has changed."""
        near = cosines(self.points[[self.rows[slot]]], self.points, self.antipodal)[0]
        self._find(np.flatnonzero((self.slot == slot).any(axis=0) | (near > self.cosine[1])))


def one_opt(problem: Problem, start: Ints, budget: Budget) -> Ints:
    """Improve a solution until no direction can gain clearance without losing it in some term.

    No separation can fall, since a direction never gets nearer to its nearest neighbour.
    """
    objective, chosen = problem.objective, start.copy()
    rows, shells, starts = problem.direction[chosen], problem.shell[chosen], problem.starts
    covering = objective.members & (objective.weights > 0)[:, None]
    nearest = {
        term: _TwoNearest(problem, rows, np.flatnonzero(covering[term, shells]))
        for term in np.flatnonzero(objective.weights)
    }

    def improve(slot: int) -> bool:
        terms = np.flatnonzero(covering[:, shells[slot]])
        candidates = problem.direction[starts[shells[slot]] : starts[shells[slot] + 1]]
        if not len(terms) or problem.forced[chosen[slot]]:
            return False
        largest_cosines = np.array([nearest[term].without(slot) for term in terms])
        current, proposed = largest_cosines[:, [rows[slot]]], largest_cosines[:, candidates]
        better = np.flatnonzero(
            (proposed <= current).all(axis=0) & (proposed < current - _TIE).any(axis=0)
        )
        better = better[~np.isin(candidates[better], rows)]
        if not len(better):
            return False
        best = better[np.argmax(objective.weights[terms] @ np.arccos(proposed[:, better]))]
        chosen[slot], rows[slot] = starts[shells[slot]] + best, candidates[best]
        for term in terms:
            nearest[term].moved(slot)
        return True

    for _ in range(_MAX_SWEEPS):
        if not sum(improve(slot) for slot in range(len(chosen)) if not budget.expired()):
            break
    return chosen
