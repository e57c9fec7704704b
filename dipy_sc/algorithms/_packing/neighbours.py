"""The Verlet neighbour list: the pairs of discs that overlap or are close to overlapping."""

import numpy as np

from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._packing.model import Model, Workspace
from dipy_sc.base._arrays import Floats

# Pairs are listed up to this distance beyond their radius, in units of the smallest bound on a
# radius. A thinner skin gives a shorter list, which must be rebuilt more often.
_SKIN = 0.45


@inner
def _sort_into_cells(workspace: Workspace, first: int, end: int, side: int) -> None:
    """Sort points into a square grid over (|x|, |y|), which puts u and -u in one cell."""
    points = workspace.points
    cell, start, sorted_points = workspace.cells[0], workspace.cells[1], workspace.cells[2]
    for c in range(side * side + 2):
        start[c] = 0
    for p in range(first, end):
        row = int(abs(points[0, p]) * side)
        column = int(abs(points[1, p]) * side)
        cell[p] = max(0, min(row, side - 1)) * side + max(0, min(column, side - 1))
        start[cell[p] + 2] += 1
    for c in range(side * side):
        start[c + 2] += start[c + 1]
    for p in range(first, end):
        slot = start[cell[p] + 1]
        start[cell[p] + 1] += 1
        sorted_points[slot] = p
        for axis in range(3):
            workspace.point_buffers[axis, slot] = points[axis, p]


@inner
def _list_term(model: Model, workspace: Workspace, term: int, count: int) -> int:
    """Append a term's close pairs to the list, and return the new length of the list.

    Each representative is paired with the points of its own orbit and of earlier orbits.
    """
    points = workspace.points
    first = model.terms[term, 0]
    end = model.terms[term, 1]
    cutoff = workspace.cutoff[model.terms[term, 2]]
    side = max(1, min(int(1 / cutoff), int(np.sqrt(end - first))))
    _sort_into_cells(workspace, first, end, side)
    start = workspace.cells[1]
    sorted_points = workspace.cells[2]
    close = workspace.cells[3]
    rows = workspace.point_buffers
    min_cosine, capacity = 1 - cutoff * cutoff / 2, workspace.pairs.shape[1]
    for p in range(first, end):
        k = model.orbit[p]
        if model.representative[k] != p or model.rank[k] == 0:
            continue
        row, column = workspace.cells[0, p] // side, workspace.cells[0, p] % side
        px, py, pz = points[0, p], points[1, p], points[2, p]
        found = 0
        for near_row in range(max(row - 1, 0), min(row + 2, side)):
            low = np.uint64(start[near_row * side + max(column - 1, 0)])
            high = np.uint64(start[near_row * side + min(column + 2, side)])
            workspace.work[0] += 0.22 * (high - low) + 4
            for slot in range(low, high):
                dot = px * rows[0, slot] + py * rows[1, slot] + pz * rows[2, slot]
                close[np.uint64(found)] = slot
                found += (abs(dot) if model.antipodal else dot) > min_cosine
        for i in range(min(found, (capacity - 1 - count) // 2)):
            q = np.uint64(sorted_points[np.uint64(close[i])])
            dot = px * points[0, q] + py * points[1, q] + pz * points[2, q]
            # Every pair is written, and only the wanted ones are counted, which avoids a branch.
            at = np.uint64(count)
            workspace.pairs[0, at], workspace.pairs[1, at] = p, q
            workspace.pair_factors[0, at] = np.copysign(1.0, dot) if model.antipodal else 1.0
            workspace.pair_factors[1, at] = model.relative_size[k] * (
                0.5 if model.orbit[q] == k else 1.0
            )
            wanted = (model.orbit[q] <= k) & (q != p)
            count += wanted
            # Near 90 degrees, both ends of an axis are neighbours.
            if model.antipodal and -abs(dot) > min_cosine and wanted:
                workspace.pairs[0, count], workspace.pairs[1, count] = p, q
                workspace.pair_factors[0, count] = -workspace.pair_factors[0, at]
                workspace.pair_factors[1, count] = workspace.pair_factors[1, at]
                count += 1
    return count


@inner
def update_neighbours(model: Model, workspace: Workspace, state: Floats) -> None:
    """Rebuild the list if the points or radii have changed enough to add another pair."""
    points = workspace.points
    max_squared_move = 0.0
    for p in range(points.shape[1]):
        dx = points[0, p] - workspace.listed_points[0, p]
        dy = points[1, p] - workspace.listed_points[1, p]
        dz = points[2, p] - workspace.listed_points[2, p]
        max_squared_move = max(max_squared_move, dx * dx + dy * dy + dz * dz)
    radii, stale = state[3 * len(model.representative) :], False
    for r in range(len(radii)):
        # Two points rarely both move the largest distance towards each other, so the factor is
        # below 2.
        stale |= (
            radii[r] * model.radius_scale[r] + 1.5 * np.sqrt(max_squared_move) > workspace.cutoff[r]
        )
    if not stale:
        return
    for r in range(len(radii)):
        workspace.cutoff[r] = max(radii[r] * model.radius_scale[r], 0.0) + _SKIN * model.bound[-1]
    for axis in range(3):
        for p in range(points.shape[1]):
            workspace.listed_points[axis, p] = points[axis, p]
    for term in range(len(model.terms)):
        workspace.pair_start[term + 1] = _list_term(
            model, workspace, term, workspace.pair_start[term]
        )
