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

_LEAF_SIZE = 64
_BISECTIONS = 12  # leaves the radii far finer than any set of candidates
_DENSE_CANDIDATES = 5000  # a shell with this many candidates approximates the continuous sphere


class _Domain(NamedTuple):
    """The candidates, shell by shell and within a shell leaf by leaf."""

    vectors: Floats  # (3, candidates)
    direction: Ints
    shell: Ints
    start: Ints  # (shells + 1,)
    leaf: Ints  # (candidates,)
    leaf_start: Ints  # (leaves + 1,)
    leaf_centre: Floats  # (3, leaves)
    leaf_radius: float  # of the largest leaf
    border: float  # the width of the border, as an angle
    fold: float  # the cosine of two candidates is max(dot, fold * dot)


class _Cover(NamedTuple):
    covered: Ints  # (candidates,) 0 or 1
    in_leaf: Ints  # (leaves,) how many are covered
    overlap: Ints  # (candidates,) or -1 when off the border
    newly_covered: Floats  # (3, candidates) those covered in this step
    taken: Ints  # (shells,)


@inner
def _cosine(domain: _Domain, a: int, others: Floats, b: int) -> float:
    dot = (
        domain.vectors[0, a] * others[0, b]
        + domain.vectors[1, a] * others[1, b]
        + domain.vectors[2, a] * others[2, b]
    )
    return max(dot, domain.fold * dot)


@inner
def _covered_near(domain: _Domain, cover: _Cover, x: int, radius: float) -> int:
    """How many covered candidates of x's shell lie within `radius` of it."""
    edge, outside = np.cos(radius), np.cos(min(radius + domain.leaf_radius, np.pi))
    inside = np.cos(radius - domain.leaf_radius) if radius > domain.leaf_radius else 2.0
    total, shell = 0, domain.shell[x]
    for leaf in range(
        domain.leaf[domain.start[shell]], domain.leaf[domain.start[shell + 1] - 1] + 1
    ):
        centre = _cosine(domain, x, domain.leaf_centre, leaf)
        if centre > inside:
            total += cover.in_leaf[leaf]
        elif centre >= outside and cover.in_leaf[leaf]:
            for y in range(
                np.uint64(domain.leaf_start[leaf]), np.uint64(domain.leaf_start[leaf + 1])
            ):
                total += cover.covered[y] * (_cosine(domain, x, domain.vectors, y) > edge)
    return total


@inner
def _cover_cap(
    domain: _Domain, cover: _Cover, centre: int, shell: int, cap: float, own: float
) -> None:
    """Cover a cap in one shell, whose own radius is `own`, and update its overlaps."""
    first = np.uint64(domain.start[shell])
    end = np.uint64(domain.start[shell + 1])
    edge = np.cos(cap)
    n_new = 0
    for x in range(first, end):
        hit = _cosine(domain, centre, domain.vectors, x) > edge and cap > 0
        if (hit or domain.direction[x] == domain.direction[centre]) and not cover.covered[x]:
            cover.covered[x] = 1
            cover.in_leaf[domain.leaf[x]] += 1
            for axis in range(3):
                cover.newly_covered[axis, n_new] = domain.vectors[axis, x]
            n_new += 1
    touching, bordering = np.cos(min(cap + own, np.pi)), np.cos(min(cap + domain.border, np.pi))
    own_edge = np.cos(own)
    for x in range(first, end):
        cosine = _cosine(domain, centre, domain.vectors, x)
        if cosine < min(touching, bordering) or cover.covered[x]:
            continue
        if cover.overlap[x] >= 0:
            more = 0
            for y in range(n_new):
                more += _cosine(domain, x, cover.newly_covered, y) > own_edge
            cover.overlap[x] += more
        elif cosine >= bordering:
            cover.overlap[x] = _covered_near(domain, cover, x, own)


