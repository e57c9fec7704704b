"""Swapping candidates until none conflicts with another."""

import numpy as np

from dipy_sc.algorithms._jit import below, inner
from dipy_sc.algorithms._subsets.pool import Picks, Pool, any_candidate, count_conflicts

# Tuned on subsets of HCP tables and of tessellations; the result is flat within a factor of two.
_TABU_STEPS = 10  # at most, before a dropped candidate may return
_SETTLING_STEPS = 3  # at most, before a new candidate may leave
_RANDOM_SHARE = 0.01  # of swaps, which breaks cycles


@inner
def slot_in_conflict(p: Pool, s: Picks, rng: np.random.Generator) -> int:
    """A random slot that has a conflict, a settled one if there is any; -1 if none has."""
    settled, recent = 0, -1
    for slot in range(len(s.chosen)):
        c = np.uint64(s.chosen[slot])
        if s.conflicts[c] > 1 and not p.forced[c]:
            recent = slot
            s.spare[settled] = slot
            settled += s.frozen_until[c] <= s.clock[0]
    return s.spare[below(settled, rng)] if settled else recent


@inner
def _least_conflicting(p: Pool, s: Picks, shell: int, rng: np.random.Generator) -> int:
    """A random one of the shell's free candidates with fewest conflicts; -1 if none is free."""
    first, end, now = p.start[shell], p.start[shell + 1], s.clock[0]
    conflicts, slots, frozen = s.conflicts[first:end], s.slot[first:end], s.frozen_until[first:end]
    barred, costs = 1 << 40, s.spare[first:end]
    least = barred
    for i in range(len(costs)):
        costs[i] = conflicts[i] + barred * ((slots[i] >= 0) | (frozen[i] > now))
        least = min(least, costs[i])
    if least >= barred:
        return -1
    ties = 0
    for i in range(len(costs)):
        if costs[i] == least:
            costs[ties] = i
            ties += 1
    s.clock[1] += 2 * len(costs) + 2 * len(s.chosen) + 100
    return first + costs[below(ties, rng)]


@inner
def repair(p: Pool, s: Picks, steps: int, rng: np.random.Generator) -> bool:
    """Tabu search for a solution without conflicts; whether one was reached."""
    for _ in range(steps):
        slot = slot_in_conflict(p, s, rng)
        if slot < 0:
            return True
        if s.stop[0]:
            break
        s.clock[0] += 1
        old = s.chosen[slot]
        count_conflicts(p, s, old, -1)
        s.slot[old] = -1
        s.frozen_until[old] = s.clock[0] + 2 + below(_TABU_STEPS, rng)
        new = _least_conflicting(p, s, p.shell[old], rng)
        if new < 0:
            new = old
        elif rng.random() < _RANDOM_SHARE:
            c = any_candidate(p, p.shell[old], rng)
            new = c if s.slot[c] < 0 else new
        s.chosen[slot], s.slot[new] = new, slot
        s.frozen_until[new] = s.clock[0] + 1 + below(_SETTLING_STEPS, rng)
        count_conflicts(p, s, new, 1)
    return False
