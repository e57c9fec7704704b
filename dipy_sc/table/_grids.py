"""Recognising a Cartesian grid in q-space, full or sparse, in any orientation."""

import numpy as np

from dipy_sc.algorithms._geometry import count_distinct
from dipy_sc.base._arrays import Floats
from dipy_sc.table._bval_groups import JITTER

# The smallest grid in use has these many radii and directions. Fewer could be shells by design.
LEAST_RADII, _LEAST_DIRECTIONS = 5, 13
_LEAST_GAPS = 3  # in b, of over the jitter; the scatter within a few shells is not tested
_EXAMINED, _POINTS = 200, 40  # the volumes of lowest b, and of those the distinct points tested
_SAME_POINT, _RADIUS_STEP = 0.1, 0.03  # as shares of |q| and of b
_PARALLEL = np.radians(5)
_MOST_STEPS = 100  # of the unit b, up to the highest b that is tested
_LEAST_SCORE, _STANDARD_ERRORS = 0.3, 6


def is_grid(bvals: Floats, u: Floats) -> bool:
    """Return whether the points q = sqrt(b) u lie on a cubic lattice.

    In the lattice's unit, the dot product d of any two points is a whole number, however the
    lattice is rotated. The mean of cos(2 pi d) is then near 1, and otherwise near 0. Perpendicular
    pairs say nothing, and parallel ones must pass on their own, since shells that share their
    directions have many. The points of lowest b are tested, because jitter moves them least.
    """
    order = np.argsort(bvals, kind="stable")
    if np.sum(np.diff(bvals[order]) > JITTER * bvals[order[1:]]) < _LEAST_GAPS:
        return False
    bvals, u = bvals[order[:_EXAMINED]], u[order[:_EXAMINED]]
    products = np.sqrt(np.outer(bvals, bvals)) * (u @ u.T)
    repeats = bvals[:, None] + bvals - 2 * np.abs(products) < _SAME_POINT**2 * bvals
    tested = np.flatnonzero(~np.tril(repeats, -1).any(axis=1) & u.any(axis=1))[:_POINTS]
    n_radii = 1 + np.sum(np.diff(bvals[tested]) > _RADIUS_STEP * bvals[tested[1:]])
    if n_radii < LEAST_RADII or count_distinct(u[tested], _PARALLEL) < _LEAST_DIRECTIONS:
        return False
    first, second = tested[np.array(np.triu_indices(len(tested), 1))]
    parallel = np.abs((u[first] * u[second]).sum(axis=1)) > np.cos(_PARALLEL)
    radii = np.round(bvals[tested] / bvals[tested[-1]] * np.arange(5, _MOST_STEPS)[:, None])
    per_unit = (radii**2).sum(axis=1) / (radii @ bvals[tested])  # by least squares
    dots = np.outer(per_unit, products[first, second])
    cosines, oblique = np.cos(2 * np.pi * dots), (np.abs(dots) > 0.5) & ~parallel
    count = np.maximum(oblique.sum(axis=1), 1)
    least = np.maximum(_LEAST_SCORE, _STANDARD_ERRORS / np.sqrt(2 * count))
    found = ((cosines * oblique).sum(axis=1) > least * count) & (2 * count >= len(first))
    return bool((found & ((cosines[:, parallel] - _LEAST_SCORE).sum(axis=1) > -1)).any())
