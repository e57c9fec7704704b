"""A `Problem` as arrays for the kernels, and the bookkeeping of which candidates conflict."""

from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms._jit import below, inner
from dipy_sc.algorithms._problem import Problem
from dipy_sc.base._arrays import Bools, Floats, Ints

TIE = 1e-12  # cosines closer than this are equal


class Pool(NamedTuple):
    """What stays the same during a search. A solution has one *slot* for each candidate taken."""

    v: Floats  # (3, candidates)
    direction: Ints  # (candidates,)
    shell: Ints  # (candidates,)
    start: Ints  # (shells + 1,) of each shell's candidates
    slot_start: Ints  # (shells + 1,) of each shell's slots
    forced: Bools  # (candidates,)
    candidate: Ints  # (shells, directions) or -1
    members: Bools  # (terms, shells)
    weights: Floats  # (terms,)
    ceilings: Floats  # (terms,) angles that no solution passes
    fold: float  # the cosine of two candidates is max(dot, fold * dot)


class Picks(NamedTuple):
    """A solution under work."""

    chosen: Ints  # (slots,)
    slot: Ints  # (candidates,) or -1
    conflicts: Ints  # (candidates,) with chosen candidates; a chosen one counts itself
    limit: Floats  # (shells, shells) a larger cosine is a conflict
    frozen_until: Ints  # (candidates,) the step at which a candidate may move again
    spare: Ints  # (candidates,)
    clock: Ints  # (2,) steps and work so far
    stop: Bools


def pool_of(problem: Problem) -> Pool:
    """The arrays of a problem, without the terms that have no weight."""
    objective = problem.objective
    candidate = np.full((len(objective.counts), len(problem.points)), -1)
    candidate[problem.shell, problem.direction] = np.arange(len(problem.shell))
    used = objective.weights > 0
    return Pool(
        v=np.ascontiguousarray(problem.vectors.T),
        direction=problem.direction,
        shell=problem.shell,
        start=problem.starts,
        slot_start=np.append(0, np.cumsum(objective.counts)),
        forced=problem.forced,
        candidate=candidate,
        members=objective.members[used],
        weights=objective.weights[used],
        ceilings=problem.ceilings[used],
        fold=-1.0 if objective.antipodal else 1.0,
    )


def picks_of(pool: Pool, chosen: Ints, stop: Bools) -> Picks:
    """Fresh arrays for one thread, holding a solution."""
    size, shells = len(pool.shell), len(pool.candidate)
    slot, chosen = np.full(size, -1), np.sort(chosen)
    slot[chosen] = np.arange(len(chosen))
    conflicts, frozen_until, spare = np.zeros((3, size), np.int64)
    limit, clock = np.zeros((shells, shells)), np.zeros(2, np.int64)
    return Picks(chosen, slot, conflicts, limit, frozen_until, spare, clock, stop)


@inner
def any_candidate(p: Pool, shell: int, rng: np.random.Generator) -> int:
    """A random candidate of a shell."""
    return p.start[shell] + below(p.start[shell + 1] - p.start[shell], rng)


@inner
def holder(p: Pool, s: Picks, c: int) -> int:
    """The chosen candidate that has c's direction; -1 if there is none."""
    for shell in range(len(p.candidate)):
        other = p.candidate[shell, p.direction[c]]
        if other >= 0 and s.slot[other] >= 0:
            return other
    return -1


@inner
def cosine(p: Pool, a: int, b: int) -> float:
    """The cosine between two candidates."""
    dot = p.v[0, a] * p.v[0, b] + p.v[1, a] * p.v[1, b] + p.v[2, a] * p.v[2, b]
    return max(dot, p.fold * dot)


@inner
def conflict(p: Pool, s: Picks, a: int, b: int) -> int:
    """1 if two candidates are too close or are one direction, else 0."""
    close = cosine(p, a, b) > s.limit[p.shell[a], p.shell[b]]
    return int(close or p.direction[a] == p.direction[b])


@inner
def count_conflicts(p: Pool, s: Picks, c: int, sign: int) -> None:
    """Add `sign` to the count of every candidate that conflicts with c."""
    x, y, z, own, fold = p.v[0, c], p.v[1, c], p.v[2, c], p.direction[c], p.fold
    for shell in range(len(p.candidate)):
        limit, first, end = s.limit[p.shell[c], shell], p.start[shell], p.start[shell + 1]
        if limit < 1:
            xs, ys, zs = p.v[0, first:end], p.v[1, first:end], p.v[2, first:end]
            counts = s.conflicts[first:end]
            for i in range(len(counts)):
                dot = x * xs[i] + y * ys[i] + z * zs[i]
                counts[i] += sign * ((dot > limit) | (fold * dot > limit))
            s.clock[1] += len(counts) + 30
        elif p.candidate[shell, own] >= 0:
            s.conflicts[p.candidate[shell, own]] += sign


@inner
def replace(p: Pool, s: Picks, slot: int, c: int) -> None:
    """Put candidate c, which is not chosen, in a slot."""
    count_conflicts(p, s, s.chosen[slot], -1)
    s.slot[s.chosen[slot]] = -1
    s.chosen[slot], s.slot[c] = c, slot
    count_conflicts(p, s, c, 1)


@inner
def load(s: Picks, chosen: Ints) -> None:
    """Hold another solution. The conflicts are out of date until `demand` is called."""
    for slot in range(len(chosen)):
        s.slot[s.chosen[slot]] = -1
    for slot in range(len(chosen)):
        s.chosen[slot], s.slot[chosen[slot]] = chosen[slot], slot


@inner
def save(s: Picks, chosen: Ints) -> None:
    """Copy the solution out."""
    for slot in range(len(chosen)):
        chosen[slot] = s.chosen[slot]


@inner
def demand(p: Pool, s: Picks, cosines: Floats) -> None:
    """From now on, pairs conflict if their cosine is above that of a term that covers them."""
    for g in range(len(s.limit)):
        for h in range(len(s.limit)):
            s.limit[g, h] = 2.0
            for term in range(len(cosines)):
                if p.members[term, g] and p.members[term, h] and cosines[term] < 1 - TIE / 2:
                    s.limit[g, h] = min(s.limit[g, h], cosines[term])
    for c in range(len(s.conflicts)):
        s.conflicts[c] = 0
    for c in s.chosen:
        count_conflicts(p, s, c, 1)


@inner
def measure(p: Pool, s: Picks, cosines: Floats) -> float:
    """Fill in each term's largest cosine, and return the objective."""
    for term in range(len(cosines)):
        cosines[term] = 0.0 if p.fold < 0 else -1.0
    for g in range(len(s.limit)):
        for h in range(g + 1):
            largest = -1.0
            for i in range(p.slot_start[g], p.slot_start[g + 1]):
                for j in range(p.slot_start[h], min(p.slot_start[h + 1], i)):
                    largest = max(largest, cosine(p, s.chosen[i], s.chosen[j]))
            for term in range(len(cosines)):
                if p.members[term, g] and p.members[term, h]:
                    cosines[term] = max(cosines[term], largest if largest < 1 - TIE else 1.0)
    s.clock[1] += 4 * len(s.chosen) ** 2 + 300
    score = 0.0
    for term in range(len(cosines)):
        score += p.weights[term] * np.arccos(cosines[term])
    return score
