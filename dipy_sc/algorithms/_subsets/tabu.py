"""Raising the separations: demand a little more, then swap candidates until nothing conflicts."""

import numpy as np

from dipy_sc.algorithms._geometry import Floats, Ints
from dipy_sc.algorithms._jit import as_int, below, inner, kernel
from dipy_sc.algorithms._subsets.pool import (
    TIE,
    Picks,
    Pool,
    any_candidate,
    count_conflicts,
    demand,
    load,
    measure,
    save,
)

# Tuned on subsets of HCP tables and of tessellations; the result is flat within a factor of two.
_TABU_STEPS = 10  # at most, before a dropped candidate may return
_SETTLING_STEPS = 3  # at most, before a new candidate may leave
_RANDOM_SHARE = 0.01  # of swaps, which breaks cycles
_PATIENCE = 1.5  # steps for each slot in the shortest attempt
_LONGEST_STRIDE = 0.1  # of a term's ceiling
_TRADE_SHARE = 0.8
_LARGEST_TRADE = 0.3  # of a term's ceiling
_TEMPERATURE = 0.008  # how far under the best objective a trade may end, on average


@inner
def _slot_in_conflict(p: Pool, s: Picks, rng: np.random.Generator) -> int:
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
        slot = _slot_in_conflict(p, s, rng)
        if slot < 0:
            return True
        if s.stop[0]:
            break
        s.clock[0] += 1
        old = s.chosen[slot]
        count_conflicts(p, s, old, as_int(-1))
        s.slot[old] = -1
        s.frozen_until[old] = s.clock[0] + 2 + below(as_int(_TABU_STEPS), rng)
        new = _least_conflicting(p, s, p.shell[old], rng)
        if new < 0:
            new = old
        elif rng.random() < _RANDOM_SHARE:
            c = any_candidate(p, p.shell[old], rng)
            new = c if s.slot[c] < 0 else new
        s.chosen[slot], s.slot[new] = new, slot
        s.frozen_until[new] = s.clock[0] + 1 + below(as_int(_SETTLING_STEPS), rng)
        count_conflicts(p, s, new, as_int(1))
    return False


@inner
def _term_to_raise(p: Pool, cosines: Floats, rng: np.random.Generator) -> int:
    """A random term that is below its ceiling; -1 if none is."""
    term, seen = -1, 0
    for t in range(len(cosines)):
        if cosines[t] > np.cos(p.ceilings[t]) + 2 * TIE:
            seen += 1
            if rng.random() * seen < 1:
                term = t
    return term


@inner
def _give_way(
    p: Pool, cosines: Floats, asked: Floats, term: int, loss: float, rng: np.random.Generator
) -> None:
    """Ask `loss` less of the objective from one term other than `term`, or from all of them."""
    other = below(len(cosines), rng)
    for t in range(len(cosines)):
        if t != term and other in (term, t):
            share = p.weights[t] if other == t else 1 - p.weights[term]
            asked[t] = np.cos(max(np.arccos(cosines[t]) - loss / share, 0.0)) + TIE


@kernel
def climb(p: Pool, s: Picks, best: Ints, most_work: int, rng: np.random.Generator) -> None:
    """Search from the solution in `s`, and fill `best`.

    Each attempt raises one term: by a stride that adapts to success while the others hold, or,
    when that has failed, by a random amount at the cost of the others.
    """
    terms, current = len(p.weights), np.empty(len(best), np.int64)
    cosines, asked, stride = np.empty(terms), np.empty(terms), np.full(terms, _LONGEST_STRIDE)
    highest = score = measure(p, s, cosines)
    save(s, current)
    save(s, best)
    failures = 0
    while s.clock[1] < most_work and not s.stop[0]:
        term = _term_to_raise(p, cosines, rng)
        if term < 0:
            break
        for t in range(terms):
            asked[t] = cosines[t] + TIE
        trade = terms > 1 and failures > 0 and rng.random() < _TRADE_SHARE
        rise = (_LARGEST_TRADE * rng.random() ** 3 if trade else stride[term]) * p.ceilings[term]
        if trade:
            dip = -_TEMPERATURE * (1 + failures / 10) * np.log(1 - rng.random())
            loss = score + p.weights[term] * rise - highest * (1 - dip)
            _give_way(p, cosines, asked, term, max(loss, 0.0), rng)
        target = min(np.arccos(cosines[term]) + rise, p.ceilings[term])
        asked[term] = min(np.cos(target) + TIE, cosines[term] - TIE)
        demand(p, s, asked)
        # Mostly short attempts and a few long ones, since the right length is not known.
        success = repair(p, s, 20 + int(_PATIENCE * len(best) / np.sqrt(1 - rng.random())), rng)
        if not trade:
            stride[term] = min(max(stride[term] * (2 if success else 0.25), 1e-4), _LONGEST_STRIDE)
        if success:
            score, failures = measure(p, s, cosines), failures // 2
            save(s, current)
            if score > highest + TIE:
                highest, failures = score, 0
                save(s, best)
        else:
            failures += 1
            load(s, current)
