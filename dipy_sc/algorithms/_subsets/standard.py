"""What counts as a good subset: one that is near the best that each shell allows on its own."""

from dataclasses import dataclass

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._subsets.ladder import Ladder, Rungs
from dipy_sc.base._arrays import Floats

_PILOTS, _PILOT_SWEEPS = 32, 16
_CLIMBS, _CLIMB_SWEEPS = 4, 60
_RUNG = 1.015  # a climb demands this many times the separation that it has
_CLIMBING_NOISE = 1.25  # times the least, which a climb may have
_NEAR = 1e-9  # rounding must not fail a result that just meets a demand


@dataclass(frozen=True)
class Best:
    """What the shells allow. The shapes are those of `Rungs`."""

    separations: Floats  # the widest found at which the shell fits fairly; 0 if not at issue
    noises: Floats  # the least found
    usual_noises: Floats  # that of a short run


@dataclass(frozen=True)
class Standard:
    """The best of each figure, and how far from it a *shortfall* of 1 lies.

    A separation with no allowance is not judged. The shapes are those of `Rungs`.
    """

    separations: Floats
    separation_allowance: Floats
    noises: Floats
    noise_allowance: Floats

    def at(self, shortfall: float) -> tuple[Floats, Floats]:
        """The least separations and the most noises."""
        angles = self.separations - shortfall * self.separation_allowance
        caps = self.noises + shortfall * self.noise_allowance
        return angles * (self.separation_allowance > 0), caps

    def shortfall(self, rungs: Rungs) -> float:
        """That of the worst figure."""
        judged = self.separation_allowance > 0
        lost = (self.separations - rungs.separations)[judged] / self.separation_allowance[judged]
        added = (rungs.noises - self.noises) / self.noise_allowance
        return float(np.append(lost, added).max()) - _NEAR


def pilots(ladder: Ladder, budget: Budget) -> list[Rungs]:
    """Independent short runs, the best first."""

    def task(seed: int) -> Rungs:
        return ladder.annealed(_PILOT_SWEEPS, np.random.default_rng(seed), budget.stop)

    seeds = budget.seeds(max(2, round(_PILOTS * budget.effort * ladder.thrift)))
    return sorted(budget.map(task, seeds, "finding the best"), key=ladder.cost)


def _best_alone(ladder: Ladder, budget: Budget) -> tuple[float, float, float]:
    """For one shell, the figures of `Best`."""
    found = pilots(ladder, budget)
    cap = _CLIMBING_NOISE * np.min([each.noises for each in found], axis=0)

    def climb(task: tuple[Rungs, int]) -> Rungs:
        best, rng = task[0], np.random.default_rng(task[1])
        while True:
            angles = best.separations * [_RUNG, 0]
            sweeps = _CLIMB_SWEEPS * budget.effort
            tried = ladder.demanding(angles, cap, best.order, sweeps, rng, budget.stop)
            wider = tried.separations[0, 0] > best.separations[0, 0]
            if not wider or (tried.noises > cap).any():
                return best
            best = tried

    usual = float(np.median([each.noises for each in found]))
    found += budget.map(climb, list(zip(found, budget.seeds(_CLIMBS), strict=False)), "climbing")
    widest = max(each.separations[0, 0] for each in found if (each.noises <= cap).all())
    return widest, min(each.noises[0, 0] for each in found), usual


def best_figures(ladder: Ladder, together: list[Rungs], budget: Budget) -> Best:
    """Each shell is searched alone.

    All shells together have the usual separation among the pilots `together`. More could be had,
    but on shells that are not staggered only by giving each its own part of the sphere.
    """
    counts = ladder.counts
    separations = np.zeros((len(counts), counts.shape[1] + 1))
    least, usual = np.ones((2, *counts.shape))
    for level, shell in np.argwhere(counts > 1).tolist():
        best = _best_alone(ladder.alone(level, shell), budget.part(1 / counts.size))
        separations[level, shell], least[level, shell], usual[level, shell] = best
    for level, goal in enumerate(ladder.goals):
        if goal.weights[-1] > 0 and np.count_nonzero(goal.counts) > 1:
            separations[level, -1] = np.median([each.separations[level, -1] for each in together])
    return Best(separations, least, usual)
