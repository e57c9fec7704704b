"""Grouping b-values that are equal apart from jitter."""

from dataclasses import replace

import numpy as np

from dipy_sc.algorithms._geometry import SAME_DIRECTION, count_distinct
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.table._grids import is_grid
from dipy_sc.table._table import Table

# Scanners report b within a few percent of the nominal value, and at low b round it to 5 or 10.
_JITTER = 0.05
_LOW_B_JITTER, _MAX_LOW_B_JITTER = 0.1, 15
# Effective b-values, such as Bruker's, scatter more within a shell. The first two limits are
# fractions of b, and the third is a multiple of the scatter.
_MAX_SPAN, _MIN_GAP, _MAX_GAP_TO_SCATTER = 0.3, 0.15, 1.5
# Two low b-values may be one shell if they are at most this many s/mm2 apart, and if every other
# b-value is at least this many times further away.
_MAX_PAIR_GAP, _PAIR_CLEARANCE = 40, 5
_MANY_GROUPS = 8
# A shell with scattered b-values is distinct from the next one if the gap between them is over this
# many times the largest difference between consecutive b-values within the shell.
_GAP_TO_STEP = 2
_EXACT = 0.025  # the largest range of b, as a fraction of b, in a shell without jitter


class NotShelledError(SchemeError):
    """The table has no shells, and the job needs them."""


def _jitter(bvals: Floats | float) -> Floats:
    return np.maximum(_JITTER * bvals, np.minimum(_LOW_B_JITTER * bvals, _MAX_LOW_B_JITTER))


def same_shell(a: float, b: float) -> bool:
    """Return whether two b-values are close enough to belong to one shell."""
    return bool(abs(a - b) <= _jitter(max(a, b)))


def _nominal(bvals: Floats) -> float:
    """Return the roundest number near a shell's median that its b-values scatter around."""
    median = float(np.median(bvals))
    for step in (1000, 500, 100) + ((50, 10, 5, 1) if np.ptp(bvals) else ()):
        near = step * round(median / step)
        if 0.988 * bvals.min() <= near <= 1.012 * bvals.max() and same_shell(near, median):
            return near
    return median


def with_nominal_bvals(table: Table, tolerance: float | None) -> Table:
    """Return the table with each shell's nominal b-value, and with b = 0 for the b0s."""
    bvals = np.where(table.b0s, 0.0, table.bvals)
    for group in group_by_bval(table, tolerance):
        bvals[group] = _nominal(table.bvals[group])
    factor = bvals / np.where(table.bvals, table.bvals, 1)
    return replace(
        table,
        bvals=bvals,
        btens=None if table.btens is None else table.btens * factor[:, None, None],
        strength=None if table.strength is None else table.strength * np.sqrt(factor),
    )


def _merge_scattered(groups: list[Ints], bvals: Floats) -> list[Ints]:
    """Merge adjacent groups whose internal scatter is comparable to the gap between them.

    Two that are each as wide and as well filled as a whole shell stay apart.
    """
    groups, k = list(groups), 1
    while k < len(groups):
        below, above = bvals[groups[k - 1]], bvals[groups[k]]
        scatter = max(np.ptp(below), np.ptp(above))
        close = above[0] - below[-1] <= min(_MAX_GAP_TO_SCATTER * scatter, 2 * _jitter(above[0]))
        both_wide = all(np.ptp(b) > 1.6 * _jitter(b[-1]) and len(b) >= 12 for b in (below, above))
        if close and not both_wide and above[-1] - below[0] <= _MAX_SPAN * above[-1]:
            groups[k - 1 : k + 1] = [np.concatenate(groups[k - 1 : k + 1])]
            k = max(k - 1, 1)
        else:
            k += 1
    return groups


def _merge_close_pairs(groups: list[Ints], table: Table) -> list[Ints]:
    """Merge two groups at low b that stand far from the others, and share no direction.

    Imaging gradients add a b that depends on the direction. IVIM has close b-values by design, and
    repeats its directions at each.
    """
    lows, highs = (table.bvals[[group[end] for group in groups]] for end in (0, -1))
    gaps, groups = np.concatenate([lows[:1], lows[1:] - highs[:-1], [np.inf]]), list(groups)
    for k in range(len(groups) - 1, 0, -1) if len(groups) > 2 else ():
        close = gaps[k] <= min(_MAX_PAIR_GAP, _MIN_GAP * lows[k])
        clear = min(gaps[k - 1], gaps[k + 1]) >= _PAIR_CLEARANCE * gaps[k]
        if close and clear and not _share_a_direction(table, groups[k - 1], groups[k]):
            groups[k - 1 : k + 1] = [np.concatenate(groups[k - 1 : k + 1])]
    return groups


