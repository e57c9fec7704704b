"""The rule that groups b-values into shells. Each step looks only at neighbouring groups.

1. Neighbouring b-values that differ by no more than jitter form a group.
2. Neighbouring groups are merged if they are parts of one shell whose b-values scatter widely.
3. A group is divided again if it consists of exact b-values that were meant to differ.

A group is an array of rows of `bvals` and of the unit vectors `u`, by ascending b.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from dipy_sc.algorithms._geometry import SAME_DIRECTION, count_distinct
from dipy_sc.base._arrays import Bools, Floats, Ints

# Scanners report b within a few percent of its nominal value.
JITTER = 0.05
# At low b they round it to 5 or 10 s/mm2, so a larger fraction is allowed, up to this difference.
_LOW_B_JITTER, _MAX_LOW_B_JITTER = 0.1, 15
# A shell without jitter spans at most this fraction of b, which is the rounding in a text file.
_EXACT = 0.025
# Effective b-values, such as Bruker's, span up to this fraction of b within one shell.
_MAX_SPAN = 0.3
# A gap within such a shell is at most this many times the range of the b-values on one side of it.
_MAX_GAP_TO_RANGE = 1.5
# Jitter lies on both sides of the nominal b, so that a shell spans up to twice the jitter.
_BOTH_SIDES = 2
# A group is a whole shell if it has this many volumes, and spans this many times the jitter.
_FULL_SIZE, _FULL_SPAN = 12, 1.6
# Imaging gradients add up to this many s/mm2, depending on the direction, and so divide a low shell
# in two. Its halves are this many times closer to each other than to any other b-value.
_MAX_CROSS_TERM, _CLEARANCE = 40, 5
# A widely scattered shell is distinct from the next if the gap is over this fraction of b, or over
# this many times its own largest step in b.
_MIN_GAP, _GAP_TO_STEP = 0.15, 2
# A tensor needs six directions, so few protocols have smaller shells. IVIM's have three.
USUAL_SIZE, _LEAST_SIZE = 6, 3
# Protocols with more shells than this are rare, unless they repeat the same few directions.
_MANY_GROUPS = 8
# A table has "a b-value for each volume" from this many groups, if they are this small on average.
_MANY_SINGLE_GROUPS, _SINGLE_SIZE = 12, 1.5
_MOST_COMPARED = 200  # directions of one group, which bounds the memory
# A shell's nominal b may lie this fraction outside its b-values, as 1000 does for 990 and 995.
_NOMINAL_MARGIN = 0.012
_ROUNDING = 1e-9


def _jitter(bvals: Floats | float) -> Floats:
    return np.maximum(JITTER * bvals, np.minimum(_LOW_B_JITTER * bvals, _MAX_LOW_B_JITTER))


def same_bval(a: Any, b: Any) -> Any:
    """Return whether two b-values, or two arrays of them, differ by no more than jitter."""
    return np.abs(a - b) <= _jitter(np.maximum(a, b))


def nominal_bval(bvals: Floats) -> float:
    """Return the roundest number near a shell's median that its b-values scatter around."""
    median = float(np.median(bvals))
    low, high = (1 - _NOMINAL_MARGIN) * bvals.min(), (1 + _NOMINAL_MARGIN) * bvals.max()
    for step in (1000, 500, 100) + ((50, 10, 5, 1) if np.ptp(bvals) else ()):
        near = step * round(median / step)
        if low <= near <= high and same_bval(near, median):
            return near
    return median


def split_at_gaps(rows: Ints, bvals: Floats, tolerance: float | None) -> list[Ints]:
    """Sort rows by b, and split them at each step over the tolerance, or else over the jitter."""
    rows = rows[np.argsort(bvals[rows], kind="stable")]
    upper = bvals[rows[1:]]
    allowed = (_jitter(upper) if tolerance is None else tolerance) + _ROUNDING * upper
    return np.split(rows, 1 + np.flatnonzero(np.diff(bvals[rows]) > allowed))


def _share_a_direction(u: Floats, below: Ints, above: Ints) -> bool:
    return bool(np.abs(u[below[:_MOST_COMPARED]] @ u[above].T).max() >= np.cos(SAME_DIRECTION))


def _are_one_scattered_shell(below: Ints, above: Ints, bvals: Floats, u: Floats) -> bool:
    """Return whether the gap between two groups is like the scatter of their own b-values."""
    low, high = both = bvals[below], bvals[above]
    gap, ranges = high[0] - low[-1], [np.ptp(each) for each in both]
    if gap > _BOTH_SIDES * _jitter(high[0]) or high[-1] - low[0] > _MAX_SPAN * high[-1]:
        return False
    if all(np.ptp(b) > _FULL_SPAN * _jitter(b[-1]) and len(b) >= _FULL_SIZE for b in both):
        return False
    if gap <= _MAX_GAP_TO_RANGE * max(ranges):
        return True
    # A few volumes of a scattered shell, as in a subset, leave gaps by chance.
    few = max(len(below), len(above)) < USUAL_SIZE
    return few and any(ranges) and not _share_a_direction(u, below, above)


