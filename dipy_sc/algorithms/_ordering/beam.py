"""Beam search for the order that keeps coverage most uniform if the scan stops early.

The score still to be gained depends only on the set of directions taken so far, so the beam holds
distinct sets. Each set is extended by every direction of the next shell, and the best extensions
survive.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_sc.algorithms._geometry import max_angle, prefix_bounds
from dipy_sc.algorithms._jit import inner, kernel
from dipy_sc.algorithms._ordering.criteria import term_weights
from dipy_sc.base._arrays import Bools, Floats, Ints

_CACHED_ANGLES = 10_000_000
_BINS = 2048  # bins of the histogram that finds the cut-off without a sort

Singles = NDArray[np.float32]


class _Task(NamedTuple):
    """The ordering problem, with a cache of angles."""

    u: Floats  # (n, 3)
    labels: Ints  # (n,)
    pattern: Ints  # (n,) the shell for each position
    stage: Ints  # (n,) of each direction
    stages: Ints  # (n,) the stage for each position
    n_kept: int
    gains: Floats  # (n, 2) score per unit of separation, over all shells and in this shell
    future_gains: Floats  # (n, shells + 1) expected future score per unit of separation
    hash_keys: Ints  # (n,) Zobrist keys; the hash of a set is the exclusive or of its keys
    antipodal: bool
    angles: Singles  # (cached, n) rows of the matrix of angles
    cached: Ints  # (cached,) the direction that each row is for
    stop: Bools


class _Beam(NamedTuple):
    """The arrays with a first axis of 2 alternate between holding parents and children."""

    nearest: Singles  # (2, width, 2, n) angle to the set, and to its own shell in it; -1 if taken
    separation: Floats  # (2, width, shells + 1)
    score: Floats  # (2, width)
    set_hash: Ints  # (2, width)
    backpointers: NDArray[np.int32]  # (n, width, 2) parent and direction
    priority: Singles  # (width * n,) of each child
    child: NDArray[np.int32]  # (width * n, 2) parent and direction
    hash_table: Ints  # (a power of two, 2) hash and child
    bins: Ints


@inner
def _angles_row(task: _Task, i: int) -> int:
    """Return the row of `task.angles` that holds the angles from direction i."""
    row = i % len(task.cached)
    if task.cached[row] != i:
        task.cached[row] = i
        for j in range(len(task.u)):
            dot = (
                task.u[i, 0] * task.u[j, 0]
                + task.u[i, 1] * task.u[j, 1]
                + task.u[i, 2] * task.u[j, 2]
            )
            task.angles[row, j] = np.arccos(
                max(min(abs(dot) if task.antipodal else dot, 1.0), -1.0)
            )
    return row


@inner
def _list_children(task: _Task, beam: _Beam, step: int, parents: int) -> int:
    """Compute the priority of every extension of every parent, and return their number."""
    old, shell, count = step % 2, task.pattern[step], 0
    combined_rate = task.gains[step, 0] + task.future_gains[step, -1]
    shell_rate = task.gains[step, 1] + task.future_gains[step, shell]
    for parent in range(parents):
        separation, nearest = beam.separation[old, parent], beam.nearest[old, parent]
        base = beam.score[old, parent]
        for other in range(len(separation) - 1):
            base += task.future_gains[step, other] * separation[other] * (other != shell)
        first, end = (step, step + 1) if step < task.n_kept else (0, len(task.u))
        for i in range(first, end):
            if (
                task.labels[i] == shell
                and nearest[0, i] >= 0
                and task.stage[i] == task.stages[step]
            ):
                priority = combined_rate * min(separation[-1], nearest[0, i])
                beam.priority[count] = (
                    base + priority + shell_rate * min(separation[shell], nearest[1, i])
                )
                beam.child[count, 0], beam.child[count, 1] = parent, i
                count += 1
    return count


@inner
def _drop_duplicates(task: _Task, beam: _Beam, old: int, count: int) -> int:
    """Keep the child of highest priority for each set, among those that could survive."""
    threshold = _priority_threshold(beam, count, len(beam.hash_table) // 4)
    for slot in range(len(beam.hash_table)):
        beam.hash_table[slot, 1] = -1
    kept = 0
    for child in range(count):
        if beam.priority[child] >= threshold:
            set_hash = (
                beam.set_hash[old, beam.child[child, 0]] ^ task.hash_keys[beam.child[child, 1]]
            )
            slot = set_hash & (len(beam.hash_table) - 1)
            while beam.hash_table[slot, 1] >= 0 and beam.hash_table[slot, 0] != set_hash:
                slot = (slot + 1) & (len(beam.hash_table) - 1)
            to = beam.hash_table[slot, 1]
            if to < 0 and 2 * kept < len(beam.hash_table):
                to = beam.hash_table[slot, 1] = kept
                beam.hash_table[slot, 0], beam.priority[to] = set_hash, beam.priority[child]
                kept += 1
            if to >= 0 and beam.priority[child] >= beam.priority[to]:
                beam.priority[to] = beam.priority[child]
                beam.child[to, 0], beam.child[to, 1] = beam.child[child, 0], beam.child[child, 1]
    return kept


@inner
def _priority_threshold(beam: _Beam, count: int, wanted: int) -> float:
    """Return a priority that `wanted` of the children reach, or slightly more of them."""
    low, high = np.inf, -np.inf
    for child in range(count):
        low, high = min(low, beam.priority[child]), max(high, beam.priority[child])
    for _ in range(2):  # the second pass refines the bin that holds the cut-off
        per_bin = (high - low) / (_BINS - 1) + 1e-30
        for i in range(_BINS):
            beam.bins[i] = 0
        for child in range(count):
            if beam.priority[child] >= low:
                beam.bins[int(min((beam.priority[child] - low) / per_bin, _BINS - 1))] += 1
        i, above = _BINS, 0
        while i and above < wanted:
            i -= 1
            above += beam.bins[i]
        low, high = low + i * per_bin, low + (i + 1) * per_bin
    return low - 1e-12


@inner
def _add_to_beam(task: _Task, beam: _Beam, step: int, child: int, slot: int) -> None:
    """Add a child to the next beam."""
    old, new, parent, i = step % 2, 1 - step % 2, beam.child[child, 0], beam.child[child, 1]
    before, after, shell = beam.nearest[old, parent], beam.nearest[new, slot], task.labels[i]
    separation, angles = beam.separation[new, slot], task.angles[_angles_row(task, i)]
    for term in range(len(separation)):
        separation[term] = beam.separation[old, parent, term]
    separation[-1] = min(separation[-1], before[0, i])
    separation[shell] = min(separation[shell], before[1, i])
    gain = task.gains[step, 0] * separation[-1] + task.gains[step, 1] * separation[shell]
    beam.score[new, slot] = beam.score[old, parent] + gain
    beam.set_hash[new, slot] = beam.set_hash[old, parent] ^ task.hash_keys[i]
    for j in range(len(angles)):
        after[0, j] = min(before[0, j], angles[j])
        after[1, j] = min(before[1, j], angles[j] if task.labels[j] == shell else np.float32(4))
    after[0, i] = -1
    beam.backpointers[step, slot, 0], beam.backpointers[step, slot, 1] = parent, i


@kernel("the search for the order of directions")
def _beam_search(task: _Task, beam: _Beam, order: Ints) -> None:
    """Fill `order`. After a stop request, the beam narrows to one set and so ends quickly."""
    size, n = 1, len(order)
    for step in range(n):
        width = 1 if task.stop[0] else beam.score.shape[1]
        count = _drop_duplicates(task, beam, step % 2, _list_children(task, beam, step, size))
        threshold, size = _priority_threshold(beam, count, width), 0
        # Children that tie at the cut-off fill the remaining slots.
        for strictly_above in (True, False):
            for child in range(count):
                if (
                    size < width
                    and beam.priority[child] >= threshold
                    and (beam.priority[child] > threshold + 1e-6) == strictly_above
                ):
                    _add_to_beam(task, beam, step, child, size)
                    size += 1
    slot = 0  # every order ends in the same set
    for step in range(n - 1, -1, -1):
        slot, order[step] = beam.backpointers[step, slot, 0], beam.backpointers[step, slot, 1]


def _gains(pattern: Ints, weight: float, antipodal: bool) -> Floats:
    """Return the score per unit of each separation, with shape (positions, shells + 1)."""
    weights = term_weights(pattern, weight)
    gains = np.zeros((len(pattern), len(weights)))
    for term, share in enumerate(weights):
        positions = np.flatnonzero((pattern == term) | (term == len(weights) - 1))[1:]
        if len(positions):
            gains[positions, term] = (
                share / len(positions) / prefix_bounds(len(positions) + 1, antipodal)
            )
    return gains


def beam_order(
    u: Floats,
    labels: Ints,
    pattern: Ints,
    stage: Ints,
    n_kept: int,
    weight: float,
    antipodal: bool,
    width: int,
    lookahead: float,
    stop: Bools,
) -> Ints:
    """Return an order whose shells follow `pattern` and whose directions ascend in `stage`.

    Separations can only fall. The priority of a set is therefore its score plus the score that its
    separations would add if they held for another `lookahead` times its size.
    """
    n, gains = len(u), _gains(pattern, weight, antipodal)
    steps, cumulative = np.arange(n), np.cumsum(gains, axis=0)
    horizon = steps + lookahead * (steps + 1)
    future_gains = (
        np.column_stack([np.interp(horizon, steps, total) for total in cumulative.T]) - cumulative
    )
    cached = min(n, _CACHED_ANGLES // n)
    task = _Task(
        u=np.ascontiguousarray(u),
        labels=labels,
        pattern=pattern,
        stage=stage,
        stages=np.sort(stage),
        n_kept=n_kept,
        gains=np.column_stack([gains[:, -1], gains[steps, pattern]]),
        future_gains=future_gains,
        hash_keys=np.random.default_rng(0).integers(2**62, size=n),
        antipodal=antipodal,
        angles=np.empty((cached, n), np.float32),
        cached=np.full(cached, -1),
        stop=stop,
    )
    beam = _Beam(
        nearest=np.full((2, width, 2, n), max_angle(antipodal), np.float32),
        separation=np.full((2, width, gains.shape[1]), max_angle(antipodal)),
        score=np.zeros((2, width)),
        set_hash=np.zeros((2, width), np.int64),
        backpointers=np.empty((n, width, 2), np.int32),
        priority=np.empty(width * n, np.float32),
        child=np.empty((width * n, 2), np.int32),
        hash_table=np.empty((2 ** int(np.ceil(np.log2(16 * width))), 2), np.int64),
        bins=np.empty(_BINS, np.int64),
    )
    order = np.empty(n, np.int64)
    _beam_search(task, beam, order)
    return order
