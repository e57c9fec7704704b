"""Putting volumes in a better order."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import Ints
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._ordering.duty import coolest_order, window_loads
from dipy_sc.algorithms._ordering.rules import drift, following, interleave, order_score
from dipy_sc.algorithms._ordering.search import even_order
from dipy_sc.algorithms._paper.isc import isc
from dipy_sc.algorithms._problem import Problem
from dipy_sc.base import _checks
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Scoring, Searching, option
from dipy_sc.measure._assess import quality_of
from dipy_sc.schemes._selection import Choice, Excluding, Selection
from dipy_sc.table import _b0s
from dipy_sc.table._dipy import GradientTable, Indices, from_dipy
from dipy_sc.table._shells import Shelled
from dipy_sc.table._table import Table


@dataclass(frozen=True, kw_only=True)
class OrderOptions(Excluding, Searching, Scoring):
    """The options of `reorder`."""

    keep_first: int = option(
        0, "int", "leave this many volumes where they are", partial(_checks.whole, low=0)
    )
    method: str = option("auto", "str", "how to order", choices=("auto", "search", "isc"))
    objective: str = option(
        "separation",
        "str",
        "even prefixes, or the least peak gradient load",
        choices=("separation", "duty_cycle"),
        cited=True,
    )
    window: int = option(10, "int", "volumes over which duty_cycle sums the load", _checks.whole)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.method, self.objective) == ("isc", "duty_cycle"):
            raise SchemeError(
                "method 'isc' orders for separation; "
                f"{opt('objective', 'duty_cycle')} needs 'search'"
            )


def _with_b0s(table: Table, weighted: Ints, keep_first: int) -> Ints:
    """All volumes but traces: the kept ones, then the other weighted ones with b0s spread out."""
    kept, b0s = np.flatnonzero(~table.traces[:keep_first]), np.flatnonzero(table.b0s)
    done, b0s = b0s[b0s < keep_first], b0s[b0s >= keep_first]
    weighted = weighted[weighted >= keep_first]
    mask = _b0s.spread(len(b0s), len(weighted), keep_first - 1 - done[-1] if len(done) else None)
    rest = np.empty(len(mask), np.int64)
    rest[mask], rest[~mask] = b0s, weighted
    return np.append(kept, rest)


def _evenest(shelled: Shelled, n_kept: int, options: OrderOptions) -> Ints:
    """An order of all volumes; the weighted keep theirs if it is as well interleaved and better."""
    u, labels, weight, antipodal = shelled.u, shelled.labels, options.weight, options.antipodal
    if options.method == "isc":
        pools = [shelled.rows(shell) for shell in range(len(shelled.shells))]
        goal = Objective.blend(shelled.sizes, weight, "equal", antipodal)
        problem = Problem.of(u, pools, goal, np.arange(n_kept))
        orders = [problem.direction[isc(problem, Budget(options))]]
    else:
        orders = [even_order(u, labels, n_kept, weight, bool(antipodal), Budget(options))]
    if (drift(labels) <= np.maximum(drift(labels[orders[0]]), 1) + 1e-9).all():
        orders.insert(0, np.arange(len(u)))
    best = max(orders, key=lambda order: order_score(u[order], labels[order], weight, antipodal))
    return _with_b0s(shelled.table, shelled.volumes[best], options.keep_first)


def _coolest(shelled: Shelled, n_kept: int, options: OrderOptions) -> Ints:
    """An order of all volumes; their own, if that has the lower peak."""
    table, window = shelled.table, options.window
    rows = following(interleave(shelled.labels, n_kept), shelled.labels)
    start = _with_b0s(table, shelled.volumes[rows], options.keep_first)
    loads, kinds = table.bvals[:, None] * table.bvecs**2, np.full(len(table), -1)
    kinds[shelled.volumes] = shelled.labels
    kinds[: options.keep_first] = -1
    found = start[coolest_order(loads[start], kinds[start], window, Budget(options))]
    orders = found, np.sort(start)
    return min(orders, key=lambda order: round(window_loads(loads[order], window).max(), 6))


def choose_order(table: Table, options: OrderOptions) -> Choice:
    """The volumes in their new order."""
    table = options.rest_of(table)
    shelled = Shelled.of(table, options.tolerance)
    if options.keep_first > len(table):
        raise SchemeError(
            f"{opt('keep_first')} is {options.keep_first}, but there are only {len(table)} volumes"
        )
    search = _evenest if options.objective == "separation" else _coolest
    indices = search(shelled, int(np.sum(shelled.volumes < options.keep_first)), options)
    return Choice(indices, quality_of(shelled, indices, options))


def reorder(
    gtab: GradientTable,
    *,
    keep_first: int = OrderOptions.keep_first,
    exclude: Indices | None = None,
    method: str = OrderOptions.method,
    objective: str = OrderOptions.objective,
    window: int = OrderOptions.window,
    tolerance: float | None = None,
    weight: float = OrderOptions.weight,
    antipodal: bool = OrderOptions.antipodal,
    rng: int | np.random.Generator = OrderOptions.rng,
    effort: float = OrderOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = OrderOptions.progress,
) -> Selection:
    """Order the volumes so that a scan stopped at any point is still usable.

    Shells are interleaved in proportion, a b0 comes first, and the other b0s are spread evenly.

    Parameters
    ----------
    gtab : GradientTable
    keep_first : int
        This many volumes, b0s included, stay where they are.
    exclude : sequence of int, optional
        Volumes to leave out, such as those spoilt by motion. Indices still refer to the input.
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
        A permutation of the volumes that are not excluded.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> gtab = sc.generate(30, ordered=False)
    >>> sc.reorder(gtab).quality.order_score > sc.assess(gtab).order_score
    True
    """
    options, table = OrderOptions.of(locals()), from_dipy(gtab)
    return choose_order(table, options).selection(table)
