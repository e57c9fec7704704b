"""Constraints on the spherical harmonics of each shell, as augmented Lagrangian penalties.

With Y the harmonics at a shell's n directions, one column each, two measures can be constrained:

    MOMENTS   the norm of (spectrum * mean column of Y), which the spectrum makes the powder error
              or the distance of the normal matrix from the identity;
    NOISE     the mean diagonal of A = (Y Y' / n)^-1, the noise amplification of a fit.

Each adds weight * huber(max(log(measure) - target + shift, 0)) to the energy, where the shift is
the scaled Lagrange multiplier. A rotation about an axis mixes the harmonics of each order by a
sparse generator L, so the torque on a direction is (derivative by its column of Y)' L Y, and no
derivatives of the harmonics are needed.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import unit
from dipy_sc.algorithms._harmonics import basis, n_coefficients, recurrence, supported_order
from dipy_sc.algorithms._jit import inner
from dipy_sc.base._arrays import Floats, Ints

MOMENTS, NOISE = 0, 1

_RIDGE = 1e-6  # added to the eigenvalues, so that a singular set has a finite noise
# The Huber function is linear above this, so a larger shift would add no force.
_MAX_SHIFT = 1.0
_BLOCK = 4  # rows in one pass of a product, and directions in a vector register; both are padded


class Penalties(NamedTuple):
    """The penalties' parameters and buffers. A zero weight disables a penalty.

    The arrays of shape (2, shells) have a row for each measure.
    """

    weight: Floats  # (2, shells) in radians of the objective
    target: Floats  # (2, shells) the logarithm of the value to reach
    shift: Floats  # (2, shells)
    excess: Floats  # (2, shells) log(measure) - target, as last evaluated
    size: Ints  # (2, shells) the number of harmonics
    spectrum: Floats  # (shells, harmonics)
    indices: Ints  # (harmonics, 4) of the recurrence
    factors: Floats  # (harmonics, 3) of the recurrence
    entries: Ints  # (entries, 3) the axis, row and column of each entry of L, by ascending row
    generator: Floats  # (entries,) their values
    square_buffers: Floats  # (2, harmonics, harmonics)
    row_buffers: Floats  # (3, harmonics, directions) Y, a product with it, and the torques


@cache
def _generators(order: int) -> tuple[Ints, Floats]:
    """Return the entries of L, by central differences at enough directions to determine them."""
    u, angle = unit(np.random.default_rng(0).normal(size=(2 * n_coefficients(order), 3))), 1e-6
    rotations = scipy.spatial.transform.Rotation.from_rotvec(angle * np.eye(3)).as_matrix()
    slopes = [
        (basis(u @ rotation.T, order) - basis(u @ rotation, order)) / (2 * angle)
        for rotation in rotations
    ]
    matrices = np.linalg.pinv(basis(u, order)) @ np.array(slopes)
    row, axis, column = np.nonzero(np.abs(matrices.transpose(2, 0, 1)) > 0.1)
    return np.column_stack([axis, row, column]), matrices[axis, column, row]


def penalties_of(
    weight: Floats, target: Floats, size: Ints, spectrum: Floats, directions: int
) -> Penalties:
    """Allocate penalties for one thread. `directions` is the size of the largest shell."""
    order = supported_order(int(size.max(initial=6)), 100)
    capacity = n_coefficients(order) + _BLOCK
    return Penalties(
        weight.copy(),
        target.copy(),
        np.zeros(weight.shape),
        np.zeros(weight.shape),
        size,
        spectrum,
        *recurrence(order),
        *_generators(order),
        np.zeros((2, capacity, capacity)),
        np.zeros((3, capacity, directions + _BLOCK)),
    )


@cache
def no_penalties() -> Penalties:
    """Return empty penalties, for a search without constraints."""
    none = np.zeros((2, 0))
    return penalties_of(none, none, none.astype(np.int64), none, 0)


def penalty_work(directions: Any, moments: Any, harmonics: Any) -> Any:
    """Return the measured cost of a shell's penalties in one step, in pair evaluations."""
    return 0.15 * (directions + 45) * moments + 0.07 * (directions + harmonics + 20) * harmonics**2


