"""Allocating volumes to b0s and uniformly sampled shells, for the lowest variance.

The first count is always the number of b0s.
"""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.measure._models.model import FEWEST, Model

_RIDGE = 1e-12  # relative to the information's diagonal, so that singular plans have a finite cost
_LOWEST_B, _GRID = 200, 50  # s/mm2; below the lowest b, perfusion contributes to the signal
_APART = 1.25  # the minimum ratio of two shells' b-values
_GAIN = 0.97  # another shell is added only if it lowers the cost to this fraction


class Allocator:
    """Allocates volumes for one model, to minimise a weighted sum of the metrics' variances."""

    def __init__(self, model: Model, total: int, least_b0: int = 1) -> None:
        self.model, self.total, self.least_b0 = model, total, least_b0
        self._of_one_volume = cache(model.shell_information)
        self._known: dict[tuple[float, ...], Floats] = {}
        self.weights = np.ones(len(model.metrics))

    def variances(self, bvals: Sequence[float], counts: Ints) -> Floats:
        """Return the variance of each metric. `bvals` begins with 0, for the b0s."""
        key = (*bvals, *counts.tolist())
        if key not in self._known:
            parts = [n * self._of_one_volume(b) for b, n in zip(bvals, counts, strict=True)]
            information = np.sum(parts, axis=0)
            diagonal = np.diagonal(information, 0, 1, 2)[:, None] + _RIDGE
            information += _RIDGE * diagonal * np.eye(information.shape[1])
            self._known[key] = np.abs(self.model.variances(information))
        return self._known[key]

    def cost(self, bvals: Sequence[float], counts: Ints | None) -> float:
        """Return the cost of a plan, which is infinite if `counts` is None."""
        return np.inf if counts is None else float(self.weights @ self.variances(bvals, counts))

    def _exchanged(self, bvals: Sequence[float], low: Ints, high: Ints) -> Ints | None:
        """Return the best counts within bounds, by exchanging volumes; the cost is convex."""
        if (low > high).any() or not low.sum() <= self.total <= high.sum():
            return None
        counts = low.copy()
        while (left := self.total - counts.sum()) > 0:
            room = np.flatnonzero(counts < high)[:left]
            counts[room] += np.minimum(left // len(room), (high - counts)[room])
        step, one = max(self.total // 8, 1), np.eye(len(counts), dtype=np.int64)
        while step:
            moved = [counts + step * (a - b) for a, b in itertools.permutations(one, 2)]
            allowed = [each for each in moved if ((low <= each) & (each <= high)).all()]
            best = min([counts, *allowed], key=lambda each: self.cost(bvals, each))
            counts, step = best, step // 2 if best is counts else step
        return counts

    def counts(self, bvals: Sequence[float], low: Ints, high: Ints) -> Ints | None:
        """Return the best counts within bounds that leave no shell too small, or else None."""
        counts = self._exchanged(bvals, low, high)
        if counts is None:
            return None
        needed, at = self.model.n_directions, np.arange(len(counts))
        least = np.where(at == np.flatnonzero(counts)[-1], self.model.n_top, FEWEST)
        few = np.flatnonzero((counts > 0) & (counts < least) & (at > 0))
        if len(few):
            ways = [
                (np.where(at == few[0], least, low), high),
                (low, np.where(at == few[0], 0, high)),
            ]
        elif counts[1:].max() < needed <= high[1:].max():
            ways = [(np.where(at == k, needed, low), high) for k in at[1:] if counts[k]]
        else:
            return counts
        found = [self.counts(bvals, *bounds) for bounds in ways]
        return min(found, key=lambda each: self.cost(bvals, each))

    def _best_bvals(self, grid: list[float], n_shells: int) -> tuple[list[float], Ints | None]:
        """Choose the b-values of `n_shells` shells from a grid, by pattern search."""
        low, high = (
            np.array([self.least_b0] + [FEWEST] * n_shells),
            np.full(n_shells + 1, self.total),
        )

        @cache
        def plan(places: tuple[int, ...]) -> tuple[list[float], Ints | None]:
            bvals = [0.0, *(grid[place] for place in places if 0 <= place < len(grid))]
            apart = all(a * _APART <= b for a, b in itertools.pairwise(bvals))
            return bvals, self.counts(bvals, low, high) if apart and len(bvals) > n_shells else None

        start = (len(grid) - 1) * (np.arange(1, n_shells + 1) / n_shells) ** 1.5
        places, step = tuple(start.astype(int).tolist()), max(len(grid) // 8, 1)
        moves = [*np.eye(n_shells, dtype=int), *-np.eye(n_shells, dtype=int)]
        while step:
            moved = [tuple((places + step * move).tolist()) for move in moves]
            best = min([places, *moved], key=lambda each: self.cost(*plan(each)))
            places, step = best, step // 2 if best == places else step
        return plan(places)

    def shells(self, b_max: float) -> tuple[list[float], Ints | None]:
        """Return the best b-values up to `b_max` and their counts, adding shells that help."""
        b_max = min(b_max, _GRID * float(np.ceil(self.model.useful_b_max / _GRID)))
        grid = [*np.arange(min(_LOWEST_B, b_max / 2), b_max - _GRID / 2, _GRID).tolist(), b_max]
        best = self._best_bvals(grid, self.model.n_shells)
        for n_shells in range(self.model.n_shells + 1, self.model.most_shells + 1):
            found = self._best_bvals(grid, n_shells)
            best = found if self.cost(*found) < _GAIN * self.cost(*best) else best
        return best