@inner
def _most_overlapping(domain: _Domain, cover: _Cover, counts: Ints) -> int:
    """Return the next candidate, from the first empty shell if any, or -1 if a shell has none."""
    best = -1
    for shell in range(len(counts)):
        if cover.taken[shell] < counts[shell]:
            own, max_overlap = -1, -2
            for x in range(domain.start[shell], domain.start[shell + 1]):
                if cover.overlap[np.uint64(x)] > max_overlap and not cover.covered[np.uint64(x)]:
                    own, max_overlap = x, cover.overlap[x]
            if own < 0 or cover.taken[shell] == 0:
                return own
            if best < 0 or max_overlap > cover.overlap[best]:
                best = own
    return best


@kernel("IMOC")
def _moc(
    domain: _Domain, cover: _Cover, radii: Floats, counts: Ints, chosen: Ints, stop: Bools
) -> bool:
    """Fill the entries of `chosen` that are -1, and return whether these radii allowed it."""
    for step in range(len(chosen)):
        if chosen[step] < 0:
            chosen[step] = _most_overlapping(domain, cover, counts)
        if chosen[step] < 0 or stop[0]:
            return False
        own = domain.shell[chosen[step]]
        cover.taken[own] += 1
        for shell in range(len(counts)):
            _cover_cap(domain, cover, chosen[step], shell, radii[own, shell], radii[shell, shell])
    return True


def _leaves(points: Floats) -> list[Ints]:
    nodes, leaves = [scipy.spatial.KDTree(points, leafsize=_LEAF_SIZE).tree], []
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
    leaf, vectors = np.repeat(np.arange(len(leaves)), sizes), problem.vectors[order]
    means = np.array([problem.vectors[members].mean(axis=0) for members in leaves])
    centres = unit(means + 1e-9)  # opposite points can have a mean of zero
    spacing = np.sqrt(2 * np.pi * (2 - antipodal) / min(map(len, pools)))
    domain = _Domain(
        vectors=np.ascontiguousarray(vectors.T),
        direction=problem.direction[order],
        shell=problem.shell[order],
        start=starts,
        leaf=leaf,
        leaf_start=np.append(0, np.cumsum(sizes)),
        leaf_centre=np.ascontiguousarray(centres.T),
        leaf_radius=float(chord_to_angle(np.linalg.norm(vectors - centres[leaf], axis=1).max()))
        + 1e-9,
        border=float(2 * spacing) if min(map(len, pools)) >= _DENSE_CANDIDATES else np.pi,
        fold=-1.0 if antipodal else 1.0,
    )
    return domain, order


def _uncovered(domain: _Domain) -> _Cover:
    size = len(domain.shell)
    return _Cover(
        covered=np.zeros(size, np.int64),
        in_leaf=np.zeros(len(domain.leaf_start), np.int64),
        overlap=np.full(size, -1),
        newly_covered=np.empty((3, size)),
        taken=np.zeros(len(domain.start) - 1, np.int64),
    )


def imoc(problem: Problem, budget: Budget) -> Ints:
    """Return the best construction found by bisection between zero and the terms' upper bounds."""
    objective, (domain, order) = problem.objective, _domain(problem)
    covers = objective.members[:, :, None] & objective.members[:, None, :]
    term_bounds = np.where(objective.weights > 0, problem.term_bounds, 0)
    largest = (covers * term_bounds[:, None, None]).max(axis=0)
    forced = np.flatnonzero(problem.forced[order])

    def construct(share: float) -> Ints | None:
        chosen = np.append(forced, np.full(objective.counts.sum() - len(forced), -1))
        done = _moc(
            domain, _uncovered(domain), share * largest, objective.counts, chosen, budget.stop
        )
        return order[chosen] if done else None

    low, high, found = 0.0, 1.0, [np.sort(problem.random_solution(np.random.default_rng(0)))]
    for number in range(_BISECTIONS):
        share = (low + high) / 2
        (chosen,) = budget.map(construct, [share], f"IMOC {number + 1}/{_BISECTIONS}")
        low, high = (low, share) if chosen is None else (share, high)
        found += [] if chosen is None else [chosen]
    return max(reversed(found), key=problem.score)
