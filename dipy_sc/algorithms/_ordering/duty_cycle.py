"""Ordering for the gradient duty cycle: minimise the peak load over a sliding window."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.base._arrays import Bools, Floats, Ints

# The sum of the window loads to this power is a smooth proxy for their maximum.
_POWER = 16
_START_TEMPERATURE, _END_TEMPERATURE = 10.0, 0.1  # in units of an average window's cost
_TASKS = 8
_STEPS_BY_SIZE = ([2, 30, 300, 20000], [1e3, 1e6, 6e6, 6e7])


def window_loads(loads: Floats, window: int) -> Floats:
    """Return the load on each axis in each run of `window` volumes, with shape (windows, 3)."""
    return sliding_window_view(loads, min(window, len(loads)), axis=0).sum(axis=2)


@inner
def _exchange(loads: Floats, order: Ints, sums: Floats, i: int, j: int) -> float:
    """Swap two positions and return the change in cost."""
    window, change = len(order) - len(sums) + 1, 0.0
    for here, there in ((i, j), (j, i)):
        for axis in range(3):
            extra = loads[order[there], axis] - loads[order[here], axis]
            for start in range(max(here - window + 1, 0), min(here + 1, len(sums))):
                change += (sums[start, axis] + extra) ** _POWER - sums[start, axis] ** _POWER
                sums[start, axis] += extra
    order[i], order[j] = order[j], order[i]
    return change


@kernel("the search for a low duty cycle")
def _anneal(
    loads: Floats,
    order: Ints,
    sums: Floats,
    positions: Ints,
    peers: Ints,
    steps: int,
    rng: np.random.Generator,
    stop: Bools,
) -> None:
    """Run simulated annealing, whose moves swap `positions[k]` with one in the range `peers[k]`."""
    for step in range(steps):
        if stop[0]:
            break
        k = below(len(positions), rng)
        i, j = positions[k], positions[peers[k, 0] + below(peers[k, 1] - peers[k, 0], rng)]
        temperature = _START_TEMPERATURE * (_END_TEMPERATURE / _START_TEMPERATURE) ** (step / steps)
        if _exchange(loads, order, sums, i, j) > -temperature * np.log(1 - rng.random()):
            _exchange(loads, order, sums, i, j)


def duty_cycle_order(loads: Floats, kinds: Ints, window: int, budget: Budget) -> Ints:
    """Return the order found with the lowest peak load.

    Only rows of the same kind are swapped, and rows of kind -1 are fixed.
    """
    positions = np.argsort(kinds, kind="stable")[np.count_nonzero(kinds < 0) :]
    if not len(positions) or not loads.any():
        return np.arange(len(loads))
    peers = np.column_stack(
        [np.searchsorted(kinds[positions], kinds[positions], s) for s in ("left", "right")]
    )
    loads = loads / window_loads(loads, window).mean(axis=0).max()
    steps = int(budget.work(len(positions), _STEPS_BY_SIZE) / _TASKS * min(1, 10 / window))

    def task(seed: int) -> Ints:
        order, sums = np.arange(len(loads)), np.ascontiguousarray(window_loads(loads, window))
        _anneal(
            loads, order, sums, positions, peers, steps, np.random.default_rng(seed), budget.stop
        )
        return order

    orders = [np.arange(len(loads)), *budget.map(task, budget.seeds(_TASKS), "ordering")]
    return min(orders, key=lambda order: window_loads(loads[order], window).max())
