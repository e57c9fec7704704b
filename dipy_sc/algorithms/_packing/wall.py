"""The wall that keeps each shell's noise under its aim: fee * log(noise / aim)^2 beyond it.

On the sphere, the monomials x^i y^j z^k of an even degree span the even harmonics up to that
order. With F their values at a shell's points, G their Gram matrix and A the inverse of F F', the
noise is trace(A G) points / harmonics. Its gradient by F is -2 A G A F, scaled likewise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import Floats, Ints
from dipy_sc.algorithms._harmonics import n_coefficients
from dipy_sc.algorithms._jit import inner

_RIDGE = 1e-6  # added to the eigenvalues, so that a singular set has a finite noise
_WORK = 0.18  # for each point and pair of harmonics, in the unit of the search
_UNROLLED = 4  # rows in one pass of a product; the arrays are padded for it


class Wall(NamedTuple):
    """A shell without a fee has no wall."""

    fee: Floats  # (shells,) in radians of the objective
    aim: Floats  # (shells,)
    order: Ints  # (shells,)
    square: Floats  # (shells + 1, most harmonics, most harmonics) each G, then room for A
    rows: Floats  # (3, most harmonics, points) room for F, and products with it


def _gram(order: int) -> Floats:
    """The mean over the sphere of each product of two monomials, listed by i and then j."""
    powers = np.array(
        [(i, j, order - i - j) for i in range(order + 1) for j in range(order + 1 - i)]
    )
    summed = powers[:, None] + powers
    means = (
        scipy.special.gamma((summed + 1) / 2).prod(axis=2)
        / scipy.special.gamma(order + 1.5)
        / (2 * np.pi)
    )
    return np.where((summed % 2 == 0).all(axis=2), means, 0.0)


def wall_of(fee: Floats, aim: Floats, orders: Sequence[int], points: int) -> Wall:
    """Fresh arrays for one thread, for shells of at most so many points."""
    most = n_coefficients(max(orders)) + _UNROLLED
    square = np.zeros((len(orders) + 1, most, most))
    for shell, order in enumerate(orders):
        square[shell, : n_coefficients(order), : n_coefficients(order)] = _gram(order)
    return Wall(fee, aim, np.array(orders, np.int64), square, np.zeros((3, most, points)))


def wall_work(points: int, harmonics: int) -> float:
    """The work that a shell at its wall adds to a step."""
    return _WORK * points * harmonics**2


def no_wall() -> Wall:
    """For the goals that have no cap on noise."""
    none = np.zeros(0)
    return Wall(none, none, np.zeros(0, np.int64), np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))


@inner
def _monomials(x: Floats, first: int, end: int, order: int, f: Floats, powers: Floats) -> None:
    """Fill F. Row 3 d + axis of `powers` becomes that coordinate to the power d."""
    for axis in range(3):
        for q in range(end - first):
            power = 1.0
            for degree in range(order + 1):
                powers[3 * degree + axis, q] = power
                power *= x[axis, first + q]
    row = 0
    for i in range(order + 1):
        for j in range(order + 1 - i):
            xs, ys, zs = powers[3 * i], powers[3 * j + 1], powers[3 * (order - i - j) + 2]
            for q in range(end - first):
                f[row, q] = xs[q] * ys[q] * zs[q]
            row += 1


@inner
def _invert(f: Floats, n: int, gram: Floats, size: int, a: Floats) -> float:
    """Fill A, by Gauss-Jordan elimination in place, and return trace(A G)."""
    for i in range(size):
        for j in range(i + 1):
            total = _RIDGE * n * gram[i, j]
            for q in range(n):
                total += f[i, q] * f[j, q]
            a[i, j] = a[j, i] = total
        for j in range(size, size + _UNROLLED):
            a[i, j] = 0.0
    pivot_row = a[-1]
    for k in range(size):
        shrink, a[k, k] = 1 / a[k, k], 1.0
        for j in range(size):
            pivot_row[j] = a[k, j] = shrink * a[k, j]
        for i in range(size):
            if i != k:
                factor, a[i, k] = a[i, k], 0.0
                for j in range(size):
                    a[i, j] -= factor * pivot_row[j]
    trace = 0.0
    for i in range(size):
        for j in range(size):
            trace += a[i, j] * gram[i, j]
    return trace


@inner
def _multiply(a: Floats, size: int, b: Floats, n: int, product: Floats) -> None:
    for i in range(size):
        row = product[i]
        for q in range(n):
            row[q] = 0.0
        for j in range(0, size, _UNROLLED):
            a0, a1, a2, a3 = a[i, j], a[i, j + 1], a[i, j + 2], a[i, j + 3]
            b0, b1, b2, b3 = b[j], b[j + 1], b[j + 2], b[j + 3]
            for q in range(n):
                row[q] += a0 * b0[q] + a1 * b1[q] + a2 * b2[q] + a3 * b3[q]


@inner
def _push(pull: Floats, powers: Floats, order: int, n: int, scale: float, force: Floats) -> None:
    """Add scale times the gradient of the polynomial whose coefficients `pull` has for a point."""
    row = 0
    for i in range(order + 1):
        for j in range(order + 1 - i):
            k = order - i - j
            xs, ys, zs = powers[3 * i], powers[3 * j + 1], powers[3 * k + 2]
            dxs, dys, dzs = powers[3 * i - 3], powers[3 * j - 2], powers[3 * k - 1]
            for q in range(n):  # a power of 0 reads some other row, and multiplies it by 0
                share = scale * pull[row, q]
                force[0, q] += share * i * dxs[q] * ys[q] * zs[q]
                force[1, q] += share * j * xs[q] * dys[q] * zs[q]
                force[2, q] += share * k * xs[q] * ys[q] * dzs[q]
            row += 1


@inner
def wall_energy(
    wall: Wall, shell: int, x: Floats, first: int, end: int, pressure: float, force: Floats
) -> tuple[float, float]:
    """The energy of a shell, whose points are columns `first` to `end`, and the work it took."""
    order, n, gram, a = wall.order[shell], end - first, wall.square[shell], wall.square[-1]
    f, spare, powers = wall.rows[0], wall.rows[1], wall.rows[2]
    size = (order + 1) * (order + 2) // 2
    _monomials(x, first, end, order, f, powers)
    trace = _invert(f, n, gram, size, a)
    excess, work = np.log(trace * n / size / wall.aim[shell]), size * size * n * _WORK
    if not excess > 0:
        return 0.0, work / 2
    _multiply(a, size, f, n, spare)
    _multiply(gram, size, spare, n, f)
    _multiply(a, size, f, n, spare)
    fee = pressure * wall.fee[shell]
    _push(spare, powers, order, n, 4 * fee * excess / trace, force[:, first:end])
    return fee * excess * excess, work
