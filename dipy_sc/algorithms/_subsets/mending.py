"""Swapping candidates until none conflicts and every fit's noise is under its cap."""

import numpy as np

from dipy_sc.algorithms._geometry import Floats, Ints
from dipy_sc.algorithms._jit import as_int, below, inner, kernel
from dipy_sc.algorithms._subsets.inverse import Inverse, follow, refresh, relate, swap_change
from dipy_sc.algorithms._subsets.pool import Picks, Pool, conflict, demand, holder, replace, save
from dipy_sc.algorithms._subsets.tabu import slot_in_conflict

# Tuned on subsets of real and random tables; the result is flat within a factor of two.
_LOOKS = 10  # slots whose swaps are priced in a step; all of them would make the walk circle
_TABU_STEPS = 3  # at most, before a dropped candidate may return
_SETTLING_STEPS = 2  # at most, before a new candidate may leave
_STIFFNESS = 0.8  # conflicts for each chosen candidate that a unit of `_noise_cost` is worth
_SLACK = 0.5  # what noise under the cap counts, beside noise over it
_LEAST_GAIN = 1e-7  # of the noise; less may be rounding error


@inner
def _noise_cost(noise: float, cap: float) -> float:
    """Like log(noise / cap) near the cap, but bounded, and with less slope under it."""
    excess = 2 * (noise - cap) / (abs(noise) + cap)
    return max(excess, _SLACK * excess)


@inner
def _price(p: Pool, s: Picks, q: Inverse, old: int, new: int, unrelated: int) -> float:
    """The change in conflicts and in the cost of noise; the other of the two was last related."""
    price = float(s.conflicts[new] - conflict(p, s, old, new) - (s.conflicts[old] - 1))
    for offset in range(0, len(q.fit), len(s.slot)):
        i, j, k = np.uint64(offset + old), np.uint64(offset + new), np.uint64(offset + unrelated)
        change = swap_change(
            q.own[0, i], q.own[1, i], q.own[0, j], q.own[1, j], q.across[0, k], q.across[1, k]
        )
        fit = np.uint64(q.fit[i])
        noise, cap = q.noise[fit], q.cap[fit]
        cost = _noise_cost(noise + change / max(q.size[fit], 1), cap) - _noise_cost(noise, cap)
        price += _STIFFNESS * (q.slots[fit, 1] - q.slots[fit, 0]) * cost
    return price


@inner
def _list_entrants(p: Pool, s: Picks, shell: int, rng: np.random.Generator) -> tuple[int, int]:
    """Put in `s.spare` the shell's candidates that may come in; return how many, and the partner.

    Those are the free ones, and in a split those held by one other shell, the partner; else -1.
    """
    partner, seen, count = -1, 0, 0
    for other in range(len(p.candidate)):
        if other != shell and p.candidate[other, p.direction[p.start[shell]]] >= 0:
            seen += 1
            if rng.random() * seen < 1:
                partner = other
    for b in range(p.start[shell], p.start[shell + 1]):
        if s.slot[b] < 0 and s.frozen_until[b] <= s.clock[0]:
            c = holder(p, s, b) if seen else -1
            s.spare[count] = b
            count += c < 0 or p.shell[c] == partner
    s.clock[1] += (3 + 2 * seen) * (p.start[shell + 1] - p.start[shell])
    return count, partner


