"""Beam search for the order whose prefixes are most even.

What can still be gained depends only on the set of directions taken so far, so the beam holds
distinct sets. Every one is extended by every direction of the next shell, and the best survive.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_sc.algorithms._geometry import prefix_bounds, widest
from dipy_sc.algorithms._jit import inner, kernel
from dipy_sc.algorithms._ordering.rules import term_weights
from dipy_sc.base._arrays import Bools, Floats, Ints

_CACHED_ANGLES = 10_000_000
_BINS = 2048  # of the histogram that finds the cut-off, in place of a sort

Singles = NDArray[np.float32]


class _Task(NamedTuple):
    u: Floats  # (n, 3)
    labels: Ints  # (n,)
    pattern: Ints  # (n,) the shell for each position
    stage: Ints  # (n,) of each direction
    stages: Ints  # (n,) the stage for each position
    n_kept: int
    gains: Floats  # (n, 2) score for a unit of separation here: over all shells, and in this one
    outlook: Floats  # (n, shells + 1) how much a unit of separation is expected to earn later
    tags: Ints  # (n,) random; a set is known by the exclusive or of its tags
    antipodal: bool
    angles: Singles  # (cached, n) rows of the matrix of angles
    cached: Ints  # (cached,) the direction that each row is for
    stop: Bools


class _Beam(NamedTuple):
    """Each array has two layers, which serve in turn as parents and children."""

    nearest: Singles  # (2, width, 2, n) angle to the set, and to its own shell in it; -1 if taken
    separation: Floats  # (2, width, shells + 1)
    score: Floats  # (2, width)
    tag: Ints  # (2, width)
    trail: NDArray[np.int32]  # (n, width, 2) parent and direction
    promise: Singles  # (width * n,) of each child
    child: NDArray[np.int32]  # (width * n, 2) parent and direction
    seen: Ints  # (a power of two, 2) tag and child, by hash
    bins: Ints


@inner
def _angles_row(t: _Task, i: int) -> int:
    """The row of `t.angles` that holds the angles from direction i."""
    row = i % len(t.cached)
    if t.cached[row] != i:
        t.cached[row] = i
        for j in range(len(t.u)):
            dot = t.u[i, 0] * t.u[j, 0] + t.u[i, 1] * t.u[j, 1] + t.u[i, 2] * t.u[j, 2]
            t.angles[row, j] = np.arccos(max(min(abs(dot) if t.antipodal else dot, 1.0), -1.0))
    return row


@inner
def _list_children(t: _Task, b: _Beam, step: int, parents: int) -> int:
    """Rate every extension of every parent; return how many there are."""
    old, shell, count = step % 2, t.pattern[step], 0
    by_all = t.gains[step, 0] + t.outlook[step, -1]
    by_own = t.gains[step, 1] + t.outlook[step, shell]
    for parent in range(parents):
        separation, nearest = b.separation[old, parent], b.nearest[old, parent]
        base = b.score[old, parent]
        for other in range(len(separation) - 1):
            base += t.outlook[step, other] * separation[other] * (other != shell)
        first, end = (step, step + 1) if step < t.n_kept else (0, len(t.u))
        for i in range(first, end):
            if t.labels[i] == shell and nearest[0, i] >= 0 and t.stage[i] == t.stages[step]:
                promise = by_all * min(separation[-1], nearest[0, i])
                b.promise[count] = base + promise + by_own * min(separation[shell], nearest[1, i])
                b.child[count, 0], b.child[count, 1] = parent, i
                count += 1
    return count


@inner
def _drop_repeats(t: _Task, b: _Beam, old: int, count: int) -> int:
    """Keep the most promising child of each set, among those that have a chance."""
    cut = _cut_off(b, count, len(b.seen) // 4)
    for slot in range(len(b.seen)):
        b.seen[slot, 1] = -1
    kept = 0
    for c in range(count):
        if b.promise[c] >= cut:
            tag = b.tag[old, b.child[c, 0]] ^ t.tags[b.child[c, 1]]
            slot = tag & (len(b.seen) - 1)
            while b.seen[slot, 1] >= 0 and b.seen[slot, 0] != tag:
                slot = (slot + 1) & (len(b.seen) - 1)
            to = b.seen[slot, 1]
            if to < 0 and 2 * kept < len(b.seen):
                to = b.seen[slot, 1] = kept
                b.seen[slot, 0], b.promise[to] = tag, b.promise[c]
                kept += 1
            if to >= 0 and b.promise[c] >= b.promise[to]:
                b.promise[to] = b.promise[c]
                b.child[to, 0], b.child[to, 1] = b.child[c, 0], b.child[c, 1]
    return kept


@inner
def _cut_off(b: _Beam, count: int, wanted: int) -> float:
    """The promise that `wanted` of the children reach, or a few more."""
    low, high = np.inf, -np.inf
    for c in range(count):
        low, high = min(low, b.promise[c]), max(high, b.promise[c])
    for _ in range(2):  # the second pass zooms in on the bin that the first one ends in
        per_bin = (high - low) / (_BINS - 1) + 1e-30
        for i in range(_BINS):
            b.bins[i] = 0
        for c in range(count):
            if b.promise[c] >= low:
                b.bins[int(min((b.promise[c] - low) / per_bin, _BINS - 1))] += 1
        i, above = _BINS, 0
        while i and above < wanted:
            i -= 1
            above += b.bins[i]
        low, high = low + i * per_bin, low + (i + 1) * per_bin
    return low - 1e-12


@inner
def _adopt(t: _Task, b: _Beam, step: int, c: int, slot: int) -> None:
    """Make child c a member of the next beam."""
    old, new, parent, i = step % 2, 1 - step % 2, b.child[c, 0], b.child[c, 1]
    before, after, shell = b.nearest[old, parent], b.nearest[new, slot], t.labels[i]
    separation, angles = b.separation[new, slot], t.angles[_angles_row(t, i)]
    for term in range(len(separation)):
        separation[term] = b.separation[old, parent, term]
    separation[-1] = min(separation[-1], before[0, i])
    separation[shell] = min(separation[shell], before[1, i])
    gain = t.gains[step, 0] * separation[-1] + t.gains[step, 1] * separation[shell]
    b.score[new, slot], b.tag[new, slot] = (
        b.score[old, parent] + gain,
        b.tag[old, parent] ^ t.tags[i],
    )
    for j in range(len(angles)):
        after[0, j] = min(before[0, j], angles[j])
        after[1, j] = min(before[1, j], angles[j] if t.labels[j] == shell else np.float32(4))
    after[0, i] = -1
    b.trail[step, slot, 0], b.trail[step, slot, 1] = parent, i


@kernel("the search for the order of directions")
def _sweep(t: _Task, b: _Beam, order: Ints) -> None:
    """Fill `order`. Once stopped, the beam narrows to one set and so ends quickly."""
    size, n = 1, len(order)
    for step in range(n):
        width = 1 if t.stop[0] else b.score.shape[1]
        count = _drop_repeats(t, b, step % 2, _list_children(t, b, step, size))
        cut, size = _cut_off(b, count, width), 0
        for sure in (True, False):  # those that tie at the cut-off fill what room is left
            for c in range(count):
                if size < width and b.promise[c] >= cut and (b.promise[c] > cut + 1e-6) == sure:
                    _adopt(t, b, step, c, size)
                    size += 1
    slot = 0  # every order ends in the same set
    for step in range(n - 1, -1, -1):
        slot, order[step] = b.trail[step, slot, 0], b.trail[step, slot, 1]


def _gains(pattern: Ints, weight: float, antipodal: bool) -> Floats:
    """(positions, shells + 1) the score earned at each position for a unit of each separation."""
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
    foresight: float,
    stop: Bools,
) -> Ints:
    """An order whose shells follow `pattern`, and whose directions come by ascending `stage`.

    Separations only fall, so a set is rated by its score plus what its separations would earn if
    they held for another `foresight` times its size.
    """
    n, gains = len(u), _gains(pattern, weight, antipodal)
    steps, earned = np.arange(n), np.cumsum(gains, axis=0)
    horizon = steps + foresight * (steps + 1)
    outlook = np.column_stack([np.interp(horizon, steps, total) for total in earned.T]) - earned
    cached = min(n, _CACHED_ANGLES // n)
    task = _Task(
        u=np.ascontiguousarray(u),
        labels=labels,
        pattern=pattern,
        stage=stage,
        stages=np.sort(stage),
        n_kept=n_kept,
        gains=np.column_stack([gains[:, -1], gains[steps, pattern]]),
        outlook=outlook,
        tags=np.random.default_rng(0).integers(2**62, size=n),
        antipodal=antipodal,
        angles=np.empty((cached, n), np.float32),
        cached=np.full(cached, -1),
        stop=stop,
    )
    beam = _Beam(
        nearest=np.full((2, width, 2, n), widest(antipodal), np.float32),
        separation=np.full((2, width, gains.shape[1]), widest(antipodal)),
        score=np.zeros((2, width)),
        tag=np.zeros((2, width), np.int64),
        trail=np.empty((n, width, 2), np.int32),
        promise=np.empty(width * n, np.float32),
        child=np.empty((width * n, 2), np.int32),
        seen=np.empty((2 ** int(np.ceil(np.log2(16 * width))), 2), np.int64),
        bins=np.empty(_BINS, np.int64),
    )
    order = np.empty(n, np.int64)
    _sweep(task, beam, order)
    return order