_work = inner(penalty_work)


@inner
def _huber(excess: float) -> float:
    excess = max(excess, 0.0)
    return excess * excess if excess < _MAX_SHIFT else _MAX_SHIFT * (2 * excess - _MAX_SHIFT)


@inner
def _penalty(penalties: Penalties, measure: int, shell: int, value: float) -> tuple[float, float]:
    """Return the penalty on a measure's value, and its derivative by the logarithm of the value."""
    penalties.excess[measure, shell] = np.log(value) - penalties.target[measure, shell]
    shifted = penalties.excess[measure, shell] + penalties.shift[measure, shell]
    weight = penalties.weight[measure, shell]
    return weight * _huber(shifted), 2 * weight * min(max(shifted, 0.0), _MAX_SHIFT)


@inner
def update_multipliers(penalties: Penalties) -> float:
    """Add to each shift the violation left by a descent. Return the change in the penalties."""
    change = 0.0
    for measure in range(2):
        for shell in range(penalties.weight.shape[1]):
            excess, before = penalties.excess[measure, shell], penalties.shift[measure, shell]
            after = penalties.shift[measure, shell] = min(max(before + excess, 0.0), _MAX_SHIFT)
            gained = _huber(excess + after) - _huber(excess + before)
            change += penalties.weight[measure, shell] * gained
    return change


@inner
def _multiply(
    left: Floats, rows: int, size: int, right: Floats, columns: int, product: Floats
) -> None:
    """product = left[:rows, :size] @ right[:size, :columns]; `left` is padded with zeros."""
    for i in range(rows):
        row = product[i]
        for q in range(columns):
            row[q] = 0.0
        for j in range(0, size, _BLOCK):
            a0, a1, a2, a3 = left[i, j], left[i, j + 1], left[i, j + 2], left[i, j + 3]
            b0, b1, b2, b3 = right[j], right[j + 1], right[j + 2], right[j + 3]
            for q in range(columns):
                row[q] += a0 * b0[q] + a1 * b1[q] + a2 * b2[q] + a3 * b3[q]
        for j in range(columns, min(columns + _BLOCK, len(row))):
            row[j] = 0.0


@inner
def _evaluate_harmonics(
    penalties: Penalties, points: Floats, first: int, n: int, padded: int, size: int
) -> None:
    """Fill Y by the recurrence, with zeros in the padding. Its row sums go to `square_buffers`."""
    values = penalties.row_buffers[0]
    quadratics = penalties.row_buffers[1]
    sums = penalties.square_buffers[1, 0]
    for q in range(n):
        x, y, z = points[0, first + q], points[1, first + q], points[2, first + q]
        quadratics[0, q], quadratics[1, q], quadratics[2, q] = 1.0, z * z, x * x - y * y
        quadratics[3, q], quadratics[4, q], quadratics[5, q] = 2 * x * y, x * z, y * z
    for q in range(padded):
        values[0, q] = q < n
    indices, factors = penalties.indices, penalties.factors
    for row in range(1, size):
        q_p, y_i = quadratics[indices[row, 0]], values[indices[row, 1]]
        q_r, y_j = quadratics[indices[row, 2]], values[indices[row, 3]]
        a, b, c, result, total = factors[row, 0], factors[row, 1], factors[row, 2], values[row], 0.0
        for q in range(padded):
            value = result[q] = (a * q_p[q] + c) * y_i[q] + b * q_r[q] * y_j[q]
            total += value
        sums[row] = total


@inner
def _moment_penalty(penalties: Penalties, shell: int, n: int, padded: int) -> float:
    """Return the penalty on the moments, and set the torques."""
    size, spectrum = penalties.size[MOMENTS, shell], penalties.spectrum[shell]
    sums, by_axis, squares = penalties.square_buffers[1, 0], penalties.square_buffers[0], 1e-30
    for row in range(1, size):
        squares += (spectrum[row] * sums[row]) ** 2
    energy, slope = _penalty(penalties, MOMENTS, shell, np.sqrt(squares) / n)
    for row in range(size + _BLOCK):
        by_axis[0, row] = by_axis[1, row] = by_axis[2, row] = 0.0
    entries, scale = penalties.entries, slope / squares
    for entry in range(len(entries)):
        axis, row, column = entries[entry, 0], entries[entry, 1], entries[entry, 2]
        if row >= size:
            break
        by_axis[axis, column] += scale * spectrum[row] ** 2 * sums[row] * penalties.generator[entry]
    _multiply(by_axis, 3, size, penalties.row_buffers[0], padded, penalties.row_buffers[2])
    return energy


