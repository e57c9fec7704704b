"""The acceptance test for many subsets: each shell must be near its best value on its own."""

from dataclasses import dataclass

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._subsets.anneal import Annealed, Annealer
from dipy_sc.algorithms._subsets.reference import Caps
from dipy_sc.algorithms._subsets.search import best_under_caps
from dipy_sc.base._arrays import Floats

INFEASIBLE = 3.0  # the minimum shortfall of a result that violates a side constraint
_PILOTS, _PILOT_SWEEPS = 24, 16
# Each shell's search has this fraction of the effort of `subsample`. More effort changes the best
# values by under 1%.
_EFFORT = 0.04
_MAX_NOISE = 1.25  # the cap while the best separation is sought, as a multiple of the lowest noise
# Where the cap costs much separation, a short search under it falls well short of the best. The
# best separation is therefore taken to be at least this fraction of the one without the cap, but
# at most this multiple of the one found under it.
_OF_UNCAPPED, _OVER_CAPPED = 0.95, 1.07
_ROUNDING = 1e-9  # so that a result exactly at a limit is accepted


@dataclass(frozen=True)
class Acceptance:
    """The best separations and noise amplifications, and the allowed loss from each.

    A shortfall is a loss divided by its allowance. A separation with a zero allowance is ignored.
    """

    separations: Floats
    separation_allowance: Floats
    noises: Floats
    noise_allowance: Floats

    def limits(self, shortfall: float) -> tuple[Floats, Floats]:
        """Return the minimum separations and the maximum noise amplifications at a shortfall."""
        angles = self.separations - shortfall * self.separation_allowance
        caps = self.noises + shortfall * self.noise_allowance
        return angles * (self.separation_allowance > 0), caps

    def shortfall(self, result: Annealed) -> float:
        """Return the largest shortfall among the separations and noise amplifications."""
        judged = self.separation_allowance > 0
        lost = (self.separations - result.separations)[judged] / self.separation_allowance[judged]
        added = (result.noises - self.noises) / self.noise_allowance
        worst = float(np.append(lost, added).max()) - _ROUNDING
        return worst if result.feasible else max(worst, INFEASIBLE)


def pilots(annealer: Annealer, budget: Budget) -> list[Annealed]:
    """Return the results of independent short runs, with the best first."""

    def task(seed: int) -> Annealed:
        return annealer.free(_PILOT_SWEEPS, np.random.default_rng(seed))

    seeds = budget.seeds(max(2, round(_PILOTS * budget.effort * annealer.work_scale)))
    return sorted(budget.map(task, seeds, "pilot runs"), key=annealer.rank)


def best_figures(annealer: Annealer, budget: Budget) -> tuple[Floats, Floats, list[Annealed]]:
    """Return the best separations, the lowest noise amplifications, and the pilot runs.

    The values do not depend on the seed. Each shell is searched alone, as in `subsample`. The
    separation across shells is the median of the pilot runs. A larger one is possible, but shells
    that are not staggered reach it only if each is confined to its own part of the sphere.
    """
    problem, found = annealer.problem, pilots(annealer, budget.part(0.3).with_fixed_seed(1))
    separations = np.median([each.separations for each in found], axis=0)
    noises, cells = np.min([each.noises for each in found], axis=0), np.argwhere(problem.counts > 1)
    for done, (level, shell) in enumerate(cells.tolist()):
        alone, stage = problem.only([shell], level), budget.part(1 / (len(cells) - done))
        stage = stage.with_fixed_seed(_EFFORT)
        caps = Caps(alone, _MAX_NOISE, [], stage)
        best, uncapped = map(alone.score, best_under_caps(caps, stage))
        best = np.clip(_OF_UNCAPPED * uncapped, best, _OVER_CAPPED * best)
        separations[level, shell] = max(separations[level, shell], best)
        if caps.least[0].order == problem.orders[level, shell]:
            noises[level, shell] = min(noises[level, shell], caps.least[0].noise)
    joint = [x.weights[-1] > 0 and np.count_nonzero(x.counts) > 1 for x in problem.levels]
    judged = np.column_stack([problem.counts > 1, joint]) & (separations > 1e-6)
    return separations * judged, noises, found