@inner
def _best_swap(
    p: Pool, s: Picks, q: Inverse, first_slot: int, rng: np.random.Generator
) -> tuple[int, int]:
    """The cheapest swap at some slots of a shell, as (old, new); (-1, -1) if there is none."""
    shell = p.shell[s.chosen[first_slot]]
    low, slots = p.slot_start[shell], p.slot_start[shell + 1] - p.slot_start[shell]
    entrants, partner = _list_entrants(p, s, shell, rng)
    least, best, looks, noisy = np.inf, (-1, -1), 0, False
    for column in range(p.start[shell], len(q.fit), len(s.slot)):
        noisy |= q.noise[q.fit[column]] > q.cap[q.fit[column]]
    for offset in range(slots):
        a = s.chosen[low + (first_slot - low + offset) % slots]
        at_fault = noisy or s.conflicts[a] > 1
        if p.forced[a] or not at_fault or (offset and s.frozen_until[a] > s.clock[0]):
            continue
        d = p.candidate[partner, p.direction[a]] if partner >= 0 else -1
        for c in (a, d):
            for column in range(c, len(q.fit) if c >= 0 else c, len(s.slot)):
                relate(s, q, column)
        for b in s.spare[:entrants]:
            change = _price(p, s, q, a, b, b)
            c = p.candidate[partner, p.direction[b]] if d >= 0 else -1
            if c >= 0 and s.slot[c] >= 0:  # an exchange: neither direction ends up in both shells
                change += _price(p, s, q, c, d, c) + 2 * conflict(p, s, a, c) - 2
            if change < least:
                least, best = change, (a, b)
        s.clock[1] += (14 if d < 0 else 30) * entrants * len(q.fit) // len(s.slot) + 100
        looks += 1
        if looks == _LOOKS:
            break
    return best


@inner
def _slot_at_fault(p: Pool, s: Picks, q: Inverse, rng: np.random.Generator) -> int:
    """A random slot that has a conflict or is in a fit over its cap; -1 if there is none."""
    noisy, seen = -1, 0
    for fit in range(len(q.cap)):
        if q.noise[fit] > q.cap[fit]:
            seen += 1
            if rng.random() * seen < 1:
                noisy = fit
    slot = slot_in_conflict(p, s, rng)
    if noisy < 0 or (slot >= 0 and rng.random() < 0.5):
        return slot
    return q.slots[noisy, 0] + below(q.slots[noisy, 1] - q.slots[noisy, 0], rng)


@inner
def mend(p: Pool, s: Picks, q: Inverse, steps: int, rng: np.random.Generator) -> bool:
    """Tabu search for a solution without conflicts and within the caps; whether one was reached."""
    for _ in range(steps):
        slot = _slot_at_fault(p, s, q, rng)
        if slot < 0:
            return True
        if s.stop[0]:
            break
        s.clock[0] += 1
        s.clock[1] += 300 + 2 * len(s.chosen)
        old, new = _best_swap(p, s, q, slot, rng)
        while old >= 0:  # twice in an exchange
            other = holder(p, s, new)
            replace(p, s, s.slot[old], new)
            for offset in range(0, len(q.fit), len(s.slot)):
                follow(s, q, offset + old, offset + new)
            s.frozen_until[old] = s.clock[0] + 2 + below(as_int(_TABU_STEPS), rng)
            s.frozen_until[new] = s.clock[0] + 1 + below(as_int(_SETTLING_STEPS), rng)
            if other >= 0:
                new = p.candidate[p.shell[other], p.direction[old]]
            old = other
    return False


@kernel
def quieten(
    p: Pool,
    s: Picks,
    q: Inverse,
    cosines: Floats,
    best: Ints,
    most_work: int,
    rng: np.random.Generator,
) -> float:
    """Lower the largest ratio of a fit's noise to its cap, with no term's cosine above `cosines`.

    Fills `best` and returns the ratio; that is infinite if the cosines were never met.
    """
    caps, lowest = q.cap.copy(), np.inf
    demand(p, s, cosines)
    refresh(s, q)
    if slot_in_conflict(p, s, rng) < 0:
        for fit in range(len(caps)):
            q.cap[fit] = np.inf
    while True:
        if mend(p, s, q, as_int(1), rng):
            lowest = 0.0
            for fit in range(len(caps)):
                lowest = max(lowest, q.noise[fit] / caps[fit])
            for fit in range(len(caps)):
                q.cap[fit] = caps[fit] * lowest * (1 - _LEAST_GAIN)
            save(s, best)
        if s.clock[1] > most_work or s.stop[0]:
            return lowest
