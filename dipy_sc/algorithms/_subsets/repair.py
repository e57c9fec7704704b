"""Tabu search for a solution that meets every constraint. The first penalty counts conflicts."""

from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms._jit import below, inner
from dipy_sc.algorithms._subsets.state import State
from dipy_sc.algorithms._subsets.swaps import covers, evaluate_swaps, refresh, swap
from dipy_sc.base._arrays import Ints


class TabuList(NamedTuple):
    """The search's memory, and its settings."""

    until: Ints  # (candidates,) the step at which a candidate may move again
    step: Ints  # (1,)
    scratch: Ints  # (candidates,)
    removed_tenure: int  # the most steps before a removed candidate may return
    added_tenure: int  # the most steps before an added candidate may leave
    slots_tried: int  # in one step
    random_share: float  # of the swaps, which breaks cycles


@inner
def _violating_slot(state: State, tabu: TabuList, rng: np.random.Generator) -> int:
    """A random slot that has a conflict or is under a violated constraint; -1 if there is none."""
    penalties, chosen, forced = state.penalties, state.chosen, state.candidates.forced
    conflicts, until, free, now = penalties.potential, tabu.until, tabu.scratch, tabu.step[0]
    n_free, slot = 0, -1
    for each in range(len(chosen)):
        c = np.uint64(chosen[each])
        if conflicts[c] > 0 and not forced[c]:
            slot = free[n_free] = each
            n_free += until[c] <= now
    slot = free[below(n_free, rng)] if n_free else slot
    violated, seen = -1, 0
    for p in range(1, len(penalties.cap)):
        if penalties.value[p] > penalties.cap[p]:
            seen += 1
            violated = p if rng.random() * seen < 1 else violated
    if violated < 0 or (slot >= 0 and rng.random() < 0.5):
        return slot
    first = state.candidates.slot_start[penalties.first_shell[violated]]
    return first + below(state.candidates.slot_start[penalties.end_shell[violated]] - first, rng)


@inner
def _evaluate_exchanges(state: State, old: int, partner: int) -> None:
    """In a split, another part's direction can come only from the partner, in exchange for `old`."""
    candidates, change, shell = state.candidates, state.cost_change, state.candidates.shell[old]
    for other in range(len(candidates.of_direction)):
        shift = candidates.of_direction[other, candidates.direction[old]] - old
        if old + shift >= 0 and other != shell:
            if other == partner:
                evaluate_swaps(state, old + shift)
            for c in range(candidates.start[shell], candidates.start[shell + 1]):
                if state.slot[c + shift] >= 0:  # each swap alone would have counted a conflict
                    change[c] += change[c + shift] - 2 if other == partner else np.inf


@inner
def _best_replacement(state: State, tabu: TabuList, old: int, rng: np.random.Generator) -> int:
    """A random one of the cheapest candidates that are free and not tabu; -1 if there is none."""
    shell, now, ties = state.candidates.shell[old], tabu.step[0], tabu.scratch
    first, end = state.candidates.start[shell], state.candidates.start[shell + 1]
    change, slots, until = state.cost_change[first:end], state.slot[first:], tabu.until[first:]
    for j in range(len(change)):
        change[j] = np.inf if (slots[j] >= 0) | (until[j] > now) else change[j]
    least, n_ties = 1e300, 0
    for j in range(len(change)):
        if change[j] <= least:
            n_ties = n_ties if change[j] == least else 0
            least, ties[n_ties] = change[j], j
            n_ties += 1
    state.work[0] += 2 * len(change) + 40
    if n_ties and rng.random() < tabu.random_share:
        j = below(len(change), rng)
        ties[0], n_ties = j if slots[j] < 0 else ties[0], 1
    return first + ties[below(n_ties, rng)] if n_ties else -1


@inner
def _step(state: State, tabu: TabuList, slot: int, rng: np.random.Generator) -> None:
    """Make the cheapest swap at this slot, or at the next few of its shell that could help."""
    candidates, penalties, now = state.candidates, state.penalties, tabu.step[0]
    shell, violated = candidates.shell[state.chosen[slot]], False
    for p in range(1, len(penalties.cap)):
        violated |= covers(state, p, shell) and penalties.value[p] > penalties.cap[p]
    partner, seen, direction = -1, 0, candidates.direction[state.chosen[slot]]
    for other in range(len(candidates.of_direction) if len(penalties.cap) > 1 else 0):
        if other != shell and candidates.of_direction[other, direction] >= 0:
            seen += 1
            partner = other if rng.random() * seen < 1 else partner
    first, count = candidates.slot_start[shell], candidates.counts[0, shell]
    least, old, new, tried = np.inf, -1, -1, 0
    for offset in range(count):
        c = state.chosen[first + (slot - first + offset) % count]
        movable = not candidates.forced[c] and (offset == 0 or tabu.until[c] <= now)
        if movable and (violated or penalties.potential[c] > 0):
            evaluate_swaps(state, c)
            if partner >= 0:
                _evaluate_exchanges(state, c, partner)
            other, tried = _best_replacement(state, tabu, c, rng), tried + 1
            if other >= 0 and (old < 0 or state.cost_change[other] < least):
                least, old, new = state.cost_change[other], c, other
            if tried == tabu.slots_tried:
                break
    shift = candidates.start[partner] - candidates.start[shell]
    for _ in range(0 if old < 0 else 2 if partner >= 0 and state.slot[new + shift] >= 0 else 1):
        swap(state, old, new)
        tabu.until[old] = now + 2 + below(tabu.removed_tenure, rng)
        tabu.until[new] = now + 1 + below(tabu.added_tenure, rng)
        old, new = new + shift, old + shift


@inner
def repair(state: State, tabu: TabuList, steps: int, rng: np.random.Generator) -> bool:
    """Swap candidates for at most so many steps; return whether every constraint was met."""
    refresh(state)
    for _ in range(steps):
        slot = _violating_slot(state, tabu, rng)
        if slot < 0 or state.stop[0]:
            return slot < 0
        tabu.step[0] += 1
        state.work[0] += 100 + 2 * len(state.chosen)
        _step(state, tabu, slot, rng)
    return False
