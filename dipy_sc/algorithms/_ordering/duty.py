"""The order that spares the gradient coils: the lowest peak load over a sliding window."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.base._arrays import Bools, Floats, Ints

_POWER = 16  # the sum of window loads to this power stands in for their maximum
_HOT, _COLD = 10.0, 0.1  # temperatures, in units of an average window's cost
_TASKS = 8
_STEPS_BY_SIZE = ([2, 30, 300, 20000], [1e3, 1e6, 6e6, 6e7])


def window_loads(loads: Floats, window: int) -> Floats:
    """(windows, 3) the load on each axis, summed over each run of `window` volumes."""
    return sliding_window_view(loads, min(window, len(loads)), axis=0).sum(axis=2)


@inner
def _exchange(loads: Floats, order: Ints, sums: Floats, i: int, j: int) -> float:
    """Swap two positions and return the change in cost."""
    window, change = len(order) - len(sums) + 1, 0.0
    for here, there in ((i, j), (j, i)):
        for axis in range(3):
            extra = loads[order[there], axis] - loads[order[here], axis]
            for w in range(max(here - window + 1, 0), min(here + 1, len(sums))):
                change += (sums[w, axis] + extra) ** _POWER - sums[w, axis] ** _POWER
                sums[w, axis] += extra
    order[i], order[j] = order[j], order[i]
    return change


@kernel("the search for a low duty cycle")
def _anneal(
    loads: Floats,
    order: Ints,
    sums: Floats,
    places: Ints,
    peers: Ints,
    steps: int,
    rng: np.random.Generator,
    stop: Bools,
) -> None:
    """Swap `places[k]` with places in the range `peers[k]`, ever more choosily."""
    for step in range(steps):
        if stop[0]:
            break
        k = below(len(places), rng)
        i, j = places[k], places[peers[k, 0] + below(peers[k, 1] - peers[k, 0], rng)]
        temperature = _HOT * (_COLD / _HOT) ** (step / steps)
        if _exchange(loads, order, sums, i, j) > -temperature * np.log(1 - rng.random()):
            _exchange(loads, order, sums, i, j)


def coolest_order(loads: Floats, kinds: Ints, window: int, budget: Budget) -> Ints:
    """The order found with the lowest peak. Only rows of one kind swap, and none of kind -1."""
    places = np.argsort(kinds, kind="stable")[np.count_nonzero(kinds < 0) :]
    if not len(places) or not loads.any():
        return np.arange(len(loads))
    peers = np.column_stack(
        [np.searchsorted(kinds[places], kinds[places], s) for s in ("left", "right")]
    )
    loads = loads / window_loads(loads, window).mean(axis=0).max()
    steps = int(budget.work(len(places), _STEPS_BY_SIZE) / _TASKS * min(1, 10 / window))

    def task(seed: int) -> Ints:
        order, sums = np.arange(len(loads)), np.ascontiguousarray(window_loads(loads, window))
        _anneal(loads, order, sums, places, peers, steps, np.random.default_rng(seed), budget.stop)
        return order

    orders = [np.arange(len(loads)), *budget.map(task, budget.seeds(_TASKS), "ordering")]
    return min(orders, key=lambda order: window_loads(loads[order], window).max())
