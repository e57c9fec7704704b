"""Tabu search for a solution that meets every constraint. The first penalty counts conflicts."""

from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms._jit import below, inner
from dipy_sc.algorithms._subsets.energy import update_energy
from dipy_sc.algorithms._subsets.state import State
from dipy_sc.algorithms._subsets.swaps import change_places, covers, evaluate_swaps, refresh, swap
from dipy_sc.base._arrays import Floats, Ints

# These were tuned on real and random tables and on tessellations, and may vary by a factor of two.
_SLOTS_TRIED = 10  # in a constrained step; trying all of them would make the search cycle
_RANDOM_SHARE = 0.01  # the fraction of unconstrained steps that are random, which breaks cycles


class TabuList(NamedTuple):
    """The short-term memory of the tabu search."""

    until: Ints  # (candidates,) the step at which a candidate may move again
    step: Ints  # (1,)
    scratch: Ints  # (candidates,)


@inner
def _violating_slot(state: State, tabu: TabuList, rng: np.random.Generator) -> int:
    """Return a random slot that has a conflict or is in a violated constraint, or else -1."""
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
    """Correct the costs in a split, where a used direction must be exchanged with `partner`."""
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
def _cheapest(
    state: State, tabu: TabuList, shell: int, costs: Floats, rng: np.random.Generator
) -> int:
    """Return one of a shell's cheapest unused, non-tabu candidates at random, or else -1."""
    first, end, now = state.candidates.start[shell], state.candidates.start[shell + 1], tabu.step[0]
    own, slots, until = costs[first:end], state.slot[first:end], tabu.until[first:end]
    shifted, ties, n_ties = state.after[first:end], tabu.scratch, 0
    for j in range(len(own)):
        shifted[j] = np.inf if (slots[j] >= 0) | (until[j] > now) else max(own[j] + 1e4, 0.0)
    keys = shifted.view(np.int64)  # same order as the floats, but an integer minimum vectorises
    least = keys[0]
    for j in range(len(keys)):
        least = min(least, keys[j])
    for j in range(len(keys)):
        if keys[j] == least:
            ties[n_ties], n_ties = j, n_ties + 1
    state.work[0] += 2 * len(own) + 40
    return first + ties[below(n_ties, rng)] if shifted[ties[0]] < np.inf else -1


@inner
def _forbid(tabu: TabuList, old: int, new: int, tenure: int, rng: np.random.Generator) -> None:
    tabu.until[old] = tabu.step[0] + 2 + below(tenure, rng)
    tabu.until[new] = tabu.step[0] + 1 + below(max(tenure // 3, 2), rng)


@inner
def _unconstrained_step(state: State, tabu: TabuList, old: int, rng: np.random.Generator) -> None:
    """Replace `old` by the candidate that has the fewest conflicts once `old` is removed."""
    update_energy(state, 0, old, -1.0)
    start, shell = state.candidates.start, state.candidates.shell[old]
    new = _cheapest(state, tabu, shell, state.penalties.potential, rng)
    if rng.random() < _RANDOM_SHARE:
        new = start[shell] + below(start[shell + 1] - start[shell], rng)
    new = old if new < 0 or state.slot[new] >= 0 else new
    update_energy(state, 0, new, 1.0)
    change_places(state, old, new)
    _forbid(tabu, old, new, 10, rng)


@inner
def _constrained_step(state: State, tabu: TabuList, slot: int, rng: np.random.Generator) -> None:
    """Make the cheapest swap at this slot, or at the next few of its shell that could help."""
    candidates, penalties, now = state.candidates, state.penalties, tabu.step[0]
    shell, violated = candidates.shell[state.chosen[slot]], False
    for p in range(1, len(penalties.cap)):
        violated |= covers(state, p, shell) and penalties.value[p] > penalties.cap[p]
    partner, seen, direction = -1, 0, candidates.direction[state.chosen[slot]]
    for other in range(len(candidates.of_direction)):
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
            other, tried = _cheapest(state, tabu, shell, state.cost_change, rng), tried + 1
            if other >= 0 and (old < 0 or state.cost_change[other] < least):
                least, old, new = state.cost_change[other], c, other
            if tried == _SLOTS_TRIED:
                break
    shift = candidates.start[partner] - candidates.start[shell]
    for _ in range(0 if old < 0 else 2 if partner >= 0 and state.slot[new + shift] >= 0 else 1):
        swap(state, old, new)
        _forbid(tabu, old, new, 3, rng)
        old, new = new + shift, old + shift


@inner
def repair(state: State, tabu: TabuList, steps: int, rng: np.random.Generator) -> bool:
    """Make at most `steps` swaps, and return whether every constraint is then met."""
    refresh(state)
    for _ in range(steps):
        slot = _violating_slot(state, tabu, rng)
        if slot < 0 or state.stop[0]:
            return slot < 0
        tabu.step[0] += 1
        state.work[0] += 80 + 2 * len(state.chosen)
        if len(state.penalties.cap) > 1:
            _constrained_step(state, tabu, slot, rng)
        else:
            _unconstrained_step(state, tabu, state.chosen[slot], rng)
    return False
