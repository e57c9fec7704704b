"""The goal of objective="fit": the widest separation at an electrostatic set's conditioning.

The energy gains a penalty on the squared distance of the spherical-harmonic normal matrix from
the identity, for each even order. By the addition theorem that is a polynomial summed over pairs.
Its strength is then tuned, shell by shell, until the condition number just meets its cap.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Legendre, Polynomial

from dipy_sc.algorithms import _harmonics
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._electrostatic import best_conditioned
from dipy_sc.algorithms._geometry import Bools, Floats
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.goals import Separation
from dipy_sc.algorithms._packing.trial import Packing, Trial, log_uniform
from dipy_sc.algorithms._rotation import staggered

_SOFTNESS = 2e-3  # at the end; harder discs slide too slowly under the penalty's gentle pull
_STRENGTH = (0.01, 0.3)  # the range from which a trial starts
_ADJUSTMENTS = {"trial": 3, "polish": 12}
_AIM = 0.975  # of the reference's excess over a perfect design
# Published sets differ in the last digits, so a scheme is preferred that is a little under its cap.
_MARGIN, _MARGIN_BONUS = 0.995, 1.005
_LEAST_CAP = 1.001  # a penalty only approaches the perfect 1 of, say, six electrostatic directions


def _series(n: int, order: int, size: int) -> Floats:
    """The penalty on an ordered pair of n directions, in powers of 2 (u.v)^2 - 1."""
    total = Legendre([0.0])
    for top in range(2, order + 1, 2):
        total += Legendre([(2 * d + 1) * (d % 2 == 0) for d in range(top + 1)]) ** 2
    total -= total.coef[0]  # leaves the distance from the identity, which is small
    halved = Chebyshev(total.convert(kind=Chebyshev).coef[::2])  # T_2k(t) = T_k(2 t^2 - 1)
    powers = halved.convert(kind=Polynomial).coef.astype(float)
    return np.pad(powers, (0, size - len(powers))) / n**2


class Conditioned(Separation):
    """Scores below zero are over a cap, by that much.

    With fixed directions the cap may be out of reach, and the result is then the nearest to it.
    """

    refines = False  # such hops would know nothing of the caps

    def __init__(
        self, objective: Objective, template: Floats | None, orders: Sequence[int], budget: Budget
    ) -> None:
        super().__init__(objective, template)
        self.shells = list(zip(objective.counts.tolist(), orders, strict=True))
        known = {shell: best_conditioned(*shell, budget) for shell in dict.fromkeys(self.shells)}
        self.references = [known[shell] for shell in self.shells]
        self.caps = np.maximum(self._conditions(np.vstack(self.references)), _LEAST_CAP)
        size = max(*orders, 2) + 1
        shares = objective.counts / objective.counts.sum() * objective.bounds[:-1]
        self.series = shares[:, None] * np.array([_series(*shell, size) for shell in self.shells])
        self.budget = budget

    def _conditions(self, points: Floats) -> Floats:
        return np.array(
            [
                _harmonics.condition(points[self.objective.labels == s], order)
                for s, (_, order) in enumerate(self.shells)
            ]
        )

    def _score(self, points: Floats, conditions: Floats) -> float:
        excess = float(np.maximum(conditions / self.caps - 1 - 1e-12, 0).sum())
        clear = (conditions - 1 <= _MARGIN * (self.caps - 1)).all()
        return -excess if excess else super().score(points) * (_MARGIN_BONUS if clear else 1)

    def score(self, points: Floats) -> float:
        """The objective if every shell is within its cap."""
        return self._score(points, self._conditions(points))

    def starts(self) -> list[Packing]:
        """The electrostatic sets themselves, turned apart; they meet their caps."""
        if not self.movable.all():
            return super().starts()
        points = self.references[0]
        for reference in self.references[1:]:
            points = np.vstack([points, staggered(reference, points, self.budget)])
        return [self.packing(points)]

    def _tuned(self, trial: Trial, strength: Floats, adjustments: int) -> Packing:
        """The best of the results as the strength of each shell's penalty closes in."""
        found = []
        while True:
            conditions = self._conditions(trial.points)
            score = self._score(trial.points, conditions)
            found.append(Packing(score, trial.points, trial.model, strength))
            if len(found) > adjustments:
                return max(found, key=lambda packing: packing.score)
            ratio = (conditions - 1) / (_AIM * (self.caps - 1))
            strength = np.minimum(strength * np.clip(ratio, 0.4, 2.5) ** 1.5, 1e4)
            trial.penalise(strength[:, None] * self.series)
            trial.run(2 * _SOFTNESS, _SOFTNESS)

    def attempt(self, trial: Trial, softness: float, patience: float, work: float) -> Packing:
        """Hop under one strength, near the parent's if there is one, then tune it."""
        strength = np.full(len(self.shells), log_uniform(_STRENGTH, trial.rng))
        if trial.parent is not None and trial.parent.strength is not None:
            strength[:] = np.exp(np.log(trial.parent.strength).mean() + trial.rng.normal() / 3)
        trial.penalise(strength[:, None] * self.series)
        trial.run(softness, _SOFTNESS, patience / 3, work / 2)
        return self._tuned(trial, strength, _ADJUSTMENTS["trial"])

    def polish(self, trial: Trial) -> Packing:
        """Tune the strength more finely."""
        assert trial.parent is not None
        strength = trial.parent.strength
        strength = np.ones(len(self.shells)) if strength is None else strength
        trial.penalise(strength[:, None] * self.series)
        trial.run(_SOFTNESS, _SOFTNESS)
        return self._tuned(trial, strength, _ADJUSTMENTS["polish"])

    def finished(self, packing: Packing, work: float, stop: Bools) -> Packing:
        """The result rests against the penalty, of which the contacts know nothing."""
        return packing
