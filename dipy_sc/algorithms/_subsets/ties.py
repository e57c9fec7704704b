"""Breaking ties: lower the energy while every separation holds."""

import numpy as np

from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._subsets.field import Field, charge, price, recharge
from dipy_sc.algorithms._subsets.pool import (
    TIE,
    Picks,
    Pool,
    any_candidate,
    conflict,
    demand,
    holder,
    measure,
    replace,
    save,
)
from dipy_sc.algorithms._subsets.tabu import repair
from dipy_sc.base._arrays import Ints

_LEAST_GAIN = 1e-9  # of the energy, counting a candidate's with itself; less is rounding error
_MOST_SWEEPS = 200
_MOST_KICKS = 4
_REPAIR_STEPS = 100


@inner
def _allowed(p: Pool, s: Picks, a: int, b: int, c: int, d: int) -> bool:
    """Whether no conflict arises if b replaces a and, unless c is -1, d replaces c."""
    left = s.conflicts[b] - conflict(p, s, a, b)
    if c < 0:
        return left == 0
    left += s.conflicts[d] + conflict(p, s, b, d)
    return left == conflict(p, s, c, b) + conflict(p, s, a, d) + conflict(p, s, c, d)


@inner
def _swap(p: Pool, s: Picks, f: Field, old: int, new: int) -> None:
    replace(p, s, s.slot[old], new)
    charge(p, s, f, old, -1.0)
    charge(p, s, f, new, 1.0)


@inner
def _bring_in(p: Pool, s: Picks, f: Field, b: int, least_gain: float) -> float:
    """Make the best allowed swap that takes in b, if it gains; return the change in energy.

    If another shell holds b's direction, that shell gets the direction that b replaces.
    """
    c, shell = holder(p, s, b), p.shell[b]
    if c == b or s.conflicts[b] > 1 + (c >= 0):
        return 0.0
    best, best_a, best_d = -least_gain, -1, -1
    for a in s.chosen[p.slot_start[shell] : p.slot_start[shell + 1]]:
        d = p.candidate[p.shell[c], p.direction[a]] if c >= 0 else -1
        if not p.forced[a] and _allowed(p, s, a, b, c, d):
            change = price(p, f, a, b, c, d)
            s.clock[1] += 30
            if change < best:
                best, best_a, best_d = change, a, d
    s.clock[1] += (8 if c < 0 else 30) * (p.slot_start[shell + 1] - p.slot_start[shell])
    if best_a < 0:
        return 0.0
    _swap(p, s, f, best_a, b)
    if c >= 0:
        _swap(p, s, f, c, best_d)
    return best


@inner
def _descend(p: Pool, s: Picks, f: Field) -> float:
    """Swap until nothing gains; return the energy."""
    energy = recharge(p, s, f)
    for _ in range(_MOST_SWEEPS):
        before = energy
        for b in range(len(p.shell)):
            if not s.stop[0]:
                energy += _bring_in(p, s, f, b, _LEAST_GAIN * (abs(before) + 1e4))
        if energy == before:
            break
    return energy


@inner
def _kick(p: Pool, s: Picks, rng: np.random.Generator) -> None:
    """Make a few random swaps, heedless of conflicts."""
    for _ in range(1 + below(_MOST_KICKS, rng)):
        slot = below(len(s.chosen), rng)
        new = any_candidate(p, p.shell[s.chosen[slot]], rng)
        if s.slot[new] < 0 and not p.forced[s.chosen[slot]]:
            replace(p, s, slot, new)
            s.frozen_until[new] = s.clock[0] + 10
    s.clock[1] += 300


@inner
def _restore(p: Pool, s: Picks, chosen: Ints) -> None:
    """Go back to a solution of the same shape, touching only what differs."""
    for slot in range(len(chosen)):
        s.spare[s.chosen[slot]] = 0
    for c in chosen:
        s.spare[c] = 1
    slot = 0
    for c in chosen:
        if s.slot[c] < 0:
            while s.spare[s.chosen[slot]]:
                slot += 1
            replace(p, s, slot, c)


@kernel("the subset search")
def spread(
    p: Pool, s: Picks, f: Field, best: Ints, most_work: int, rng: np.random.Generator
) -> float:
    """Fill `best` with the lowest energy found at the separations of `s`; return that energy."""
    cosines = np.empty(len(p.weights))
    measure(p, s, cosines)
    for term in range(len(cosines)):
        cosines[term] += TIE
    demand(p, s, cosines)
    lowest = _descend(p, s, f)
    save(s, best)
    while s.clock[1] < most_work and not s.stop[0]:
        _kick(p, s, rng)
        if repair(p, s, _REPAIR_STEPS, rng):
            energy = _descend(p, s, f)
            if energy < lowest:
                lowest = energy
                save(s, best)
        if rng.random() < 0.7:  # otherwise wander on, to reach solutions far from this one
            _restore(p, s, best)
    return lowest
