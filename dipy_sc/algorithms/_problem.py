"""The one discrete problem: take so many candidates from each shell, no direction twice."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dipy_sc.algorithms._geometry import Bools, Floats, Ints
from dipy_sc.algorithms._objective import Objective


@dataclass(frozen=True)
class Problem:
    """Candidates, which are (direction, shell) pairs, listed shell by shell.

    Subsampling offers each direction to its own shell. Designing on a tessellation offers every
    direction to every shell. Splitting has a "shell" for each part of each real shell.
    A solution is an array of candidate numbers, usually called `chosen`.

    Attributes
    ----------
    points : (n, 3) the unit vectors on offer; two rows may be equal.
    direction : (candidates,) the row of `points`. A solution uses no row twice.
    shell : (candidates,) ascending.
    forced : (candidates,) whether every solution must hold the candidate.
    objective : what to maximise, and how many candidates each shell takes.
    """

    points: Floats
    direction: Ints
    shell: Ints
    forced: Bools
    objective: Objective

    @classmethod
    def of(
        cls, points: Floats, pools: Sequence[Ints], objective: Objective, keep: Ints | None = None
    ) -> Self:
        """Offer the rows `pools[s]` to shell s. Two pools are the same rows or share none.

        Each row in `keep` must be in one pool only.
        """
        direction = np.concatenate(pools).astype(np.int64)
        shell = np.repeat(np.arange(len(pools)), [len(pool) for pool in pools])
        forced = np.isin(direction, [] if keep is None else keep)
        return cls(np.ascontiguousarray(points), direction, shell, forced, objective)

    @cached_property
    def vectors(self) -> Floats:
        """(candidates, 3) the unit vector of each candidate."""
        return self.points[self.direction]

    @cached_property
    def starts(self) -> Ints:
        """Shell s has the candidates from `starts[s]` up to `starts[s + 1]`."""
        return np.searchsorted(self.shell, np.arange(len(self.objective.counts) + 1))

    def score(self, chosen: Ints) -> float:
        """The objective of a solution, in radians."""
        return self.objective.score(self.vectors[chosen], self.shell[chosen])


@dataclass(frozen=True)
class Solution:
    """The candidates taken, an upper bound on the objective, and whether they provably reach it."""

    chosen: Ints
    bound: float
    proven: bool
