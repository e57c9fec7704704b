"""Maximise separation under constraints on each shell, for the objectives "auto" and "fit".

Trials hop under the penalty on the SH moments, which is cheap. The penalty on noise amplification
costs many times more, so it is added only to repair a trial that ends well separated but violates a
cap.
"""

from collections.abc import Sequence

import numpy as np

from dipy_sc.algorithms import _harmonics, _powder
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import DesignCaps
from dipy_sc.algorithms._harmonics import n_coefficients
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.design_problem import DesignProblem
from dipy_sc.algorithms._packing.penalties import (
    MOMENTS,
    NOISE,
    Penalties,
    penalties_of,
    penalty_work,
)
from dipy_sc.algorithms._packing.search import search
from dipy_sc.algorithms._packing.trial import Packing, Trial, log_uniform
from dipy_sc.base._arrays import Floats

# Penalty weights, times a shell's share of the objective. The result hardly changes with a
# factor of five in either.
_PENALTY_WEIGHTS = (0.2, 1.0)
# Each target is below its cap by this log ratio, which is about the accuracy of a descent.
_SLACK, _FINAL_SLACK = np.array([[0.02], [0.003]]), np.array([[0.002], [0.001]])
_NEAR_CAP = -0.04  # log(noise / cap) from which a repair constrains the noise
_PERTURBATION = 1e-3  # radians; the gradient vanishes at a singular symmetric set
_REPAIR_SOFTNESS = (0.02, 0.2)  # the range from which a repair starts
_FINAL_SOFTNESS = 2e-3  # harder discs converge too slowly under a penalty
_POLISH_SOFTNESS = 2e-4
_MAX_PENALTY_UPDATES = 6  # the maximum number of penalty updates in a repair
# This factor compounds over the updates, because a jammed shell barely responds to a weak penalty.
_PENALTY_GROWTH = 1.7
# A repair loses at least the first fraction of the separation for each unit of log excess. The
# second fraction limits that estimate.
_REPAIR_LOSS, _MAX_REPAIR_LOSS = 0.003, 0.01
# If a cap is infeasible, 1% less excess is worth this percentage of separation.
_EXCESS_WEIGHT = 3.0
_POWDER_ORDERS = {0: 10, 80: 8}  # from each count on, higher orders add under 1% to the error


