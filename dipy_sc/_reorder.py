"""Putting volumes in a better order."""

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc import _b0s, _checks
from dipy_sc._errors import SchemeError
from dipy_sc._names import ORDER_METHODS, ORDER_OBJECTIVES
from dipy_sc._quality import quality_of
from dipy_sc._selection import Selection
from dipy_sc._shells import Shelled
from dipy_sc._tables import take, traces
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import Ints
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._ordering.duty import coolest_order, window_loads
from dipy_sc.algorithms._ordering.rules import drift, following, interleave, order_score
from dipy_sc.algorithms._ordering.search import even_order
from dipy_sc.algorithms._paper.isc import isc
from dipy_sc.algorithms._problem import Problem


def _with_b0s(gtab: GradientTable, weighted: Ints, keep_first: int) -> Ints:
    """All volumes but traces: the kept ones, then the other weighted ones with b0s spread out."""
    kept, b0s = np.flatnonzero(~traces(gtab)[:keep_first]), np.flatnonzero(gtab.b0s_mask)
    done, b0s, weighted = (
        b0s[b0s < keep_first],
        b0s[b0s >= keep_first],
        weighted[weighted >= keep_first],
    )
    mask = _b0s.spread(len(b0s), len(weighted), keep_first - 1 - done[-1] if len(done) else None)
    rest = np.empty(len(mask), np.int64)
    rest[mask], rest[~mask] = b0s, weighted
    return np.append(kept, rest)


def _evenest(
    table: Shelled, n_kept: int, method: str, goal: Objective, weight: float, budget: Budget
) -> Ints:
    """An order of the rows of `table.u`; their own, if that is as well interleaved and better."""
    u, labels = table.u, table.labels
    if method == "isc":
        pools = [table.rows(shell) for shell in range(len(table.shells))]
        problem = Problem.of(u, pools, goal, np.arange(n_kept))
        orders = [problem.direction[isc(problem, budget)]]
    else:
        orders = [even_order(u, labels, n_kept, weight, goal.antipodal, budget)]
    if (drift(labels) <= np.maximum(drift(labels[orders[0]]), 1) + 1e-9).all():
        orders.insert(0, np.arange(len(u)))
    return max(
        orders, key=lambda order: order_score(u[order], labels[order], weight, goal.antipodal)
    )


def _coolest(
    gtab: GradientTable, table: Shelled, keep_first: int, window: int, budget: Budget
) -> Ints:
    """An order of all volumes; their own, if that has the lower peak."""
    rows = following(
        interleave(table.labels, int(np.sum(table.volumes < keep_first))), table.labels
    )
    start = _with_b0s(gtab, table.volumes[rows], keep_first)
    loads, kinds = gtab.bvals[:, None] * gtab.bvecs**2, np.full(len(gtab.bvals), -1)
    kinds[table.volumes] = table.labels
    kinds[:keep_first] = -1
    orders = start[coolest_order(loads[start], kinds[start], window, budget)], np.sort(start)
    return min(orders, key=lambda order: round(window_loads(loads[order], window).max(), 6))


def reorder(
    gtab: GradientTable,
    *,
    keep_first: int = 0,
    method: str = "auto",
    objective: str = "separation",
    window: int = 10,
    tolerance: float | None = None,
    weight: float = 0.5,
    antipodal: bool = True,
    rng: int | np.random.Generator = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = False,
) -> Selection:
    """Order the volumes so that a scan stopped at any point is still usable.

    Shells are interleaved in proportion, a b0 comes first, and the other b0s are spread evenly.

    Parameters
    ----------
    gtab : GradientTable
    keep_first : int
        This many volumes, b0s included, stay where they are.
    method : "auto", "search" or "isc"
        "auto" is "search", a beam search. "isc" is the paper's.
    objective : "separation" or "duty_cycle"
        "separation" makes every prefix even, by the order score of `assess`. "duty_cycle" lowers
        the peak load on any gradient axis: b times the squared component, summed over a window.
    window : int
        The volumes in that window.
    tolerance, weight, antipodal, rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Returns
    -------
    Selection
        A permutation.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> gtab = sc.generate(30, ordered=False)
    >>> sc.reorder(gtab).quality.order_score > sc.assess(gtab).order_score
    True
    """
    table = Shelled.of(gtab, tolerance)
    keep_first, window = (
        _checks.whole(keep_first, "keep_first", low=0),
        _checks.whole(window, "window"),
    )
    if keep_first > len(gtab.bvals):
        raise SchemeError(
            f"keep_first is {keep_first}, but there are only {len(gtab.bvals)} volumes"
        )
    _checks.one_of(method, "method", ORDER_METHODS)
    goal = Objective.blend(table.sizes, weight, "equal", antipodal)
    budget = Budget(rng, effort, time_limit, num_threads, progress)
    if _checks.one_of(objective, "objective", ORDER_OBJECTIVES) == "separation":
        rows = _evenest(
            table, int(np.sum(table.volumes < keep_first)), method, goal, weight, budget
        )
        indices = _with_b0s(gtab, table.volumes[rows], keep_first)
    elif method == "isc":
        raise SchemeError(
            "method 'isc' orders for separation; objective='duty_cycle' needs 'search'"
        )
    else:
        indices = _coolest(gtab, table, keep_first, window, budget)
    quality = quality_of(table, indices, weight, "count", antipodal)
    return Selection(take(gtab, indices), indices, quality, proven=False, bound=1.0)
