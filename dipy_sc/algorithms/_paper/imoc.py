"""Iterative maximum overlap construction.

For given radii, MOC covers a cap around each direction taken, and next takes the uncovered
candidate whose own cap overlaps the covered set most. IMOC bisects for the largest radii at which
MOC reaches the counts. Areas are counts of candidates. The paper's three accelerations are here:
the leaves of a k-d tree for neighbour search, overlaps kept from step to step, and, among many
candidates, overlaps only for those on the border of the covered set.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import chord_to_angle, unit
from dipy_sc.algorithms._jit import inner, kernel
from dipy_sc.algorithms._problem import Problem
from dipy_sc.base._arrays import Bools, Floats, Ints

_LEAF = 64
_BISECTIONS = 12  # leaves the radii far finer than any set of candidates
_MANY = 5000  # candidates in a shell, from which they stand for the continuous sphere


class _Domain(NamedTuple):
    """The candidates, shell by shell and within a shell leaf by leaf."""

    v: Floats  # (3, candidates)
    direction: Ints
    shell: Ints
    start: Ints  # (shells + 1,)
    leaf: Ints  # (candidates,)
    leaf_start: Ints  # (leaves + 1,)
    leaf_centre: Floats  # (3, leaves)
    leaf_radius: float  # of the widest
    border: float  # the width of the border, as an angle
    fold: float  # the cosine of two candidates is max(dot, fold * dot)


class _Cover(NamedTuple):
    covered: Ints  # (candidates,) 0 or 1
    in_leaf: Ints  # (leaves,) how many are covered
    overlap: Ints  # (candidates,) or -1 when off the border
    fresh: Floats  # (3, candidates) those covered in this step
    taken: Ints  # (shells,)


@inner
def _cosine(d: _Domain, a: int, others: Floats, b: int) -> float:
    dot = d.v[0, a] * others[0, b] + d.v[1, a] * others[1, b] + d.v[2, a] * others[2, b]
    return max(dot, d.fold * dot)


@inner
def _covered_near(d: _Domain, c: _Cover, x: int, radius: float) -> int:
    """How many covered candidates of x's shell lie within `radius` of it."""
    edge, outside = np.cos(radius), np.cos(min(radius + d.leaf_radius, np.pi))
    inside = np.cos(radius - d.leaf_radius) if radius > d.leaf_radius else 2.0
    total, shell = 0, d.shell[x]
    for leaf in range(d.leaf[d.start[shell]], d.leaf[d.start[shell + 1] - 1] + 1):
        centre = _cosine(d, x, d.leaf_centre, leaf)
        if centre > inside:
            total += c.in_leaf[leaf]
        elif centre >= outside and c.in_leaf[leaf]:
            for y in range(np.uint64(d.leaf_start[leaf]), np.uint64(d.leaf_start[leaf + 1])):
                total += c.covered[y] * (_cosine(d, x, d.v, y) > edge)
    return total


@inner
def _cover_cap(d: _Domain, c: _Cover, centre: int, shell: int, cap: float, own: float) -> None:
    """Cover a cap in one shell, whose own radius is `own`, and bring its overlaps up to date."""
    first, end, edge, n_fresh = (
        np.uint64(d.start[shell]),
        np.uint64(d.start[shell + 1]),
        np.cos(cap),
        0,
    )
    for x in range(first, end):
        hit = _cosine(d, centre, d.v, x) > edge and cap > 0
        if (hit or d.direction[x] == d.direction[centre]) and not c.covered[x]:
            c.covered[x] = 1
            c.in_leaf[d.leaf[x]] += 1
            for axis in range(3):
                c.fresh[axis, n_fresh] = d.v[axis, x]
            n_fresh += 1
    touching, bordering = np.cos(min(cap + own, np.pi)), np.cos(min(cap + d.border, np.pi))
    own_edge = np.cos(own)
    for x in range(first, end):
        cosine = _cosine(d, centre, d.v, x)
        if cosine < min(touching, bordering) or c.covered[x]:
            continue
        if c.overlap[x] >= 0:
            more = 0
            for y in range(n_fresh):
                more += _cosine(d, x, c.fresh, y) > own_edge
            c.overlap[x] += more
        elif cosine >= bordering:
            c.overlap[x] = _covered_near(d, c, x, own)