def _share_a_direction(table: Table, below: Ints, above: Ints) -> bool:
    return bool(np.abs(table.unit[below] @ table.unit[above].T).max() >= np.cos(SAME_DIRECTION))


def _exact_shells(groups: list[Ints], table: Table) -> list[Ints] | None:
    """Return shells that lie closer than jitter would explain, but have almost none themselves.

    They replace groups that are no shells, or that have one direction at clearly different b.
    """
    volumes = np.concatenate(groups)
    bvals = table.bvals[volumes]
    starts = 1 + np.flatnonzero(np.diff(bvals) > _EXACT * bvals[1:])
    if len(starts) < len(groups):
        return None
    exact = np.split(volumes, starts)
    if any(len(b) < 3 or np.ptp(b) > _EXACT * b[0] for b in np.split(bvals, starts)):
        return None
    merged = ~np.isin(volumes[starts], [group[0] for group in groups])
    apart = np.flatnonzero(merged & (bvals[starts - 1] < (1 - 1.01 * _JITTER) * bvals[starts]))
    repeated = any(_share_a_direction(table, exact[k], exact[k + 1]) for k in apart)
    return exact if repeated or _why_not_shelled(groups, table) else None


def _why_not_shelled(groups: list[Ints], table: Table) -> str | None:
    """Say why groups that are not on a grid are no shells either, or return None if they are."""
    volumes, sizes = np.concatenate(groups), np.array(list(map(len, groups)))
    lows, highs = (table.bvals[[group[end] for group in groups]] for end in (0, -1))
    gaps = np.concatenate([[np.inf], lows[1:] - highs[:-1], [np.inf]])
    wide = highs - lows > 2 * _jitter(highs)
    if wide.any():
        steps = np.array([np.diff(table.bvals[group]).max(initial=0) for group in groups])
        least = np.fmin(_MIN_GAP * lows, np.where(sizes >= 6, _GAP_TO_STEP * steps, np.inf))
        clear = (highs - lows <= _MAX_SPAN * highs) & (np.fmin(gaps[:-1], gaps[1:]) > least)
        # Among many small groups, a wide one is the dense end of a sparse sample, and no shell.
        if (wide & ~clear).any() or (len(groups) >= _MANY_GROUPS and np.median(sizes) < 6):
            return "its b-values have no clear gaps"
    alone = len(groups) >= 1.5 * _MANY_GROUPS and 3 * len(groups) > 2 * len(volumes)
    u = np.nan_to_num(table.unit[volumes]) if alone else np.zeros((0, 3))
    if alone and 2 * count_distinct(u, SAME_DIRECTION) > len(volumes):
        return "most of its volumes have a b-value of their own"
    return None


def group_by_bval(table: Table, tolerance: float | None) -> list[Ints]:
    """Return the weighted volumes at each nominal b-value, in ascending order.

    Without a tolerance, a table that is not shelled, such as a Cartesian grid, is an error.
    """
    volumes = np.flatnonzero(~table.b0s & ~table.traces)
    volumes = volumes[np.argsort(table.bvals[volumes], kind="stable")]
    bvals = table.bvals[volumes]
    allowed = _jitter(bvals[1:]) if tolerance is None else tolerance
    boundaries = 1 + np.flatnonzero(np.diff(bvals) > allowed + 1e-9 * bvals[1:])
    groups = np.split(volumes, boundaries) if len(volumes) else []
    if tolerance is not None or not groups:
        return groups
    several = np.sum(np.diff(bvals) > _JITTER * bvals[1:]) > 2
    if several and is_grid(bvals, np.nan_to_num(table.unit[volumes])):
        reason: str | None = "its volumes lie on a Cartesian grid"
    else:
        groups = _merge_close_pairs(_merge_scattered(groups, table.bvals), table)
        groups = _exact_shells(groups, table) or groups
        reason = _why_not_shelled(groups, table)
    if reason:
        raise NotShelledError(
            f"the table is not shelled: from b={bvals[0]:g} to {bvals[-1]:g}, {reason}, but this "
            "job needs shells; assess, subsample, split and study also work without them; if the "
            "table does have shells, give the largest step in b within a shell as "
            f"{opt('tolerance')}"
        )
    return groups