def _merge_scattered(groups: list[Ints], bvals: Floats, u: Floats) -> list[Ints]:
    merged: list[Ints] = []
    for group in groups:
        while merged and _are_one_scattered_shell(merged[-1], group, bvals, u):
            group = np.concatenate([merged.pop(), group])
        merged.append(group)
    return merged


def _ends(groups: list[Ints], bvals: Floats) -> tuple[Floats, Floats]:
    return bvals[[group[0] for group in groups]], bvals[[group[-1] for group in groups]]


def _merge_halves(groups: list[Ints], bvals: Floats, u: Floats) -> list[Ints]:
    """Merge the halves into which imaging gradients have divided a low shell.

    They share no direction, unlike the close b-values of IVIM.
    """
    lows, highs = _ends(groups, bvals)
    gaps, groups = np.concatenate([lows[:1], lows[1:] - highs[:-1], [np.inf]]), list(groups)
    for k in range(len(groups) - 1, 0, -1):
        close = gaps[k] <= min(_MAX_CROSS_TERM, _LOW_B_JITTER * lows[k])
        clear = min(gaps[k - 1], gaps[k + 1]) >= _CLEARANCE * gaps[k]
        if close and clear and not _share_a_direction(u, groups[k - 1], groups[k]):
            groups[k - 1 : k + 1] = [np.concatenate(groups[k - 1 : k + 1])]
    return groups


def _wide_and_unclear(groups: list[Ints], bvals: Floats) -> tuple[Bools, Bools]:
    """Return which groups are wider than jitter explains, and which of those are no shells."""
    (lows, highs), sizes = _ends(groups, bvals), np.array(list(map(len, groups)))
    wide = highs - lows > _BOTH_SIDES * _jitter(highs)
    if not wide.any():
        return wide, wide
    gaps = np.concatenate([[np.inf], lows[1:] - highs[:-1], [np.inf]])
    steps = np.array([np.diff(bvals[group]).max(initial=0) for group in groups])
    least = np.fmin(_MIN_GAP * lows, np.where(sizes >= USUAL_SIZE, _GAP_TO_STEP * steps, np.inf))
    clear = (highs - lows <= _MAX_SPAN * highs) & (np.fmin(gaps[:-1], gaps[1:]) > least)
    return wide, wide & ~clear


def _exact_shells(group: Ints, is_unclear: bool, bvals: Floats, u: Floats) -> list[Ints]:
    """Divide a group into exact b-values, if it is no shell or repeats a direction at another b."""
    parts = np.split(group, 1 + np.flatnonzero(np.diff(bvals[group]) > _EXACT * bvals[group[1:]]))
    if len(parts) == 1 or any(
        len(part) < _LEAST_SIZE or np.ptp(bvals[part]) > _EXACT * bvals[part[0]] for part in parts
    ):
        return [group]
    repeated = any(
        bvals[below[-1]] < (1 - JITTER - _ROUNDING) * bvals[above[0]]
        and _share_a_direction(u, below, above)
        for below, above in pairwise(parts)
    )
    return parts if repeated or is_unclear else [group]


def _are_shells(groups: list[Ints], bvals: Floats, u: Floats) -> bool:
    (wide, unclear), sizes = _wide_and_unclear(groups, bvals), list(map(len, groups))
    # Among many small groups, a wide one is the dense end of a sparse sample of q-space.
    many_small = len(groups) >= _MANY_GROUPS and np.median(sizes) < USUAL_SIZE
    if unclear.any() or (wide.any() and many_small):
        return False
    if len(groups) < _MANY_SINGLE_GROUPS or np.mean(sizes) >= _SINGLE_SIZE:
        return True
    return 2 * count_distinct(u[np.concatenate(groups)], SAME_DIRECTION) <= sum(sizes)


def group_by_bval(rows: Ints, bvals: Floats, u: Floats) -> list[Ints] | None:
    """Return the rows of each shell by ascending b, or None if the b-values have no clear gaps."""
    groups = _merge_scattered(split_at_gaps(rows, bvals, None), bvals, u)
    groups = _merge_halves(groups, bvals, u)
    unclear = _wide_and_unclear(groups, bvals)[1]
    groups = [
        shell
        for group, is_unclear in zip(groups, unclear, strict=True)
        for shell in _exact_shells(group, is_unclear, bvals, u)
    ]
    return groups if _are_shells(groups, bvals, u) else None
