"""Pairing the directions of two tables, up to one orthogonal matrix and each vector's sign."""

import itertools

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import angle_to_chord, both_ends
from dipy_sc.base._arrays import Bools, Floats, Ints

# The 48 matrices that swap and negate axes, the identity first.
AXIS_CHANGES = np.array(
    [
        np.eye(3)[list(order)] * signs
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    ]
)
_ANCHORS = 6  # pairs of directions from which a fit starts, in case some of them are wrong
_WINDOW = 8  # consecutive directions, whose angles identify a place in a table
_LEAST_SHARE = 0.6  # of the directions; fewer than that agree by chance


def _procrustes(u: Floats, v: Floats) -> Floats:
    """The orthogonal matrix T for which u T' is nearest to v; there may be leading axes."""
    left, _, right = np.linalg.svd(v.swapaxes(-1, -2) @ u)
    return left @ right


def agree(u: Floats, v: Floats, transform: Floats, tolerance: float) -> Bools:
    """Whether each transformed u lies within an angle, in radians, of its v or of -v."""
    return np.abs(((u @ transform.T) * v).sum(axis=-1)) >= np.cos(tolerance)


def fit_transform(u: Floats, v: Floats, tolerance: float) -> Floats:
    """The orthogonal matrix that takes most directions of u to those of v in the same order.

    Two directions and their normal determine it, for each choice of their signs. The best such
    start is refined on the directions that agree. Most vectors then keep their sign.
    """
    if not len(u):
        return np.eye(3)
    first = np.linspace(0, len(u) - 1, _ANCHORS).astype(int)
    pairs = np.column_stack([first, np.abs(u[first] @ u.T).argmin(axis=1)])
    signs = np.array(list(itertools.product((1, -1), repeat=2)))[:, None, :, None]
    a, b = (
        np.concatenate([x, np.cross(x[..., :1, :], x[..., 1:, :])], -2)
        for x in (u[pairs], signs * v[pairs])
    )
    starts = np.concatenate([np.eye(3)[None], _procrustes(a, b).reshape(-1, 3, 3)])
    cosines = np.abs(((u @ starts.swapaxes(1, 2)) * v).sum(axis=2))
    transform = starts[np.maximum(cosines, np.cos(2 * tolerance)).mean(axis=1).round(9).argmax()]
    for reach in (3 * tolerance, tolerance):
        dots = ((u @ transform.T) * v).sum(axis=1)
        weights = np.sign(dots) * (np.abs(dots) >= np.cos(min(reach, np.pi / 2)))
        # The last matrix counts a little, which decides the fit if the directions are in a plane.
        targets = np.vstack([weights[:, None] * v, 1e-9 * transform.T])
        transform = _procrustes(np.vstack([u, np.eye(3)]), targets)
    clear = abs(weights.mean()) > 0.3
    return transform * (-1 if (weights.mean() if clear else np.trace(transform)) < 0 else 1)


def _window_fits(u: Floats, v: Floats, tolerance: float) -> list[Floats]:
    """Fit a few stretches of v, each to the stretch of u whose angles are most like its own."""
    size = min(_WINDOW, len(u), len(v))
    stretches = np.lib.stride_tricks.sliding_window_view(u, size, axis=0).swapaxes(1, 2)
    angles, fits = np.abs(stretches @ stretches.swapaxes(1, 2)), []
    for start in np.linspace(0, len(v) - size, _ANCHORS).astype(int):
        own = v[start : start + size]
        misfit = np.abs(angles - np.abs(own @ own.T)).sum(axis=(1, 2))
        fits.append(fit_transform(stretches[misfit.argmin()], own, tolerance))
    return fits


def pair_directions(u: Floats, v: Floats, b: Floats, c: Floats, tolerance: float) -> Ints:
    """For each direction of u, the one of v that it became, or -1. `b` and `c` are their b-values.

    Directions are paired in order where they agree. Otherwise each of v takes the next free one of
    u that agrees with it, at a like b-value if there is one.
    """
    paired, n = np.full(len(u), -1), min(len(u), len(v))
    transform = fit_transform(u[:n], v[:n], tolerance)
    in_place = np.flatnonzero(agree(u[:n], v[:n], transform, tolerance))
    if len(in_place) == n or (len(u) == len(v) and len(in_place) >= _LEAST_SHARE * n):
        paired[in_place] = in_place
    else:
        tree, reach = scipy.spatial.KDTree(both_ends(u, True)), angle_to_chord(tolerance)
        guesses = [*_window_fits(u, v, tolerance), *AXIS_CHANGES]
        transform = max(guesses, key=lambda guess: np.sum(tree.query(v @ guess)[0] <= reach))
        for _ in range(2):  # a fit to a few directions may be some degrees off
            nearest = tree.query(v @ transform)[1] % len(u)
            transform = fit_transform(u[nearest], v, tolerance)
    last = -1
    for j in np.setdiff1d(np.arange(len(v)), paired):
        free = np.flatnonzero((paired < 0) & agree(u, v[j], transform, tolerance))
        if len(free):
            last = free[np.lexsort((free <= last, np.abs(b[free] - c[j]) > 0.1 * c[j]))[0]]
            paired[last] = j
    return paired if np.sum(paired >= 0) >= _LEAST_SHARE * n else np.full(len(u), -1)


def rotation_degrees(transform: Floats) -> float:
    """The angle of a rotation. For axes, a reflection is the same as its negative."""
    trace = np.trace(transform) * np.linalg.det(transform)
    return float(np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1))))
