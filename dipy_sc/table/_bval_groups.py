"""Grouping b-values that are equal apart from jitter."""

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.table._table import Table

# Scanners report b within a few percent of the nominal value, and at low b round it to 5 or 10.
_JITTER = 0.05
_LOW_B_JITTER, _MAX_LOW_B_JITTER = 0.1, 15
# Effective b-values, such as Bruker's, scatter more within a shell. The first two limits are
# fractions of b, and the third is a multiple of the scatter.
_MAX_SPAN, _MIN_GAP, _MAX_GAP_TO_SCATTER = 0.3, 0.15, 1.5


def _jitter(bvals: Floats | float) -> Floats:
    return np.maximum(_JITTER * bvals, np.minimum(_LOW_B_JITTER * bvals, _MAX_LOW_B_JITTER))


def same_shell(a: float, b: float) -> bool:
    """Return whether two b-values are close enough to belong to one shell."""
    return bool(abs(a - b) <= _jitter(max(a, b)))


def _merge_scattered(groups: list[Ints], bvals: Floats) -> list[Ints]:
    """Merge adjacent groups whose internal scatter is comparable to the gap between them."""
    groups, k = list(groups), 1
    while k < len(groups):
        below, above = bvals[groups[k - 1]], bvals[groups[k]]
        scatter = max(np.ptp(below), np.ptp(above))
        close = above[0] - below[-1] <= min(_MAX_GAP_TO_SCATTER * scatter, 2 * _jitter(above[0]))
        if close and above[-1] - below[0] <= _MAX_SPAN * above[-1]:
            groups[k - 1 : k + 1] = [np.concatenate(groups[k - 1 : k + 1])]
            k = max(k - 1, 1)
        else:
            k += 1
    return groups


def _refuse_grid(groups: list[Ints], bvals: Floats) -> None:
    """Raise if a group spans a large range of b and is not well separated from its neighbours."""
    lows, highs = (bvals[[group[end] for group in groups]] for end in (0, -1))
    gaps = np.concatenate([[np.inf], lows[1:] - highs[:-1], [np.inf]])
    for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
        isolated = high - low <= _MAX_SPAN * high and gaps[k : k + 2].min() > _MIN_GAP * low
        if high - low > 2 * _jitter(high) and not isolated:
            raise SchemeError(
                f"the table is not shelled: its b-values run from {low:g} to {high:g} without a "
                f"clear gap, as on a Cartesian grid; {opt('tolerance', '50')} treats close "
                "b-values as shells all the same"
            )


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
    if tolerance is None:
        groups = _merge_scattered(groups, table.bvals)
        _refuse_grid(groups, table.bvals)
    return groups
