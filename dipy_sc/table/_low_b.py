"""Low b-values: b0s above the threshold, and shells below it."""

import math

import numpy as np

from dipy_sc.algorithms._geometry import count_distinct
from dipy_sc.base._arrays import Bools
from dipy_sc.base._messages import opt
from dipy_sc.table._table import Table

# Imaging gradients give a b0 a b of its own: up to 15 in people, and more on stronger scanners.
_USUAL_B0, _HIGHEST_B0 = 15, 200
_FAR_BELOW, _VERY_FAR_BELOW = 0.25, 0.05  # as a share of the next b
_REPEAT = np.radians(1)
_TENSOR, _TRACE = 6, 3  # the directions that each needs


def _directions(table: Table, volumes: Bools) -> int:
    u = table.unit[volumes & table.bvecs.any(axis=1)]
    return count_distinct(u, _REPEAT) if len(u) else 0


def _far_below(table: Table) -> float | None:
    """The highest b of weighted volumes that lie far below all the others, and could be b0s."""
    levels = np.unique(table.bvals[~table.b0s])
    low, high = levels[:-1], levels[1:]
    share = np.where(low <= _HIGHEST_B0, _FAR_BELOW, _VERY_FAR_BELOW)
    found = low[low <= share * high]
    return float(found[0]) if len(found) else None


def undirected_threshold(table: Table) -> float | None:
    """The threshold that makes b0s of such volumes, if they lack a direction."""
    threshold = _far_below(table) if table.undirected.any() else None
    if threshold is None:
        return None
    low = ~table.b0s & (table.bvals <= threshold)
    return threshold if table.undirected[low].any() and _directions(table, low) < _TRACE else None


def missing_threshold(table: Table) -> int | None:
    """In a table without b0s, the threshold that would make b0s of such volumes."""
    threshold = None if table.b0s.any() else _far_below(table)
    return None if threshold is None else math.ceil(threshold)


def doubt_about_b0s(table: Table) -> str | None:
    """Why some of the b0s may be weighted volumes, with the remedy."""
    bvals, directed = table.bvals, table.bvecs.any(axis=1)
    one_usual_b0 = bvals.min() > 0 and np.isin(bvals, (5, 10, 15)).all()
    in_ms = table.b0s.all() and 0.1 <= bvals.max() <= _USUAL_B0 and not one_usual_b0
    if in_ms and _directions(table, bvals > 0) >= _TENSOR:
        return (
            f"every volume counts as a b0, with b up to {bvals.max():g}; if that is in ms/um2, "
            f"pass {opt('b_unit', 'ms/um2')}, and if in s/mm2, {opt('b0_threshold', '0')}"
        )
    low = table.b0s & directed & (bvals > _USUAL_B0)
    if (count := _directions(table, low)) < _TRACE:
        return None
    true_b0s = (table.b0s & ~directed) | (bvals <= (1 if bvals.min() <= 1 else _USUAL_B0))
    threshold = opt("b0_threshold", str(math.ceil(bvals[true_b0s].max(initial=0))))
    return (
        f"{count} directions with b up to {bvals[low].max():g} count as b0s; if they are a shell, "
        f"pass {threshold}"
    )
