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

# Caps are multiplied by this factor, to allow for the kernels' approximation of the noise
# amplification and for the rounding of vectors in a file.
MARGIN = 1 - 2e-4

# Electrostatic sets are themselves ill-conditioned at some counts, such as 28. The reference is
# therefore limited to the value that gives a default cap of 1.6.
_MAX_REFERENCE = 1.6 / MAX_NOISE
# With this many directions for each SH coefficient, an electrostatic set's noise amplification is
# below 1.001.
_AMPLE_OVERSAMPLING = 4
_MIN_NOISE_CAP = 1.001  # a penalty can only approach the ideal value of 1
_POWDER_FACTOR, _MIN_POWDER_CAP = 1.1, 0.1  # times an electrostatic set's error; in percent


@dataclass(frozen=True)
class NoiseLimit:
    """Limits each shell's noise amplification at its SH order to `max_noise` times a reference.

    Order 0 means no cap. Noise amplification is at least 1, so no cap is below `max_noise`.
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
    """Return the default cap in percent.

    An electrostatic set that is too large to be stored is far below the lowest cap.
    """
    reference = powder_error(stored_reference(count)) if count in STORED_REFERENCES else 0.0
    return max(_POWDER_FACTOR * reference, _MIN_POWDER_CAP)


@dataclass(frozen=True)
class DesignCaps(NoiseLimit):
    """The caps of a design, whose references are electrostatic sets of the same counts.

    `max_powder_error` is in percent, or None for the default. A shell of order 0 has neither cap.
    """

    max_powder_error: float | None = None

    @classmethod
    def default(cls, counts: Sequence[int] | Ints, max_powder_error: float | None = None) -> Self:
        """Return the default caps for shells with these numbers of distinct directions."""
        return cls(tuple(map(_harmonics.supported_order, counts)), MAX_NOISE, max_powder_error)

    def noises(self, counts: Ints, budget: Budget) -> Floats:
        """The cap on each shell's noise, or inf."""

        def cap(count: int, order: int) -> float:
            reference = 1.0
            if count < _AMPLE_OVERSAMPLING * _harmonics.n_coefficients(order):
                electrostatic = _harmonics.noise(reference_set(count, order, budget), order)
                reference = min(electrostatic, _MAX_REFERENCE)
            return max(self.max_noise * MARGIN * reference, _MIN_NOISE_CAP)

        shells = list(zip(counts.tolist(), self.orders, strict=True))
        known = {shell: cap(*shell) if shell[1] else np.inf for shell in dict.fromkeys(shells)}
        return np.array([known[shell] for shell in shells])

    def powder_errors(self, counts: Ints) -> Floats:
        """The cap on each shell's powder error in percent, or inf."""
        caps = [self.max_powder_error or default_powder_cap(count) for count in counts.tolist()]
        return np.where(np.array(self.orders) > 0, MARGIN * np.array(caps), np.inf)
