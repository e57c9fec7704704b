"""The list of pairs that overlap, or may soon."""

import numpy as np

from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._packing.model import Model, Scratch
from dipy_sc.base._arrays import Floats

# Pairs are listed out to this much past their radius, in units of the smallest radius's bound.
# A thinner skin lists fewer pairs but lists them more often.
_SKIN = 0.45


@inner
def _sort_into_cells(w: Scratch, first: int, end: int, side: int) -> None:
    """Sort points into a square grid over (|x|, |y|), which puts u and -u in one cell."""
    cell, start, sorted_points = w.cells[0], w.cells[1], w.cells[2]
    for c in range(side * side + 2):
        start[c] = 0
    for p in range(first, end):
        row, column = int(abs(w.x[0, p]) * side), int(abs(w.x[1, p]) * side)
        cell[p] = max(0, min(row, side - 1)) * side + max(0, min(column, side - 1))
        start[cell[p] + 2] += 1
    for c in range(side * side):
        start[c + 2] += start[c + 1]
    for p in range(first, end):
        slot = start[cell[p] + 1]
        start[cell[p] + 1] += 1
        sorted_points[slot] = p
        for axis in range(3):
            w.rows[axis, slot] = w.x[axis, p]


@inner
def _list_term(m: Model, w: Scratch, term: int, count: int) -> int:
    """Append a term's close pairs: each leader with the points of its own and earlier orbits."""
    first, end, reach = m.terms[term, 0], m.terms[term, 1], w.reach[m.terms[term, 2]]
    side = max(1, min(int(1 / reach), int(np.sqrt(end - first))))
    _sort_into_cells(w, first, end, side)
    start, sorted_points, close, rows = w.cells[1], w.cells[2], w.cells[3], w.rows
    least_cosine, room = 1 - reach * reach / 2, w.pairs.shape[1]
    for p in range(first, end):
        k = m.orbit[p]
        if m.leader[k] != p or m.freedom[k] == 0:
            continue
        row, column = w.cells[0, p] // side, w.cells[0, p] % side
        px, py, pz = w.x[0, p], w.x[1, p], w.x[2, p]
        found = 0
        for near in range(max(row - 1, 0), min(row + 2, side)):
            low = np.uint64(start[near * side + max(column - 1, 0)])
            high = np.uint64(start[near * side + min(column + 2, side)])
            w.work[0] += 0.22 * (high - low) + 4
            for slot in range(low, high):
                dot = px * rows[0, slot] + py * rows[1, slot] + pz * rows[2, slot]
                close[np.uint64(found)] = slot
                found += (abs(dot) if m.antipodal else dot) > least_cosine
        for i in range(min(found, (room - 1 - count) // 2)):
            q = np.uint64(sorted_points[np.uint64(close[i])])
            dot = px * w.x[0, q] + py * w.x[1, q] + pz * w.x[2, q]
            at = np.uint64(count)  # written in any case and kept by counting, to spare a branch
            w.pairs[0, at], w.pairs[1, at] = p, q
            w.factors[0, at] = np.copysign(1.0, dot) if m.antipodal else 1.0
            w.factors[1, at] = m.size[k] * (0.5 if m.orbit[q] == k else 1.0)
            wanted = (m.orbit[q] <= k) & (q != p)
            count += wanted
            if m.antipodal and -abs(dot) > least_cosine and wanted:  # near 90 degrees, both ends
                w.pairs[0, count], w.pairs[1, count] = p, q
                w.factors[0, count], w.factors[1, count] = -w.factors[0, at], w.factors[1, at]
                count += 1
    return count


@inner
def refresh(m: Model, w: Scratch, state: Floats) -> None:
    """List the pairs anew if points or radii have changed enough to bring in another."""
    moved = 0.0
    for p in range(w.x.shape[1]):
        dx, dy = w.x[0, p] - w.anchor[0, p], w.x[1, p] - w.anchor[1, p]
        dz = w.x[2, p] - w.anchor[2, p]
        moved = max(moved, dx * dx + dy * dy + dz * dz)
    radii, stale = state[3 * len(m.leader) :], False
    for r in range(len(radii)):
        # Two points rarely make the largest move straight at each other, hence less than 2.
        stale |= radii[r] * m.scale[r] + 1.5 * np.sqrt(moved) > w.reach[r]
    if not stale:
        return
    for r in range(len(radii)):
        w.reach[r] = max(radii[r] * m.scale[r], 0.0) + _SKIN * m.bound[-1]
    for axis in range(3):
        for p in range(w.x.shape[1]):
            w.anchor[axis, p] = w.x[axis, p]
    for term in range(len(m.terms)):
        w.pair_start[term + 1] = _list_term(m, w, term, w.pair_start[term])