@inner
def _invert_normal_matrix(values: Floats, n: int, padded: int, size: int, inverse: Floats) -> float:
    """Fill A, by Gauss-Jordan elimination in place, and return its trace."""
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for q in range(padded):
                total += values[i, q] * values[j, q]
            inverse[i, j] = inverse[j, i] = total / n + _RIDGE * (i == j)
        for j in range(size, size + _BLOCK):
            inverse[i, j] = 0.0
    pivot_row = inverse[-1]
    for k in range(size):
        inverse_pivot, inverse[k, k] = 1 / inverse[k, k], 1.0
        for j in range(size):
            pivot_row[j] = inverse[k, j] = inverse_pivot * inverse[k, j]
        for i in range(size):
            if i != k:
                factor, inverse[i, k] = inverse[i, k], 0.0
                for j in range(size):
                    inverse[i, j] -= factor * pivot_row[j]
    trace = 0.0
    for i in range(size):
        trace += inverse[i, i]
    return trace


@inner
def _noise_penalty(penalties: Penalties, shell: int, n: int, padded: int) -> float:
    """Return the penalty on noise amplification, and add to the torques.

    The derivative of the trace of A with respect to Y is -2 A A Y / n.
    """
    size = penalties.size[NOISE, shell]
    inverse = penalties.square_buffers[0]
    inverse_squared = penalties.square_buffers[1]
    values = penalties.row_buffers[0]
    product = penalties.row_buffers[1]
    torque = penalties.row_buffers[2]
    trace = _invert_normal_matrix(values, n, padded, size, inverse)
    energy, slope = _penalty(penalties, NOISE, shell, trace / size)
    if not slope > 0:
        return energy
    _multiply(inverse, size, size, inverse, size, inverse_squared)
    _multiply(inverse_squared, size, size, values, padded, product)
    entries, scale = penalties.entries, -2 * slope / (trace * n)
    for entry in range(len(entries)):
        if entries[entry, 1] >= size:
            break
        result, factor = torque[entries[entry, 0]], scale * penalties.generator[entry]
        left, right = product[entries[entry, 1]], values[entries[entry, 2]]
        for q in range(padded):
            result[q] += factor * left[q] * right[q]
    return energy


@inner
def shell_penalty(
    penalties: Penalties,
    shell: int,
    points: Floats,
    first: int,
    end: int,
    pressure: float,
    force: Floats,
) -> tuple[float, float]:
    """Return the penalty and the work for the shell in columns `first` to `end`.

    Its forces are added to `force`.
    """
    n, moments = end - first, penalties.size[MOMENTS, shell]
    harmonics = penalties.size[NOISE, shell] * (penalties.weight[NOISE, shell] > 0)
    if harmonics == 0 and penalties.weight[MOMENTS, shell] == 0:
        return 0.0, 0.0
    padded, torque = -(-n // _BLOCK) * _BLOCK, penalties.row_buffers[2]
    _evaluate_harmonics(penalties, points, first, n, padded, max(moments, harmonics))
    energy = _moment_penalty(penalties, shell, n, padded)
    if harmonics:
        energy += _noise_penalty(penalties, shell, n, padded)
    for q in range(n):  # the force is the direction's cross product with its torque
        x, y, z = points[0, first + q], points[1, first + q], points[2, first + q]
        force[0, first + q] += pressure * (y * torque[2, q] - z * torque[1, q])
        force[1, first + q] += pressure * (z * torque[0, q] - x * torque[2, q])
        force[2, first + q] += pressure * (x * torque[1, q] - y * torque[0, q])
    return pressure * energy, _work(n, moments, harmonics)