@inner
def _most_overlapping(d: _Domain, c: _Cover, counts: Ints) -> int:
    """The next candidate, from the first empty shell if there is one; -1 if a shell is stuck."""
    best = -1
    for shell in range(len(counts)):
        if c.taken[shell] < counts[shell]:
            own, most = -1, -2
            for x in range(d.start[shell], d.start[shell + 1]):
                if c.overlap[np.uint64(x)] > most and not c.covered[np.uint64(x)]:
                    own, most = x, c.overlap[x]
            if own < 0 or c.taken[shell] == 0:
                return own
            if best < 0 or most > c.overlap[best]:
                best = own
    return best


@kernel("IMOC")
def _moc(d: _Domain, c: _Cover, radii: Floats, counts: Ints, chosen: Ints, stop: Bools) -> bool:
    """Fill the places in `chosen` that hold -1; whether that was possible at these radii."""
    for step in range(len(chosen)):
        if chosen[step] < 0:
            chosen[step] = _most_overlapping(d, c, counts)
        if chosen[step] < 0 or stop[0]:
            return False
        own = d.shell[chosen[step]]
        c.taken[own] += 1
        for shell in range(len(counts)):
            _cover_cap(d, c, chosen[step], shell, radii[own, shell], radii[shell, shell])
    return True


def _leaves(points: Floats) -> list[Ints]:
    nodes, leaves = [scipy.spatial.KDTree(points, leafsize=_LEAF).tree], []
    for node in nodes:
        if hasattr(node, "idx"):
            leaves.append(np.sort(node.idx))
        else:
            nodes += [node.less, node.greater]
    return leaves


def _domain(problem: Problem) -> tuple[_Domain, Ints]:
    """The domain, and the problem's number for each of its candidates."""
    starts, antipodal = problem.starts, problem.objective.antipodal
    pools = np.split(problem.vectors, starts[1:-1])
    leaves = [
        first + leaf for first, pool in zip(starts, pools, strict=False) for leaf in _leaves(pool)
    ]
    order, sizes = np.concatenate(leaves), [len(leaf) for leaf in leaves]
    leaf, v = np.repeat(np.arange(len(leaves)), sizes), problem.vectors[order]
    means = np.array([problem.vectors[members].mean(axis=0) for members in leaves])
    centres = unit(means + 1e-9)  # opposite points can have a mean of zero
    spacing = np.sqrt(2 * np.pi * (2 - antipodal) / min(map(len, pools)))
    domain = _Domain(
        v=np.ascontiguousarray(v.T),
        direction=problem.direction[order],
        shell=problem.shell[order],
        start=starts,
        leaf=leaf,
        leaf_start=np.append(0, np.cumsum(sizes)),
        leaf_centre=np.ascontiguousarray(centres.T),
        leaf_radius=float(chord_to_angle(np.linalg.norm(v - centres[leaf], axis=1).max())) + 1e-9,
        border=float(2 * spacing) if min(map(len, pools)) >= _MANY else np.pi,
        fold=-1.0 if antipodal else 1.0,
    )
    return domain, order


def _uncovered(domain: _Domain) -> _Cover:
    size = len(domain.shell)
    return _Cover(
        covered=np.zeros(size, np.int64),
        in_leaf=np.zeros(len(domain.leaf_start), np.int64),
        overlap=np.full(size, -1),
        fresh=np.empty((3, size)),
        taken=np.zeros(len(domain.start) - 1, np.int64),
    )


def imoc(problem: Problem, budget: Budget) -> Ints:
    """The best construction met while bisecting along the line from zero to the terms' ceilings."""
    objective, (domain, order) = problem.objective, _domain(problem)
    covers = objective.members[:, :, None] & objective.members[:, None, :]
    ceilings = np.where(objective.weights > 0, problem.ceilings, 0)
    largest = (covers * ceilings[:, None, None]).max(axis=0)
    forced = np.flatnonzero(problem.forced[order])

    def construct(share: float) -> Ints | None:
        chosen = np.append(forced, np.full(objective.counts.sum() - len(forced), -1))
        done = _moc(
            domain, _uncovered(domain), share * largest, objective.counts, chosen, budget.stop
        )
        return order[chosen] if done else None

    low, high, found = 0.0, 1.0, [np.sort(problem.any_solution(np.random.default_rng(0)))]
    for number in range(_BISECTIONS):
        share = (low + high) / 2
        (chosen,) = budget.map(construct, [share], f"IMOC {number + 1}/{_BISECTIONS}")
        low, high = (low, share) if chosen is None else (share, high)
        found += [] if chosen is None else [chosen]
    return max(reversed(found), key=problem.score)
