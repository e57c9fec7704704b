"""Each shell's lowest noise amplification, the caps derived from it, and a feasible solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import MARGIN, NoiseLimit
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.constraints import SINGULAR, all_met, shell_fit, value_of
from dipy_sc.algorithms._subsets.state import NOISE, Penalty
from dipy_sc.algorithms._subsets.tabu import tabu_search
from dipy_sc.base._arrays import Ints

_TASKS = 8
# Work at effort 1 by number of candidates, for fits of `_TUNED_SIZE` coefficients.
_WORK_BY_SIZE = ([2, 20, 90, 300, 3000, 20000], [1e5, 1e8, 1.4e9, 2.5e9, 8e9, 4e10])
_TUNED_SIZE = 45
_HALF = 0.5  # a stage's fraction of the time left under a time limit


def work_scale(constraints: Sequence[Penalty]) -> float:
    """Return a factor on the work. A step of a smaller fit is cheaper, but more steps help."""
    sizes = [each.design.shape[1] for each in constraints if each.design is not None]
    return float(np.sqrt(max(sizes, default=1) / _TUNED_SIZE))


def _minimise(
    problem: Problem, constraints: Sequence[Penalty], start: Ints | None, budget: Budget
) -> Ints:
    """Return the solution found with the lowest ratio of noise to cap, ignoring separation."""
    tasks = _TASKS if len(problem.shell) <= 300 and budget.effort > 0.25 else 2
    work = budget.work(len(problem.shell), _WORK_BY_SIZE) * work_scale(constraints) / tasks
    if not constraints or len(problem.shell) == problem.objective.counts.sum():
        return problem.random_solution(np.random.default_rng(0))

    def task(seed: int) -> tuple[float, Ints]:
        chosen = problem.random_solution(np.random.default_rng(seed)) if start is None else start
        return tabu_search(problem, constraints, chosen, work, seed, budget.stop, hold=0.0)

    # The seeds are fixed, so that every `rng` gets the same caps.
    return min(budget.map(task, range(tasks), "least noise"), key=lambda end: end[0])[1]


def _raised(problem: Problem, constraints: Sequence[Penalty], chosen: Ints) -> list[Penalty]:
    """Return the constraints, with the noise caps raised by one factor so `chosen` meets them."""
    ratios = [value_of(problem, x, chosen) / x.cap for x in constraints if x.form == NOISE]
    factor = max([1, *ratios]) * (1 + 1e-12)
    return [replace(x, cap=x.cap * factor) if x.form == NOISE else x for x in constraints]


@dataclass(frozen=True)
class LeastNoise:
    """The best conditioned subset found for one shell, at the highest SH order that it supports."""

    order: int
    noise: float
    chosen: Ints

    @classmethod
    def of(cls, alone: Problem, budget: Budget) -> "LeastNoise":
        """Search for that subset, lowering the requested order while the fit is singular."""
        for order in range(int(alone.orders[0, 0]), 0, -2):
            fit = shell_fit(alone, 0, 0, order, 1.0)
            chosen = _minimise(alone, [fit], None, budget)
            if (noise := value_of(alone, fit, chosen)) < SINGULAR:
                return cls(order, max(noise, 1.0), chosen)
        return cls(0, 1.0, _minimise(alone, [], None, budget))


@dataclass(frozen=True)
class Caps:
    """Caps each shell's noise at `max_noise` times its lowest, with the constraints in `side`.

    The lowest noise is searched for only when it is needed. If the noise caps cannot all be met,
    they are raised by the smallest factor found.
    """

    problem: Problem
    max_noise: float
    side: Sequence[Penalty]
    budget: Budget

    @cached_property
    def least(self) -> list[LeastNoise]:
        """The lowest noise of each shell. Parts of a split with equal counts share one search."""
        problem, budget = self.problem, self.budget.part(_HALF)
        keys = list(zip(problem.first_directions, problem.objective.counts, strict=True))
        found: dict[tuple[int, int], LeastNoise] = {}
        for shell, key in enumerate(keys):
            if key not in found:
                share = 1 / (len(set(keys)) - len(found) + (len(set(keys)) < len(keys)))
                found[key] = LeastNoise.of(problem.only([shell]), budget.part(share))
        return [found[key] for key in keys]

    def _fits(self, problem: Problem, shells: Sequence[int]) -> list[Penalty]:
        """Return the caps of the given shells, numbered as in the subproblem `problem`."""
        factor, least = max(self.max_noise * MARGIN, 1), [self.least[s] for s in shells]
        numbered = [(shell, each) for shell, each in enumerate(least) if each.order]
        return [shell_fit(problem, 0, s, x.order, x.noise * factor) for s, x in numbered]

    @cached_property
    def _shell_fits(self) -> tuple[list[Penalty], Ints]:
        """The caps of all shells, and a solution that meets them.

        In a split, the parts that select from the same directions must meet their caps together.
        """
        problem, fits, start = self.problem, [], []
        for first in np.unique(problem.first_directions):
            shells = np.flatnonzero(problem.first_directions == first).tolist()
            group, chosen = problem.only(shells), self.least[shells[0]].chosen
            own = self._fits(group, shells)
            if len(shells) > 1:
                chosen = _minimise(group, own, None, self.budget.part(_HALF / 2))
            for fit in _raised(group, own, chosen):
                shell = shells[fit.shells.start]
                fits.append(replace(fit, shells=range(shell, shell + 1)))
            start.append(np.flatnonzero(np.isin(problem.shell, shells))[chosen])
        return fits, np.sort(np.concatenate(start))

    def with_side(self, side: Sequence[Penalty]) -> "Caps":
        """Return the caps with other side constraints, keeping the lowest noise if it is known."""
        other = replace(self, side=side)
        vars(other).update({k: v for k, v in vars(self).items() if k in ("least", "_shell_fits")})
        return other

    def met_by(self, chosen: Ints, but: int | None = None) -> bool:
        """Return whether a solution meets every cap, except side constraints of the form `but`."""
        problem = self.problem
        limit = NoiseLimit(tuple(problem.orders[0]), self.max_noise)
        return all_met(problem, [each for each in self.side if each.form != but], chosen) and (
            limit.surely_met(problem.vectors[chosen], problem.shell[chosen])
            or all_met(problem, self._shell_fits[0], chosen)
        )

    @cached_property
    def with_start(self) -> tuple[list[Penalty], Ints]:
        """All constraints, and a solution that meets them."""
        problem, (fits, start) = self.problem, self._shell_fits
        firm = [each for each in self.side if each.form != NOISE]
        if not all_met(problem, firm, start):
            start = _minimise(problem, firm, start, self.budget.part(_HALF / 2))
        constraints = fits + [
            x for x in self.side if x.form == NOISE or all_met(problem, [x], start)
        ]
        if not all_met(problem, constraints, start):
            start = _minimise(problem, constraints, start, self.budget.part(_HALF))
        return _raised(problem, constraints, start), start
