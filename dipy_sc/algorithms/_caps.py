"""What objective="auto" asks of each shell: noise in a harmonic fit that stays under a cap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dipy_sc.algorithms import _harmonics
from dipy_sc.algorithms._geometry import Floats, Ints
from dipy_sc.base._options import MAX_NOISE

# Caps are set this much lower than asked. That covers the kernels' approximation of the noise,
# and the rounding of vectors in a file.
MARGIN = 1 - 2e-4


@dataclass(frozen=True)
class NoiseLimit:
    """A shell's noise at its order may be `max_noise` times its reference.

    Order 0 stands for no cap. No noise is under 1, and so no cap is under `max_noise`.
    """

    orders: tuple[int, ...]
    max_noise: float

    @classmethod
    def default(cls, counts: Sequence[int] | Ints) -> Self:
        """For shells of so many distinct directions, with no option set."""
        return cls(tuple(map(_harmonics.supported_order, counts)), MAX_NOISE)

    def surely_met(self, u: Floats, labels: Ints) -> bool:
        """Whether directions are within the caps, whatever the references are."""
        return bool((noises(u, labels, self.orders) <= self.max_noise * MARGIN).all())


def noises(u: Floats, labels: Ints, orders: tuple[int, ...]) -> Floats:
    """The noise of each shell at its order, which is 1 at order 0."""
    return np.array(
        [
            _harmonics.noise(u[labels == s], order) if order else 1.0
            for s, order in enumerate(orders)
        ]
    )
