"""Angles, bounds and energies of unit vectors. Angles here are in radians."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy

from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.base._messages import SchemeError

# Added to every squared chord in an energy. A repeated direction then costs as much as a pair
# 0.06 degrees apart: far more than any real pair, but finite, so that ties can still be broken.
SOFTENING = 1e-6
SAME_DIRECTION = np.radians(0.5)  # a closer direction is a repeat, rounded or slightly rotated
# A set whose mean vector is longer than this lies on half of the sphere. The length is 0.5 for a
# uniform half sphere, and 0 for a whole one.
HALF_SPHERE = 0.38

_BLOCK_CELLS = 2_000_000  # bounds the memory of sums over all pairs


def unit(vectors: Floats) -> Floats:
    """The rows scaled to length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def as_directions(value: Any, name: str) -> Floats:
    """A user's (n, 3) array as new unit vectors."""
    try:
        vectors = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise SchemeError(f"{name} must be an array of numbers with shape (n, 3)") from None
    if vectors.ndim != 2 or vectors.shape[1] != 3 or not len(vectors):
        raise SchemeError(f"{name} must have shape (n, 3), not {vectors.shape}")
    lengths = np.linalg.norm(vectors, axis=1)
    bad = np.flatnonzero(~np.isfinite(lengths) | (lengths == 0))
    if len(bad):
        raise SchemeError(f"row {bad[0]} of {name} is {vectors[bad[0]]}, which is not a direction")
    return unit(vectors)


def chord_to_angle(chord: Any) -> Any:
    """The angle between two unit vectors that lie `chord` apart."""
    return 2 * np.arcsin(np.minimum(chord / 2, 1))


def angle_to_chord(angle: Any) -> Any:
    """The distance between two unit vectors that lie `angle` apart."""
    return 2 * np.sin(angle / 2)


def max_angle(antipodal: bool) -> float:
    """The largest angle that two directions can make."""
    return np.pi / 2 if antipodal else np.pi


def cosines(a: Floats, b: Floats, antipodal: bool) -> Floats:
    """The cosine between every row of `a` and every row of `b`."""
    dots = np.clip(a @ b.T, -1, 1)
    return np.abs(dots) if antipodal else dots


def both_ends(u: Floats, antipodal: bool) -> Floats:
    """The points on the sphere that the directions occupy; row i + n is the opposite of row i."""
    return np.vstack([u, -u]) if antipodal else u


def separation(u: Floats, antipodal: bool = True, among: Bools | None = None) -> float:
    """Return the minimum angle between two directions, or `max_angle` for fewer than two.

    With the mask `among`, only the pairs that include one of those directions count.
    """
    if len(u) < 2:
        return max_angle(antipodal)
    tree = scipy.spatial.KDTree(both_ends(u, antipodal))
    chords, _ = tree.query(u if among is None else u[among], k=2)
    return float(chord_to_angle(chords[:, 1].min()))


def tangents(u: Floats) -> Floats:
    """(n, 2, 3) two unit vectors at right angles to each direction, and to each other."""
    east = unit(np.cross(u, np.eye(3)[np.abs(u).argmin(axis=1)]))
    return np.stack([east, np.cross(u, east)], axis=1)


def fibonacci_axes(count: int) -> Floats:
    """Well separated axes, on a Fibonacci spiral over the upper half sphere."""
    k = np.arange(count) + 0.5
    ring, azimuth = np.sqrt(1 - (k / count) ** 2), k * np.pi * (3 - np.sqrt(5))
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), k / count])


def close_pairs(u: Floats, angle: float, antipodal: bool) -> tuple[Ints, Ints, Floats]:
    """All i < j, with the sign, for which u[i] lies within `angle` of sign * u[j]."""
    max_chord = angle_to_chord(min(angle, np.pi)) + 1e-12
    pairs = scipy.spatial.KDTree(both_ends(u, antipodal)).query_pairs(
        max_chord, output_type="ndarray"
    )
    i, j = pairs[pairs[:, 0] < pairs[:, 1] % len(u)].T
    order = np.lexsort((j, i))
    return i[order], j[order] % len(u), np.where(j[order] < len(u), 1.0, -1.0)


@cache
def separation_bound(n: int, antipodal: bool = True) -> float:
    """An upper bound on the separation of n directions (Fejes Toth, 1949).

    For m points on the sphere, chord^2 <= 4 - csc^2(pi m / (6 (m - 2))). An axis is two points.
    """
    points = 2 * n if antipodal else n
    if points < 3:
        return max_angle(antipodal)
    chord = np.sqrt(4 - np.sin(np.pi * points / (6 * (points - 2))) ** -2)
    return min(float(chord_to_angle(chord)), max_angle(antipodal))


def largest_gap(u: Floats, antipodal: bool = True) -> float:
    """The radius of the largest cap that holds no direction."""
    points = both_ends(u, antipodal)
    if len(points) > 3 and np.linalg.matrix_rank(points - points[0], tol=1e-6) == 3:
        nearest_face = -scipy.spatial.ConvexHull(points).equations[:, 3].max()
        if nearest_face > 0:
            return float(np.arccos(min(nearest_face, 1)))
    # A centre outside the points' hull leaves more than half the sphere empty. Non-negative least
    # squares finds the hull's nearest point, up to scale.
    shares = scipy.optimize.nnls(
        np.vstack([points.T, np.ones(len(points))]), np.array([0.0, 0, 0, 1])
    )[0]
    distance = np.linalg.norm(shares @ points) / shares.sum()
    return float(np.pi / 2 + np.arcsin(min(distance, 1)))


def count_distinct(u: Floats, angle: float, antipodal: bool = True) -> int:
    """How many directions have no earlier one within `angle`."""
    distinct = np.unique(u.round(9), axis=0)
    return len(distinct) - len(np.unique(close_pairs(distinct, angle, antipodal)[1]))


def _earlier_dots(u: Floats) -> Iterator[tuple[Floats, Bools]]:
    """Blocks of rows of u u^T, each with the mask of the columns that come before the row."""
    rows = max(1, _BLOCK_CELLS // max(len(u), 1))
    for start in range(0, len(u), rows):
        stop = min(start + rows, len(u))
        earlier = np.arange(stop) < np.arange(start, stop)[:, None]
        yield np.clip(u[start:stop] @ u[:stop].T, -1, 1), earlier


def energy(u: Floats, antipodal: bool = True) -> float:
    """Coulomb energy: the sum over pairs of 1 / |u - v|, plus 1 / |u + v| if antipodal."""
    total = 0.0
    for dots, earlier in _earlier_dots(u):
        for sign in (1, -1) if antipodal else (1,):
            total += np.sum((2 + SOFTENING - 2 * sign * dots[earlier]) ** -0.5)
    return float(total)


def prefix_separations(u: Floats, antipodal: bool = True) -> Floats:
    """The separation of the first 2, 3, ... n directions."""
    nearest = [
        np.where(earlier, np.abs(dots) if antipodal else dots, -1).max(axis=1)
        for dots, earlier in _earlier_dots(u)
    ]
    return np.arccos(np.maximum.accumulate(np.concatenate([np.empty(0), *nearest]))[1:])


def prefix_bounds(n: int, antipodal: bool = True) -> Floats:
    """The bound on the separation of 2, 3, ... n directions."""
    return np.array([separation_bound(k, antipodal) for k in range(2, n + 1)])


def prefix_uniformity(u: Floats, antipodal: bool = True) -> Floats:
    """Return separation / bound for the first 2, 3, ... n directions: the order score's terms."""
    return prefix_separations(u, antipodal) / prefix_bounds(len(u), antipodal)
