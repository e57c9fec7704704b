"""The goal of objective="auto": the widest separation at which each shell's noise is under a cap.

Trials hop as they do for separation alone. One that ends well separated but over a cap then
settles against a wall on the noise, which is moved until each shell just meets its cap.
"""

from collections.abc import Sequence

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import MARGIN, NoiseLimit, noises
from dipy_sc.algorithms._electrostatic import best_conditioned
from dipy_sc.algorithms._geometry import Floats
from dipy_sc.algorithms._harmonics import n_coefficients, noise
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.goals import Separation
from dipy_sc.algorithms._packing.search import search
from dipy_sc.algorithms._packing.trial import Packing, Trial, log_uniform
from dipy_sc.algorithms._packing.wall import wall_of, wall_work
from dipy_sc.base._options import MAX_NOISE

# Electrostatic sets themselves fit badly at some counts, such as 28. The reference is therefore
# limited, to what gives a cap of 1.6 by default.
_MOST_REFERENCE = 1.6 / MAX_NOISE
_AMPLE = 4  # directions for each harmonic, from which an electrostatic set's noise is under 1.001
_LEAST_CAP = 1.001  # a wall only approaches the perfect 1
_FEE = 2.0  # times the shell's share of the objective; a stiffer wall slows the descent
_FIRST_AIM, _LAST_AIM = 0.95, 0.99  # powers of the cap: for the wall, and for the noise at the end
_SHAKE = 1e-3  # radians; a symmetric set that is singular has no slope to follow
_SOFTNESS = (0.02, 0.2)  # the range at which the wall is first met
_FINAL_SOFTNESS = 2e-3  # harder discs slide too slowly along the wall
_ADJUSTMENTS = 6  # of the wall, at most
_STIFFENING = 1.7  # compounds over the adjustments: a jammed shell hardly yields to a soft wall
_STEPS = 1200  # about what settling against the wall takes
_LOSS, _MOST_LOSS = 0.003, 0.01  # of a trial's separation, at least, for each e-fold of excess


def _reference(n: int, order: int, budget: Budget) -> float:
    if not order or n >= _AMPLE * n_coefficients(order):
        return 1.0
    return min(noise(best_conditioned(n, order, budget), order), _MOST_REFERENCE)


class Capped(Separation):
    """A shell's cap is `max_noise` times the noise of an electrostatic set of its count.

    Scores below zero are over the caps, by that much. So where fixed directions put a cap out of
    reach, the best score is the nearest to it.
    """

    asymmetric_share = 0.5  # symmetry often makes a fit singular
    effort = 0.7  # it follows a search for separation
    refines = False  # such hops would know nothing of the caps

    def __init__(
        self, objective: Objective, template: Floats | None, limit: NoiseLimit, budget: Budget
    ) -> None:
        super().__init__(objective, template)
        self.orders = limit.orders
        shells = list(zip(objective.counts.tolist(), limit.orders, strict=True))
        known = {shell: _reference(*shell, budget) for shell in dict.fromkeys(shells)}
        references = np.array([known[shell] for shell in shells])
        self.caps = np.maximum(limit.max_noise * MARGIN * references, _LEAST_CAP)
        shares = objective.counts / objective.counts.sum() * objective.bounds[:-1]
        self.fees = np.where(np.array(self.orders) > 0, _FEE * shares, 0.0)
        self.closing_work = _STEPS * sum(wall_work(n, n_coefficients(k)) for n, k in shells)

    def _noises(self, points: Floats) -> Floats:
        return noises(points, self.objective.labels, self.orders)

    def score(self, points: Floats) -> float:
        """The objective, if every shell is within its cap."""
        excess = float(np.log(np.maximum(self._noises(points) / self.caps, 1)).sum())
        return -excess if excess else super().score(points)

    def walled(self, trial: Trial, points: Floats, softness: float) -> Packing:
        """Settle against the wall, and move it until the caps are met or the trial is beaten."""
        most = int(self.objective.counts.max())
        wall = wall_of(self.fees.copy(), self.caps**_FIRST_AIM, self.orders, most)
        shake = _SHAKE * self.movable[:, None] * trial.rng.normal(size=points.shape)
        trial.restart(self.asymmetric, points + shake)
        trial.enclose(wall)
        trial.run(softness, _FINAL_SOFTNESS)
        for adjustment in range(_ADJUSTMENTS):
            if self.score(trial.points) >= 0 or super().score(trial.points) < trial.to_beat:
                break
            found = self._noises(trial.points)
            wall.aim[:] *= np.minimum(self.caps**_LAST_AIM / found, 1)
            wall.fee[found > self.caps] *= _STIFFENING**adjustment
            trial.run(2 * _FINAL_SOFTNESS, _FINAL_SOFTNESS)
        return self.packing(trial.points)

    def attempt(self, trial: Trial, softness: float, patience: float, work: float) -> Packing:
        """Hop, and meet the caps if the result may still be the best."""
        found = super().attempt(trial, softness, patience, max(work - self.closing_work, work / 3))
        loss = min(-_LOSS * found.score, _MOST_LOSS)
        if found.score >= 0 or (1 - loss) * super().score(found.points) < trial.to_beat:
            return found
        return self.walled(trial, found.points, log_uniform(_SOFTNESS, trial.rng))


def widest_within(
    goal: Capped, widest: Floats, budget: Budget, starts: Sequence[Floats] = ()
) -> Floats:
    """The widest directions found within the caps; `widest` are the best known without them."""

    def settle(task: tuple[float, int]) -> Floats:
        trial = Trial(goal.asymmetric, widest, np.random.default_rng(task[1]), budget.stop)
        return goal.walled(trial, widest, task[0]).points

    if goal.score(widest) >= 0:
        return widest
    tasks = list(zip(_SOFTNESS, budget.seeds(len(_SOFTNESS)), strict=True))
    settled = budget.map(settle, tasks, "lowering the noise")
    return search(goal, budget, [widest, *settled, *starts])
