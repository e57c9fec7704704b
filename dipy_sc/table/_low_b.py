"""Heuristics for low b-values: b0s above the b0 threshold, and shells below it."""

import math

import numpy as np

from dipy_sc.algorithms._geometry import count_distinct
from dipy_sc.base._arrays import Bools
from dipy_sc.base._messages import opt
from dipy_sc.table._table import Table

# Imaging gradients give a b0 a non-zero b-value: up to 15 on clinical scanners, and more with
# stronger gradients.
_USUAL_B0, _HIGHEST_B0 = 15, 200
_FAR_BELOW, _VERY_FAR_BELOW = 0.25, 0.05  # as a fraction of the next b-value
_DUPLICATE_ANGLE = np.radians(1)
_TRACE_DIRECTIONS = 3  # the fewest directions that measure anything but one axis


def _count_directions(table: Table, volumes: Bools) -> int:
    u = table.unit[volumes & table.bvecs.any(axis=1)]
    return count_distinct(u, _DUPLICATE_ANGLE) if len(u) else 0


def _outlying_low_b(table: Table) -> float | None:
    """Return the highest b-value of weighted volumes that lie far below the rest, if any do."""
    levels = np.unique(table.bvals[~table.b0s])
    low, high = levels[:-1], levels[1:]
    ratio = np.where(low <= _HIGHEST_B0, _FAR_BELOW, _VERY_FAR_BELOW)
    found = low[low <= ratio * high]
    return float(found[0]) if len(found) else None


def undirected_threshold(table: Table) -> float | None:
    """Return the b0 threshold that includes outlying low-b volumes, if they lack directions."""
    threshold = _outlying_low_b(table) if table.undirected.any() and table.bvecs.any() else None
    if threshold is None:
        return None
    low = ~table.b0s & (table.bvals <= threshold)
    return (
        threshold
        if table.undirected[low].any() and _count_directions(table, low) < _TRACE_DIRECTIONS
        else None
    )


def missing_threshold(table: Table) -> int | None:
    """For a table without b0s, return the threshold that includes outlying low-b volumes."""
    threshold = None if table.b0s.any() else _outlying_low_b(table)
    return None if threshold is None else math.ceil(threshold)


def b0_ambiguity(table: Table) -> str | None:
    """Return a message with the remedy if some of the b0s may be weighted volumes."""
    bvals, directed = table.bvals, table.bvecs.any(axis=1)
    one_usual_b0 = bvals.min() > 0 and np.isin(bvals, (5, 10, 15)).all()
    in_ms = table.b0s.all() and 0.1 <= bvals.max() <= _USUAL_B0 and not one_usual_b0
    if in_ms and _count_directions(table, bvals > 0) >= _TRACE_DIRECTIONS:
        return (
            f"every volume counts as a b0, with b up to {bvals.max():g}; if that is in ms/um2, "
            f"pass {opt('b_unit', 'ms/um2')}, and if in s/mm2, {opt('b0_threshold', '0')}"
        )
    low = table.b0s & directed & (bvals > _USUAL_B0)
    if (count := _count_directions(table, low)) < _TRACE_DIRECTIONS:
        return None
    traces = np.isin(bvals, bvals[directed])  # if they have no direction themselves
    true_b0s = (table.b0s & ~directed & ~traces) | (bvals <= (1 if bvals.min() <= 1 else _USUAL_B0))
    threshold = opt("b0_threshold", str(math.ceil(bvals[true_b0s].max(initial=0))))
    return (
        f"{count} directions with b up to {bvals[low].max():g} count as b0s; if they are a shell, "
        f"pass {threshold}"
    )
