"""How well a set of directions supports a fit of even spherical harmonics."""

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import Floats

DEFAULT_ORDER = 8  # the highest order that fits commonly use
HIGHEST_ORDER = 16
_SINGULAR = 1e-14  # eigenvalues below this are rounding error


def n_coefficients(order: int) -> int:
    """The number of even harmonics up to `order`."""
    return (order + 1) * (order + 2) // 2


def supported_order(n: int, most: int = DEFAULT_ORDER) -> int:
    """The highest even order, up to `most`, with no more coefficients than n."""
    return max(order for order in range(0, most + 1, 2) if n_coefficients(order) <= max(n, 1))


def basis(u: Floats, order: int) -> Floats:
    """The real even harmonics at `u`, one column each, scaled to a mean square of one."""
    degree, m = np.array([(d, m) for d in range(0, order + 1, 2) for m in range(-d, d + 1)]).T
    polar = np.arccos(np.clip(u[:, 2:], -1, 1))
    harmonics = scipy.special.sph_harm_y(degree, np.abs(m), polar, np.arctan2(u[:, 1:2], u[:, :1]))
    scale = np.sqrt(4 * np.pi * np.where(m == 0, 1, 2))
    return scale * np.where(m < 0, harmonics.imag, harmonics.real)


def _normal_matrix(u: Floats, order: int) -> Floats:
    """The identity for a perfect design."""
    design = basis(u, order)
    return design.T @ design / len(u)


def _figures(normal: Floats) -> tuple[float, float]:
    """The condition number and the noise."""
    spectrum = np.maximum(np.linalg.eigvalsh(normal), _SINGULAR)
    return float(np.sqrt(spectrum[-1] / spectrum[0])), float(np.mean(1 / spectrum))


def noise_of(normal: Floats) -> float:
    """The mean variance of a fit's coefficients, from its normal matrix."""
    return _figures(normal)[1]


def fit_figures(u: Floats, highest: int) -> dict[int, tuple[float, float]]:
    """For each even order from 2 to `highest`, the fit's `condition` and its `noise`."""
    normal = _normal_matrix(u, highest)
    sizes = {order: n_coefficients(order) for order in range(2, highest + 1, 2)}
    return {order: _figures(normal[:size, :size]) for order, size in sizes.items()}


def condition(u: Floats, order: int) -> float:
    """The condition number of the fit."""
    return _figures(_normal_matrix(u, order))[0]


def noise(u: Floats, order: int) -> float:
    """Noise variance of the coefficients, relative to a perfect design of the same size."""
    return noise_of(_normal_matrix(u, order))
