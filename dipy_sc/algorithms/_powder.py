"""How much the powder average of a shell, its mean signal, depends on the orientation of a fibre.

The fibre's signal along u is a series in the spherical harmonics Y_lm(u), whose coefficients at
order l are scaled by a factor c_l (the Funk-Hecke theorem). Over all orientations of the fibre, the
variance of the weighted mean of the signal, relative to its squared mean, is then

    sum over l >= 2 and m of (c_l * weighted mean of Y_lm(u))^2.
"""

from functools import cache

import numpy as np

from dipy_sc.algorithms._harmonics import basis, row_orders
from dipy_sc.base._arrays import Floats

# b (axial - radial diffusivity), for a tensor of 1.7 and 0.2 um2/ms at b = 3000 s/mm2.
_ANISOTROPY = 4.5
_ORDER = 20  # c_l has fallen to 5e-8 by then
_RIDGE = 1e-3  # trades the error of the weighted mean against its variance


@cache
def response(order: int = _ORDER) -> Floats:
    """c_l in percent, for each harmonic up to `order`; 0 for the constant."""
    cosines, quadrature = np.polynomial.legendre.leggauss(64)
    signal = quadrature * np.exp(-_ANISOTROPY * cosines**2)
    factors = 100 * signal @ np.polynomial.legendre.legvander(cosines, order) / signal.sum()
    factors[0] = 0
    return factors[row_orders(order)]


def powder_error(u: Floats) -> float:
    """The standard deviation of the mean signal over fibre orientations, in percent of its mean."""
    return float(np.linalg.norm(response() * basis(u, _ORDER).mean(axis=0)))


def quadrature_weights(u: Floats) -> Floats:
    """Weights w that sum to 1 and minimise the squared relative error plus 0.001 |w|^2.

    With B the scaled harmonics, w is proportional to (B B' + 0.001 I)^-1 1. The Woodbury identity
    reduces that to a system with one unknown for each harmonic, however many directions there are.
    """
    scaled = basis(u, _ORDER) * response() / 100
    normal = scaled.T @ scaled + _RIDGE * np.eye(scaled.shape[1])
    weights = 1 - scaled @ np.linalg.solve(normal, scaled.sum(axis=0))
    return weights / weights.sum()
