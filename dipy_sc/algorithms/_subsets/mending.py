"""Swapping candidates until none conflicts and every fit's noise is under its cap."""

import numpy as np

from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._subsets.inverse import Inverse, follow, rebuild, relate, swap_change
from dipy_sc.algorithms._subsets.pool import Picks, Pool, conflict, demand, holder, replace, save
from dipy_sc.algorithms._subsets.tabu import slot_in_conflict
from dipy_sc.base._arrays import Floats, Ints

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
def _price_noise(p: Pool, s: Picks, q: Inverse, c: int) -> None:
    """Fill `q.price` over c's shell: the change in the cost of noise if c is swapped with each."""
    first, end, leaving = p.start[p.shell[c]], p.start[p.shell[c] + 1], s.slot[c] >= 0
    price = q.price[first:end]
    for j in range(len(price)):
        price[j] = 0.0
    for offset in range(0, len(q.fit), len(s.slot)):
        relate(s, q, offset + c)
        fit, low, high = q.fit[offset + c], offset + first, offset + end
        d, e = q.across[0, low:high], q.across[1, low:high]
        own_d, own_e = q.own[0, low:high], q.own[1, low:high]
        d_c, e_c = q.own[0, offset + c], q.own[1, offset + c]
        noise, cap, size = q.noise[fit], q.cap[fit], max(q.size[fit], 1)
        stiffness, now = _STIFFNESS * (q.slots[fit, 1] - q.slots[fit, 0]), _noise_cost(noise, cap)
        for j in range(len(price)):
            d_old, d_new = (d_c, own_d[j]) if leaving else (own_d[j], d_c)
            e_old, e_new = (e_c, own_e[j]) if leaving else (own_e[j], e_c)
            change = swap_change(d_old, e_old, d_new, e_new, d[j], e[j]) / size
            price[j] += stiffness * (_noise_cost(noise + change, cap) - now)
        s.clock[1] += 4 * len(price) + 100


@inner
def _more_conflicts(p: Pool, s: Picks, old: int, new: int) -> int:
    return s.conflicts[new] - conflict(p, s, old, new) - (s.conflicts[old] - 1)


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
            if c >= 0:
                _price_noise(p, s, q, c)
        for b in s.spare[:entrants]:
            change = q.price[b] + _more_conflicts(p, s, a, b)
            c = p.candidate[partner, p.direction[b]] if d >= 0 else -1
            if c >= 0 and s.slot[c] >= 0:  # an exchange: neither direction ends up in both shells
                change += q.price[c] + _more_conflicts(p, s, c, d) + 2 * conflict(p, s, a, c) - 2
            if change < least:
                least, best = change, (a, b)
        s.clock[1] += (6 if d < 0 else 20) * entrants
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
        for fit in range(len(q.cap)):
            if q.swaps[fit] < 0:
                rebuild(s, q, fit)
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
            s.frozen_until[old] = s.clock[0] + 2 + below(_TABU_STEPS, rng)
            s.frozen_until[new] = s.clock[0] + 1 + below(_SETTLING_STEPS, rng)
            if other >= 0:
                new = p.candidate[p.shell[other], p.direction[old]]
            old = other
    return False


@kernel("the subset search")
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

    The solution in `s` must meet the cosines. Fills `best` and returns the ratio.
    """
    caps, lowest = q.cap.copy(), np.inf
    demand(p, s, cosines)
    for fit in range(len(caps)):
        q.cap[fit] = np.inf
    while True:
        if mend(p, s, q, 1, rng):
            lowest = 0.0
            for fit in range(len(caps)):
                lowest = max(lowest, q.noise[fit] / caps[fit])
            for fit in range(len(caps)):
                q.cap[fit] = caps[fit] * lowest * (1 - _LEAST_GAIN)
            save(s, best)
        if s.clock[1] > most_work or s.stop[0]:
            return lowest
