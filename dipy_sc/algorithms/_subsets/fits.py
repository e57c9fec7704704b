"""The fits to a problem's candidates whose noise is capped, and the walks that work under them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dipy_sc.algorithms import _harmonics
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.climb import climb
from dipy_sc.algorithms._subsets.inverse import inverse_of
from dipy_sc.algorithms._subsets.mending import quieten
from dipy_sc.algorithms._subsets.pool import TIE, Pool, picks_of, pool_of
from dipy_sc.base._arrays import Bools, Floats, Ints

_TUNED_SIZE = 45  # coefficients, for which the tables of work are made


def shell_designs(problem: Problem, orders: Sequence[int]) -> list[Floats]:
    """Each shell's harmonics, scaled to a noise of 1 for a perfect design; none at order 0."""
    designs = []
    for shell, order in enumerate(orders):
        design = _harmonics.basis(problem.vectors[problem.shell == shell], order)
        designs.append(
            design / np.sqrt(problem.objective.counts[shell]) if order else design[:, :0]
        )
    return designs


@dataclass(frozen=True)
class Fits:
    """Designs with a row for each candidate, in the layout of `Inverse`, and a cap for each."""

    problem: Problem
    designs: Sequence[Floats]
    caps: Floats

    @cached_property
    def _pool(self) -> Pool:
        return pool_of(self.problem)

    def noises(self, chosen: Ints) -> Floats:
        """The noise of each fit to a solution; 0 for a design without columns."""
        taken = np.zeros(len(self.problem.shell), bool)
        taken[chosen] = True
        ends = np.cumsum([len(design) for design in self.designs])
        rows = np.split(np.resize(taken, ends[-1]), ends[:-1])
        kept = [design[own] for design, own in zip(self.designs, rows, strict=True)]
        return np.array([_harmonics.noise_of(x.T @ x) if x.size else 0.0 for x in kept])

    def worst(self, chosen: Ints) -> float:
        """The largest ratio of noise to cap."""
        return float((self.noises(chosen) / self.caps).max())

    def work(self, budget: Budget, table: tuple[Sequence[float], Sequence[float]]) -> float:
        """Steps take less work with fewer coefficients, but more of them are of use."""
        size = max(design.shape[1] for design in self.designs)
        return budget.work(len(self.problem.shell), table) * np.sqrt(size / _TUNED_SIZE)

    def quieter(
        self, start: Ints, concession: float, work: float, seed: int, stop: Bools
    ) -> tuple[float, Ints]:
        """The least `worst` found and its solution, if each separation may fall by a share."""
        problem, objective = self.problem, self.problem.objective
        angles = objective.separations(problem.vectors[start], problem.shell[start])
        cosines = np.cos((1 - concession) * angles[objective.weights > 0]) + TIE
        picks, rng = picks_of(self._pool, start, stop), np.random.default_rng(seed)
        inverse, best = inverse_of(self._pool, self.designs, self.caps), picks.chosen.copy()
        return quieten(self._pool, picks, inverse, cosines, best, int(work), rng), np.sort(best)

    def wider(self, start: Ints, work: float, seed: int, stop: Bools) -> Ints:
        """The widest solution within the caps that a climb finds, from a start that is."""
        picks, rng = picks_of(self._pool, start, stop), np.random.default_rng(seed)
        inverse, best = inverse_of(self._pool, self.designs, self.caps), picks.chosen.copy()
        climb(self._pool, picks, inverse, best, int(work), rng)
        return np.sort(best)