class ConstrainedProblem(DesignProblem):
    """Maximise the separation objective subject to caps on each shell.

    A positive score is the objective of feasible directions. A negative score is minus the excess
    over the caps, with a small reward for separation. If fixed directions make a cap infeasible,
    the best score therefore has the least violation among the schemes whose new directions stay
    separated.
    """

    # With the repairs, the search then takes about as long as the unconstrained one.
    effort = 0.75
    repair_steps = 1200  # the typical number of steps in a repair

    def __init__(
        self,
        objective: Objective,
        template: Floats | None,
        caps: Floats,
        orders: Sequence[int],
        spectra: list[Floats],
    ) -> None:
        """`caps` has a row for each measure of `Penalties`, with inf for no cap."""
        super().__init__(objective, template)
        self.caps, self.orders, self.capped = caps, orders, np.isfinite(caps)
        self.sizes = np.array([list(map(len, spectra)), list(map(n_coefficients, orders))])
        self.spectrum = np.array([np.pad(s, (0, self.sizes.max() - len(s))) for s in spectra])
        self.targets = np.log(np.where(self.capped, caps, 1))
        shares = objective.counts / objective.counts.sum() * objective.bounds[:-1]
        self.weights = np.outer(_PENALTY_WEIGHTS, shares) * self.capped
        # Only a shell with few directions for each harmonic is likely to need a repair.
        at_risk = self.capped[NOISE] & (objective.counts < 2 * self.sizes[NOISE])
        self.repair_work = self.repair_steps * float(
            penalty_work(objective.counts, self.sizes[MOMENTS], at_risk * self.sizes[NOISE]).sum()
        )

    def moment_measure(self, u: Floats, order: int) -> float:
        """Return the quantity that the MOMENTS row of `caps` limits: the powder error."""
        return _powder.powder_error(u)

    def excess(self, points: Floats) -> Floats:
        """Return log(measure / cap) with shape (2, shells), and -inf where there is no cap."""
        measured = np.zeros(self.caps.shape)
        for s, u in enumerate(np.split(points, np.cumsum(self.objective.counts)[:-1])):
            if self.capped[MOMENTS, s]:
                measured[MOMENTS, s] = self.moment_measure(u, self.orders[s])
            if self.capped[NOISE, s]:
                measured[NOISE, s] = _harmonics.noise(u, self.orders[s])
        with np.errstate(divide="ignore"):
            return np.log(measured / self.caps)

    def _evaluate(self, points: Floats) -> tuple[float, float, Floats]:
        """Return the score, the objective and the excess."""
        objective, excess = super().score(points), self.excess(points)
        if excess.max() <= 0:
            return objective, objective, excess
        shortfall = np.log(np.pi / max(objective, 1e-9)) / _EXCESS_WEIGHT
        return -float(np.maximum(excess, 0).sum() + shortfall), objective, excess

    def score(self, points: Floats) -> float:
        """Return the objective if every shell is within its caps, or else a negative score."""
        return self._evaluate(points)[0]

    def _constrain(self, trial: Trial, targets: Floats) -> Penalties:
        """Add the penalty on moments. A shell also carries the weights of its symmetric copies."""
        weights = np.zeros(self.caps.shape)
        np.add.at(weights[MOMENTS], trial.model.source_shell, self.weights[MOMENTS])
        max_count = int(self.objective.counts.max())
        penalties = penalties_of(weights, targets, self.sizes, self.spectrum, max_count)
        trial.constrain(penalties)
        return penalties

    def repaired(self, trial: Trial, points: Floats, softness: float, final: float) -> Packing:
        """Descend without symmetry, and tighten the penalties until the caps are met."""
        slack = _SLACK if final >= _FINAL_SOFTNESS else _FINAL_SLACK
        perturbation = (
            _PERTURBATION * softness * self.movable[:, None] * trial.rng.normal(size=points.shape)
        )
        trial.restart(self.asymmetric_model, points + 10 * perturbation)
        penalties, excess = self._constrain(trial, self.targets - slack), self.excess(points)
        found = []
        for adjustment in range(_MAX_PENALTY_UPDATES + 1):
            activated = (excess[NOISE] > _NEAR_CAP) & (penalties.weight[NOISE] == 0)
            penalties.weight[NOISE, activated] = self.weights[NOISE, activated]
            trial.run(softness, final)
            score, objective, excess = self._evaluate(trial.points)
            found.append(Packing(score, trial.points, trial.model))
            # The kernel's measures only approximate the capped ones, so its targets are calibrated.
            error = np.where(penalties.shift > 0, penalties.excess - excess - slack, 0)
            if error.max() < _SLACK.max() and (score >= 0 or objective < trial.incumbent_score):
                break
            penalties.target[:] += np.clip(error, -1, 1)
            penalties.weight[excess > 0] *= _PENALTY_GROWTH**adjustment
            softness = 2 * final
        return max(found, key=lambda packing: packing.score)

    def attempt(self, trial: Trial, softness: float, patience: float, work: float) -> Packing:
        """Hop, and repair the result if it may still be the best."""
        self._constrain(trial, self.targets - _SLACK)
        trial.run(softness, _FINAL_SOFTNESS, patience, max(work - self.repair_work, work / 3))
        score, objective, excess = self._evaluate(trial.points)
        loss = min(_REPAIR_LOSS * np.maximum(excess, 0).sum(), _MAX_REPAIR_LOSS)
        if score >= 0 or (1 - loss) * objective < trial.incumbent_score:
            return Packing(score, trial.points, trial.model)
        noisy = excess[NOISE].max() > 0
        softness = log_uniform(_REPAIR_SOFTNESS, trial.rng) if noisy else 5 * _FINAL_SOFTNESS
        return self.repaired(trial, trial.points, softness, _FINAL_SOFTNESS)

    def polish(self, trial: Trial) -> Packing:
        """Meet the caps more closely, with harder discs."""
        assert trial.parent is not None
        return self.repaired(trial, trial.parent.points, 5 * _FINAL_SOFTNESS, _POLISH_SOFTNESS)

    def refine(self, trial: Trial, softness: float, work: float) -> Packing:
        """Hop from a polished result until the work is spent, and polish again."""
        self._constrain(trial, self.targets - _SLACK)
        trial.run(softness, _FINAL_SOFTNESS, 100, work)
        return self.repaired(trial, trial.points, 5 * _FINAL_SOFTNESS, _POLISH_SOFTNESS)


def capped_problem(
    objective: Objective, template: Floats | None, caps: DesignCaps, budget: Budget
) -> ConstrainedProblem:
    """Return the problem of "auto", with caps on powder error and noise amplification."""
    spectra = [
        _powder.response(
            min(order for min_count, order in _POWDER_ORDERS.items() if count >= min_count)
        )
        for count in objective.counts
    ]
    values = np.array([caps.powder_errors(objective.counts), caps.noises(objective.counts, budget)])
    return ConstrainedProblem(objective, template, values, caps.orders, spectra)


def constrained_search(
    problem: ConstrainedProblem, budget: Budget, starts: Sequence[Floats] = ()
) -> Floats:
    """Return the best directions found. `starts` are well separated, but may violate the caps."""

    def repair(task: tuple[tuple[Floats, float], int]) -> Floats:
        (points, softness), rng = task[0], np.random.default_rng(task[1])
        trial = Trial(problem.asymmetric_model, points, rng, budget.stop)
        return problem.repaired(trial, points, softness, _FINAL_SOFTNESS).points

    tasks = [(u, softness) for u in starts if problem.score(u) < 0 for softness in _REPAIR_SOFTNESS]
    seeded = list(zip(tasks, budget.seeds(len(tasks)), strict=True))
    return search(problem, budget, [*starts, *budget.map(repair, seeded, "meeting the caps")])
