"""The caps of objective="auto" on each shell's noise amplification and powder error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dipy_sc.algorithms import _harmonics
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._catalogue import STORED_REFERENCES
from dipy_sc.algorithms._electrostatic import reference_set, stored_reference
from dipy_sc.algorithms._powder import powder_error
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._options import MAX_NOISE

# Caps are set this much lower than asked. That covers the kernels' approximation of the noise,
# and the rounding of vectors in a file.
MARGIN = 1 - 2e-4

# Electrostatic sets themselves fit badly at some counts, such as 28. The reference is therefore
# limited, to what gives a cap of 1.6 by default.
_MOST_REFERENCE = 1.6 / MAX_NOISE
_AMPLE = 4  # directions for each harmonic, from which an electrostatic set's noise is under 1.001
_LEAST_NOISE_CAP = 1.001  # a penalty only approaches the perfect 1
_POWDER_FACTOR, _LEAST_POWDER_CAP = 1.1, 0.1  # times an electrostatic set's error; in percent


@dataclass(frozen=True)
class NoiseLimit:
    """A shell's noise at its order may be `max_noise` times its reference.

    Order 0 stands for no cap. No noise is under 1, and so no cap is under `max_noise`.
    """

    orders: tuple[int, ...]
    max_noise: float

    def surely_met(self, u: Floats, labels: Ints) -> bool:
        """Whether directions are within the caps on noise, whatever the references are."""
        return all(
            _harmonics.noise(u[labels == shell], order) <= self.max_noise * MARGIN
            for shell, order in enumerate(self.orders)
            if order
        )


def default_powder_cap(count: int) -> float:
    """In percent. An electrostatic set too large to be stored is far under the lowest cap."""
    reference = powder_error(stored_reference(count)) if count in STORED_REFERENCES else 0.0
    return max(_POWDER_FACTOR * reference, _LEAST_POWDER_CAP)


@dataclass(frozen=True)
class DesignCaps(NoiseLimit):
    """The caps of a design, whose references are electrostatic sets of the same counts.

    `max_powder_error` is in percent, or None for the default. A shell of order 0 has neither cap.
    """

    max_powder_error: float | None = None

    @classmethod
    def default(cls, counts: Sequence[int] | Ints, max_powder_error: float | None = None) -> Self:
        """For shells with these numbers of distinct directions, at the default cap on noise."""
        return cls(tuple(map(_harmonics.supported_order, counts)), MAX_NOISE, max_powder_error)

    def noises(self, counts: Ints, budget: Budget) -> Floats:
        """The cap on each shell's noise, or inf."""

        def cap(count: int, order: int) -> float:
            reference = 1.0
            if count < _AMPLE * _harmonics.n_coefficients(order):
                electrostatic = _harmonics.noise(reference_set(count, order, budget), order)
                reference = min(electrostatic, _MOST_REFERENCE)
            return max(self.max_noise * MARGIN * reference, _LEAST_NOISE_CAP)

        shells = list(zip(counts.tolist(), self.orders, strict=True))
        known = {shell: cap(*shell) if shell[1] else np.inf for shell in dict.fromkeys(shells)}
        return np.array([known[shell] for shell in shells])

    def powder_errors(self, counts: Ints) -> Floats:
        """The cap on each shell's powder error in percent, or inf."""
        caps = [self.max_powder_error or default_powder_cap(count) for count in counts.tolist()]
        return np.where(np.array(self.orders) > 0, MARGIN * np.array(caps), np.inf)
