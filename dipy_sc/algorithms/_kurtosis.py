"""The noise of mean kurtosis, in the form of a harmonic fit's: the mean diagonal of an inverse.

log S = -b d(u) + b^2 q(u) / 6, where d has the harmonics up to order 2 and q those up to order 4,
and mean kurtosis is the mean of q / d^2. In a fit weighted by the signal, its variance is s' A s,
with s its slope by the coefficients and A the inverse normal matrix. Over many voxels that is
trace(C A) with C the mean of s s', and the design times C^(-1/2) turns this into a plain trace.
"""

from functools import cache

import numpy as np

from dipy_sc.algorithms._harmonics import basis
from dipy_sc.algorithms._tessellation import tessellation
from dipy_sc.base._arrays import Floats

N_COEFFICIENTS = 21  # the signal at b = 0 is taken as known
_ALONG, _ACROSS = 1.7, 0.5  # diffusivities of the model fibre in um2/ms; its kurtosis is 1
_OTHERS = 0.02  # the share of all other coefficients, which gives C an inverse


@cache
def _slope_products() -> Floats:
    """C, for one fibre along each of many axes."""
    u, fibres = tessellation(4), tessellation(3)
    d = _ACROSS + (_ALONG - _ACROSS) * (fibres @ u.T) ** 2
    slopes = np.hstack([-2 / d @ basis(u, 2), 1 / d**2 @ basis(u, 4)])
    return slopes.T @ slopes


def kurtosis_design(u: Floats, bvals: Floats) -> Floats | None:
    """A row for each volume, scaled to a noise of about 1 for all; None if they allow no fit."""
    b = bvals[:, None] / 1000
    signal = (1 + b * (_ALONG + 2 * _ACROSS) / 9) ** -3  # of gamma-distributed diffusivities
    design = signal * np.hstack([-b * basis(u, 2), b**2 / 6 * basis(u, 4)])
    whitened, scales, turn = np.linalg.svd(design, full_matrices=False)
    if len(scales) < N_COEFFICIENTS or scales[-1] < 1e-6 * scales[0]:
        return None
    c = turn @ _slope_products() @ turn.T / np.outer(scales, scales)
    shares, axes = np.linalg.eigh(c * N_COEFFICIENTS / np.trace(c))
    return whitened @ axes / np.sqrt(shares + _OTHERS)
