"""The caps on noise for choosing among candidates, and a solution that meets them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import MARGIN, NoiseLimit
from dipy_sc.algorithms._kurtosis import kurtosis_design
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.fits import Fits, shell_designs
from dipy_sc.base._arrays import Floats, Ints

_TASKS = 8
_SINGULAR = 1e4  # a fit whose reference is noisier than this is not supported by the candidates
# Kurtosis may be as noisy as in the best tenth of random subsets, and this much more. The tenth
# allows for tissue unlike the model's; the factor spares separation where all subsets are alike.
_RANDOM_SUBSETS, _RANDOM_QUANTILE, _KURTOSIS_SLACK = 50, 0.1, 1.04
# Work at effort 1 by number of candidates; a unit takes about 0.7 ns.
_WORK_BY_SIZE = ([2, 20, 90, 300, 3000, 20000], [1e5, 1e8, 1.4e9, 2.5e9, 8e9, 4e10])
_HALF = 0.5  # of the time left under a time limit


def _quietest(fits: Fits, start: Callable[[np.random.Generator], Ints], budget: Budget) -> Ints:
    """The solution found with the least ratio of noise to cap, whatever its separations."""
    problem = fits.problem
    tasks = _TASKS if len(problem.shell) <= 300 else 2
    work = fits.work(budget, _WORK_BY_SIZE) / tasks
    if not work or len(problem.shell) == problem.objective.counts.sum():
        return start(np.random.default_rng(0))

    def task(seed: int) -> tuple[float, Ints]:
        return fits.quieter(start(np.random.default_rng(seed)), 1.0, work, seed, budget.stop)

    # The seeds are fixed, so that every `rng` gets the same caps.
    return min(budget.map(task, range(tasks), "least noise"), key=lambda end: end[0])[1]


def _least_alone(problem: Problem, order: int, budget: Budget) -> tuple[Floats, float, Ints]:
    """For one shell, at the highest order up to `order` that it supports: design, noise, choice."""
    while True:
        fits = Fits(problem, shell_designs(problem, [order]), np.ones(1))
        chosen = _quietest(fits, problem.any_solution, budget)
        if fits.worst(chosen) < _SINGULAR:
            return fits.designs[0], max(fits.worst(chosen), 1.0), chosen
        order -= 2


def _raised(fits: Fits, chosen: Ints) -> Fits:
    """With the caps raised alike, as far as a solution needs."""
    return replace(fits, caps=fits.caps * max(fits.worst(chosen), 1) * (1 + 1e-12))


def _shell_caps(problem: Problem, limit: NoiseLimit, budget: Budget) -> tuple[Fits, Ints]:
    """For shells that choose from the same rows: one, or one in each part of a split."""
    counts, alone = problem.objective.counts.tolist(), {}
    for shell, count in enumerate(counts):
        if count not in alone:
            own = problem.only(np.array([shell]))
            alone[count] = _least_alone(own, limit.orders[shell], budget.part(1 / len(counts)))
    designs, least, choices = zip(*(alone[count] for count in counts), strict=True)
    fits = Fits(problem, designs, np.array(least) * max(limit.max_noise * MARGIN, 1))
    chosen = choices[0] if len(counts) == 1 else _quietest(fits, problem.any_solution, budget)
    return _raised(fits, chosen), chosen


def _kurtosis_caps(problem: Problem, bvals: Floats, parts: Ints) -> Fits | None:
    """A fit across the shells of each part; None if no part supports kurtosis."""
    designs = []
    for part in np.unique(parts):
        own = parts[problem.shell] == part
        design = kurtosis_design(problem.vectors[own], bvals[problem.shell[own]])
        designs.append(np.zeros((own.sum(), 0)) if design is None else design)
    if not any(design.size for design in designs):
        return None
    fits, rng = Fits(problem, designs, np.ones(len(designs))), np.random.default_rng(0)
    at_random = np.array([fits.noises(problem.any_solution(rng)) for _ in range(_RANDOM_SUBSETS)])
    caps = np.ones(len(designs))
    for part, noises in enumerate(at_random.T):
        if designs[part].size and noises.min() < _SINGULAR:
            caps[part] = _KURTOSIS_SLACK * np.quantile(noises[noises < _SINGULAR], _RANDOM_QUANTILE)
        else:
            designs[part] = designs[part][:, :0]
    return Fits(problem, designs, caps) if any(design.size for design in designs) else None


class Caps:
    """What objective="auto" allows. The references are found only when they are needed.

    A shell's cap is `max_noise` times the least noise found for it alone. Shells can each fit well
    and still not together, as when a few directions serve for all; so kurtosis has a cap too, set
    by random subsets. Caps that cannot all be met are raised by the least factor found.

    `bvals` has each shell's b, and `parts` its part; the shells of a part are fitted together.
    """

    def __init__(
        self,
        problem: Problem,
        limit: NoiseLimit,
        bvals: Floats,
        parts: Ints,
        budget: Budget,
    ) -> None:
        self._problem, self._limit, self._budget = problem, limit, budget
        self._kurtosis = _kurtosis_caps(problem, bvals, parts)

    @cached_property
    def _shells(self) -> tuple[Fits, Ints]:
        problem, budget = self._problem, self._budget.part(_HALF)
        first_row = problem.direction[problem.starts[:-1]]
        groups = [np.flatnonzero(first_row == row) for row in np.unique(first_row)]
        designs: dict[int, Floats] = {}
        caps, start = np.ones(len(first_row)), []
        for number, rivals in enumerate(groups):
            orders = tuple(self._limit.orders[shell] for shell in rivals)
            fits, chosen = _shell_caps(
                problem.only(rivals),
                replace(self._limit, orders=orders),
                budget.part(1 / (len(groups) - number)),
            )
            designs.update(zip(rivals, fits.designs, strict=True))
            caps[rivals] = fits.caps
            start.append(np.flatnonzero(np.isin(problem.shell, rivals))[chosen])
        fits = Fits(problem, [designs[shell] for shell in range(len(caps))], caps)
        return fits, np.sort(np.concatenate(start))

    def met_by(self, chosen: Ints) -> bool:
        """Whether a solution is within every cap."""
        problem = self._problem
        if self._kurtosis is not None and self._kurtosis.worst(chosen) > 1:
            return False
        surely = self._limit.surely_met(problem.vectors[chosen], problem.shell[chosen])
        return surely or self._shells[0].worst(chosen) <= 1

    def with_start(self) -> tuple[Fits, Ints]:
        """All the fits, and a solution that is within their caps."""
        fits, start = self._shells
        if self._kurtosis is None:
            return fits, start
        designs = [*fits.designs, *self._kurtosis.designs]
        fits = Fits(self._problem, designs, np.append(fits.caps, self._kurtosis.caps))
        if fits.worst(start) > 1:
            start = _quietest(fits, lambda _: self._shells[1], self._budget.part(_HALF))
        return _raised(fits, start), start
