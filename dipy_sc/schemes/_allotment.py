"""Sharing volumes among b0s and shells for the least variance, if each shell's are evenly spread.

The first count is always that of the b0s.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.measure import _models
from dipy_sc.measure._tissue import Tissue, sphere

FEWEST = 6  # directions in a shell

_RIDGE = 1e-12
# b times mean diffusivity. Further out the signal no longer follows the model, and falls so slowly
# that ever higher b would seem to gain.
_MOST_DECAY = {"dti": 1.35, "dki": 4.0}
_LOWEST_B, _GRID = 200, 50  # s/mm2; under the first, perfusion adds to the signal


class Allotter:
    """For one model, tissue and total. A plan's cost is the mean of its metrics' `variances`."""

    def __init__(self, model: str, tissue: Tissue, total: int) -> None:
        self._model, self._tissue, self._total = model, tissue, total
        # At the tissue's own values, so that no plan gains by measuring something else.
        self._slopes = _models.slopes(tissue.coefficients[:, : _models.N_COEFFICIENTS[model]])
        self._information: dict[float, Floats] = {}
        self._known: dict[tuple[float, ...], Floats] = {}
        self.weights = np.ones(len(_models.METRICS[model]))

    def _of_one_volume(self, bval: float) -> Floats:
        if bval not in self._information:
            b = np.full(len(sphere()), bval / 1000)
            x, signals = _models.design(b, sphere(), self._model), self._tissue.signals(b, sphere())
            self._information[bval] = _models.information(x, signals) / len(b)
        return self._information[bval]

    def variances(self, bvals: Sequence[float], counts: Ints) -> Floats:
        """Of each metric; `bvals` begins with the b0s' 0."""
        key = (*bvals, *counts.tolist())
        if key not in self._known:
            parts = [n * self._of_one_volume(b) for b, n in zip(bvals, counts, strict=True)]
            information = np.sum(parts, axis=0) + _RIDGE * np.eye(self._slopes.shape[1])
            self._known[key] = np.abs(_models.variances(information, self._slopes))
        return self._known[key]

    def cost(self, bvals: Sequence[float], counts: Ints | None) -> float:
        """Infinite for no plan."""
        return np.inf if counts is None else float(self.weights @ self.variances(bvals, counts))

    def _exchanged(self, bvals: Sequence[float], low: Ints, high: Ints) -> Ints | None:
        """The best counts within bounds. The cost is convex, so moving volumes finds them."""
        if (low > high).any() or not low.sum() <= self._total <= high.sum():
            return None
        counts = low.copy()
        while (left := self._total - counts.sum()) > 0:
            room = np.flatnonzero(counts < high)[:left]
            counts[room] += np.minimum(left // len(room), (high - counts)[room])
        step, one = max(self._total // 8, 1), np.eye(len(counts), dtype=np.int64)
        while step:
            moved = [counts + step * (a - b) for a, b in itertools.permutations(one, 2)]
            allowed = [each for each in moved if ((low <= each) & (each <= high)).all()]
            best = min([counts, *allowed], key=lambda each: self.cost(bvals, each))
            counts, step = best, step // 2 if best is counts else step
        return counts

    def counts(self, bvals: Sequence[float], low: Ints, high: Ints) -> Ints | None:
        """Within bounds, where a shell has no directions or enough; None if that cannot be."""
        counts = self._exchanged(bvals, low, high)
        if counts is None:
            return None
        needed, at = _models.N_DIRECTIONS[self._model], np.arange(len(counts))
        few = np.flatnonzero((counts > 0) & (counts < FEWEST) & (at > 0))
        if len(few):
            ways = [
                (np.where(at == few[0], FEWEST, low), high),
                (low, np.where(at == few[0], 0, high)),
            ]
        elif counts[1:].max() < needed <= high[1:].max():
            ways = [(np.where(at == k, needed, low), high) for k in at[1:] if counts[k]]
        else:
            return counts
        found = [self.counts(bvals, *bounds) for bounds in ways]
        return min(found, key=lambda each: self.cost(bvals, each))

    def shells(self, b_max: float) -> tuple[list[float], Ints]:
        """The best b-values up to a cap, as many as the model needs, and their counts."""
        n_shells = _models.N_SHELLS[self._model]
        md = _models.metrics(self._tissue.coefficients[:, :7])[:, 0].mean() / 1000
        b_max = min(b_max, _GRID * float(np.ceil(_MOST_DECAY[self._model] / md / _GRID)))
        low, high = np.array([1] + [FEWEST] * n_shells), np.full(n_shells + 1, self._total)
        grid = [*np.arange(min(_LOWEST_B, b_max / 2), b_max - _GRID / 2, _GRID).tolist(), b_max]
        found: dict[tuple[int, ...], Ints | None] = {}

        def levels(places: tuple[int, ...]) -> list[float]:
            return [0.0, *(grid[place] for place in places)]

        def cost(places: tuple[int, ...]) -> float:
            if places not in found:
                valid = places[0] >= 0 and (np.diff([*places, len(grid)]) > 0).all()
                found[places] = self.counts(levels(places), low, high) if valid else None
            return np.inf if found[places] is None else self.cost(levels(places), found[places])

        places, step = (len(grid) // 3, len(grid) - 1)[-n_shells:], max(len(grid) // 8, 1)
        while step:
            moves = [*np.eye(n_shells, dtype=int), *-np.eye(n_shells, dtype=int)]
            best = min([places, *(tuple((places + step * m).tolist()) for m in moves)], key=cost)
            places, step = best, step // 2 if best == places else step
        counts = found[places]
        assert counts is not None
        return levels(places), counts
