"""The objective "fit": no shell is conditioned worse than an electrostatic set of its size.

The condition number is not smooth, so the penalty is on the distance of the normal matrices from
the identity, which is a norm of the SH moments. A repair calibrates that distance against the
condition number.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Legendre

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._electrostatic import reference_set
from dipy_sc.algorithms._harmonics import basis, condition, row_orders
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.constrained import ConstrainedProblem
from dipy_sc.algorithms._packing.penalties import MOMENTS
from dipy_sc.algorithms._packing.trial import Packing
from dipy_sc.algorithms._rotation import staggered
from dipy_sc.base._arrays import Floats

# A penalty can only approach the condition number of 1 that six electrostatic directions have.
_MIN_CAP = 1e-3


def normal_matrix_spectrum(order: int) -> Floats:
    """The weight of each moment in the Frobenius norm of (normal matrix - identity).

    The squared norms at all even orders up to `order` are summed. By the addition theorem, each is
    the mean over all pairs of a squared Legendre series, less that series' constant term.
    """
    series = Legendre([0.0])
    for max_order in range(2, order + 1, 2):
        series += Legendre([(2 * k + 1) * (k % 2 == 0) for k in range(max_order + 1)]) ** 2
    orders = row_orders(2 * order)
    return np.sqrt(series.coef[orders].astype(float) / (2 * orders + 1)) * (orders > 0)


class ConditionNumberProblem(ConstrainedProblem):
    """Maximise separation subject to a cap on each shell's condition number minus 1."""

    repair_steps = 4000

    def __init__(
        self, objective: Objective, template: Floats | None, orders: Sequence[int], budget: Budget
    ) -> None:
        shells = list(zip(objective.counts.tolist(), orders, strict=True))
        known = {shell: reference_set(*shell, budget) for shell in dict.fromkeys(shells)}
        self.references, self.budget = [known[shell] for shell in shells], budget
        spectra = [normal_matrix_spectrum(order) for order in orders]
        caps, distances = np.full((2, len(shells)), np.inf), np.zeros(len(shells))
        for shell, (u, order) in enumerate(zip(self.references, orders, strict=True)):
            distances[shell] = np.linalg.norm(spectra[shell] * basis(u, 2 * order).mean(axis=0))
            if order:
                caps[MOMENTS, shell] = max(condition(u, order) - 1 + 1e-9, _MIN_CAP)
        super().__init__(objective, template, caps, orders, spectra)
        self.targets[MOMENTS] = np.log(np.maximum(distances, _MIN_CAP))

    def moment_measure(self, u: Floats, order: int) -> float:
        """Return the quantity that the MOMENTS cap limits: the condition number minus 1."""
        return condition(u, order) - 1

    def starts(self) -> list[Packing]:
        """Return the electrostatic sets, rotated apart from each other. They meet their caps."""
        if not self.movable.all():
            return super().starts()
        points = self.references[0]
        for reference in self.references[1:]:
            points = np.vstack([points, staggered(reference, points, self.budget)])
        return [self.packing(points.copy())]
