"""Real even spherical harmonics (SH), and the conditioning of a least-squares SH fit."""

from functools import cache

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError

DEFAULT_ORDER = 8  # the highest order that fits commonly use
HIGHEST_ORDER = 16
_SINGULAR = 1e-14  # eigenvalues below this are rounding error


def n_coefficients(order: int) -> int:
    """The number of even harmonics up to `order`."""
    return (order + 1) * (order + 2) // 2


def even_order(value: int, name: str) -> int:
    """Return an SH order that a user has given."""
    order = _checks.whole(value, name, low=2)
    if order % 2 or order > HIGHEST_ORDER:
        raise SchemeError(f"{name} must be even and at most {HIGHEST_ORDER}, not {order}")
    return order


def supported_order(n: int, max_order: int = DEFAULT_ORDER) -> int:
    """Return the highest even order, up to `max_order`, with at most n coefficients."""
    return max(order for order in range(0, max_order + 1, 2) if n_coefficients(order) <= max(n, 1))


def row_orders(order: int) -> Ints:
    """The order l of each harmonic up to `order`. Within an order, m runs from -l to l."""
    orders = np.arange(0, order + 1, 2)
    return np.repeat(orders, 2 * orders + 1)


def _recurrence_row(order: int, m: int) -> tuple[int, int, int, int, float, float, float]:
    """The values p, i, r, j, a, b, c of `recurrence` for one harmonic."""

    def row(order: int, m: int) -> int:
        return order * (order + 1) // 2 + m if abs(m) <= order else 0

    def z_factor(k: int) -> float:
        """Return the coefficient of Y(k, m) in z Y(k - 1, m)."""
        return float(np.sqrt((k * k - m * m) / (4 * k * k - 1))) if k > abs(m) else 0.0

    if abs(m) <= order - 2:  # the three-term recurrence in z, applied twice
        a = 1 / (z_factor(order) * z_factor(order - 1))
        b = -a * z_factor(order - 2) * z_factor(order - 3)
        c = -a * (z_factor(order - 1) ** 2 + z_factor(order - 2) ** 2)
        return 1, row(order - 2, m), 0, row(order - 4, m), a, b, c
    if order == 2:
        quadratic, a = {2: (2, 0.5), -2: (3, 0.5), 1: (4, -1), -1: (5, -1)}[m]
        return quadratic, 0, 0, 0, a * np.sqrt(15), 0.0, 0.0
    # The others follow from a product with (x + iy)^2.
    k, lower = abs(m), m - 2 * int(np.sign(m))
    a = np.sqrt((2 * order + 1) * (2 * k - 1) / (4 * k * (k - 1)))
    a *= 1.0 if k == order else np.sqrt((2 * k + 1) / (2 * order - 3))
    return 2, row(order - 2, lower), 3, row(order - 2, -lower), a, -np.sign(m) * a, 0.0


@cache
def recurrence(order: int) -> tuple[Ints, Floats]:
    """How each harmonic follows from two earlier ones: the indices p, i, r, j and factors a, b, c.

    Y[0] = 1 and Y[row] = (a Q[p] + c) Y[i] + b Q[r] Y[j], with the quadratics
    Q = (1, z^2, x^2 - y^2, 2xy, xz, yz). The design search evaluates this table at every step, and
    in numpy it is ten times faster than `scipy.special.sph_harm_y`.
    """
    rows = [_recurrence_row(k, m) for k in range(2, order + 1, 2) for m in range(-k, k + 1)]
    table = np.array([(0,) * 7, *rows], dtype=float)
    return table[:, :4].astype(np.int64), table[:, 4:].copy()


def basis(u: Floats, order: int) -> Floats:
    """The real even harmonics at `u`, one column each, scaled to a mean square of one."""
    (x, y, z), (indices, factors) = u.T, recurrence(order)
    quadratics = np.array([np.ones(len(u)), z * z, x * x - y * y, 2 * x * y, x * z, y * z])
    values = np.ones((len(indices), len(u)))
    for k in range(2, order + 1, 2):
        rows = slice(n_coefficients(k - 2), n_coefficients(k))
        (p, i, r, j), (a, b, c) = indices[rows].T, factors[rows].T[..., None]
        values[rows] = (a * quadratics[p] + c) * values[i] + b * quadratics[r] * values[j]
    return values.T


def _normal_matrix(u: Floats, order: int) -> Floats:
    """Return B' B / n for the SH design matrix B. It is the identity for an ideal design."""
    design = basis(u, order)
    return design.T @ design / len(u)


def _condition_and_noise(normal: Floats) -> tuple[float, float]:
    """Return the condition number of the design matrix and the noise amplification."""
    spectrum = np.maximum(np.linalg.eigvalsh(normal), _SINGULAR)
    return float(np.sqrt(spectrum[-1] / spectrum[0])), float(np.mean(1 / spectrum))


def noise_of(normal: Floats) -> float:
    """The mean variance of a fit's coefficients, from its normal matrix."""
    return _condition_and_noise(normal)[1]


def fit_figures(u: Floats, max_order: int) -> dict[int, tuple[float, float]]:
    """Return the `condition` and the `noise` at each even order from 2 to `max_order`."""
    normal = _normal_matrix(u, max_order)
    sizes = {order: n_coefficients(order) for order in range(2, max_order + 1, 2)}
    return {order: _condition_and_noise(normal[:size, :size]) for order, size in sizes.items()}


def condition(u: Floats, order: int) -> float:
    """The condition number of the fit."""
    return _condition_and_noise(_normal_matrix(u, order))[0]


def noise(u: Floats, order: int) -> float:
    """Return the noise amplification of the SH fit: the mean diagonal of (B' B / n)^-1.

    It is the coefficients' mean variance, relative to an ideal design of the same size.
    """
    return noise_of(_normal_matrix(u, order))
