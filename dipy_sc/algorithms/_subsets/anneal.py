"""Annealing towards subsets that are both wide and quiet, in one or several nested levels.

It needs no reference values, so a short run is of use at once, and each run ends elsewhere. The
cost of a level is, summed over its shells and terms,

    - gain * E^(-1/16) - 4 * calm * noise^(-1/4),    E = sum over pairs of (sine^2 + softening)^-8.

The first part is a soft minimum of the sines between directions, and the second is nearly the
logarithm of the noise. A *strict* run has demands instead: it counts the pairs that are too close,
adds how far each noise is over its cap, and ends when nothing is left.

Each shell's candidates stand in a permutation, whose heads are the levels.
"""

from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._subsets.inverse import Inverse, follow, rebuild, relate, swap_change
from dipy_sc.algorithms._subsets.pool import Picks
from dipy_sc.base._arrays import Floats, Ints

_REFRESH_SWAPS = 200  # before rounding errors in the energies can add up
_NEVER = 1e6  # the price of a swap that repeats a direction while another is left out
_LEAST_ENERGY = 1e-9
_NEGLIGIBLE = 12  # in temperatures; a swap that is so much dearer than the best is never made


class Levels(NamedTuple):
    """What stays the same. A level has a term for each shell, and a last one for all together."""

    v: Floats  # (3, candidates) shell by shell
    shell: Ints  # (candidates,)
    axis: Ints  # (candidates,) the first in its shell that has the same direction
    start: Ints  # (shells + 1,) of each shell's candidates, and of its slots
    counts: Ints  # (levels, shells) ascending by level
    movable: Ints  # the slots that a step may empty
    gain: Floats  # (levels, terms)
    reach: Floats  # (levels, terms) the softening; if strict, the least squared sine
    calm: Floats  # (levels, shells)
    cap: Floats  # (levels, shells) on noise, if strict
    antipodal: bool
    strict: bool


class Walk(NamedTuple):
    """What changes."""

    level: Ints  # (candidates,) the lowest that holds it; `levels` for none
    field: Floats  # (levels, 2, candidates) its energy with the others in its shell, and in all
    energy: Floats  # (levels, terms)
    copies: Ints  # (levels, candidates) how many of a level have that `axis`
    pairs: Floats  # (2, candidates) the energies with one candidate
    bias: Floats  # (candidates,) a cost for being in the first level, in temperatures
    best: Ints  # (candidates,) the permutation of least cost so far
    sines: Floats  # (levels, terms) the separations in that, as `_squared_sine` measures them


@inner
def _squared_sine(dot: float, antipodal: bool) -> float:
    """For signed directions it is the squared chord, which is the same for small angles."""
    return 1 - dot * dot if antipodal else 2 - 2 * dot


@inner
def _width(energy: float, strict: bool) -> float:
    if strict:
        return -energy
    return 1 / np.sqrt(np.sqrt(np.sqrt(np.sqrt(max(energy, _LEAST_ENERGY)))))


@inner
def _quietness(noise: float, cap: float, strict: bool) -> float:
    if strict:
        return min(cap / max(abs(noise), 1.0) - 1, 0.0)
    return 4 / np.sqrt(np.sqrt(max(abs(noise), 1.0)))


@inner
def _fill_pairs(t: Levels, pairs: Floats, c: int, first: int, reach: float) -> None:
    """The energy between c and each candidate from `first` on; none with itself."""
    x, y, z, antipodal, end = t.v[0, c], t.v[1, c], t.v[2, c], t.antipodal, first + len(pairs)
    xs, ys, zs = t.v[0, first:end], t.v[1, first:end], t.v[2, first:end]
    for j in range(len(pairs)):
        pairs[j] = _squared_sine(x * xs[j] + y * ys[j] + z * zs[j], antipodal)
    if t.strict:
        for j in range(len(pairs)):
            pairs[j] = pairs[j] < reach
    else:
        for j in range(len(pairs)):
            k = 1 / (pairs[j] + reach)
            k *= k
            k *= k
            pairs[j] = k * k
    pairs[c - first] = 0.0


@inner
def _charge(t: Levels, w: Walk, level: int, c: int, sign: float) -> None:
    """Add (1) or remove (-1) a candidate in a level's energies."""
    shell, shells = t.shell[c], t.counts.shape[1]
    w.copies[level, t.axis[c]] += int(sign)
    for row in range(2):
        term = shells if row else shell
        if t.gain[level, term] > 0:
            first, end = (0, len(t.shell)) if row else (t.start[shell], t.start[shell + 1])
            pairs, field = w.pairs[row, first:end], w.field[level, row, first:end]
            _fill_pairs(t, pairs, c, first, t.reach[level, term])
            w.energy[level, term] += sign * w.field[level, row, c]
            for j in range(len(pairs)):
                field[j] += sign * pairs[j]


@inner
def _recharge(t: Levels, w: Walk) -> None:
    for level in range(len(t.counts)):
        for c in range(len(t.shell)):
            w.field[level, 0, c] = w.field[level, 1, c] = 0.0
            w.copies[level, c] = 0
        for term in range(w.energy.shape[1]):
            w.energy[level, term] = 0.0
        for c in range(len(t.shell)):
            if w.level[c] <= level:
                _charge(t, w, level, c, 1.0)


@inner
def _cost(t: Levels, s: Picks, q: Inverse, w: Walk) -> float:
    """It also works out anew the fits that need it."""
    cost, shells = 0.0, t.counts.shape[1]
    for level in range(len(t.counts)):
        for term in range(shells + 1):
            cost -= t.gain[level, term] * _width(w.energy[level, term], t.strict)
        for shell in range(shells):
            fit = level * shells + shell
            if q.swaps[fit] < 0:
                rebuild(s, q, fit)
            cost -= t.calm[level, shell] * _quietness(q.noise[fit], t.cap[level, shell], t.strict)
    return cost


@inner
def _add_prices(t: Levels, s: Picks, q: Inverse, w: Walk, level: int, old: int) -> None:
    """Add to `q.price` the change in a level's cost if `old` gives way to one that it lacks."""
    shell, shells = t.shell[old], t.counts.shape[1]
    first, end = t.start[shell], t.start[shell + 1]
    price, entry, strict = q.price[first:end], w.level[first:end], t.strict
    axes, copies = t.axis[first:end], w.copies[level]
    for j in range(len(price)):
        more_repeats = axes[j] != t.axis[old] and copies[axes[j]] >= copies[t.axis[old]]
        price[j] += _NEVER * (more_repeats and entry[j] > level)
    for row in range(2):
        term = shells if row else shell
        gain, energy = t.gain[level, term], w.energy[level, term]
        if gain > 0:
            pairs, field = w.pairs[row, first:end], w.field[level, row, first:end]
            _fill_pairs(t, pairs, old, first, t.reach[level, term])
            rest, now = max(energy - w.field[level, row, old], 0.0), _width(energy, strict)
            for j in range(len(price)):
                change = now - _width(rest + max(field[j] - pairs[j], 0.0), strict)
                price[j] += gain * change * (entry[j] > level)
    fit, column = level * shells + shell, level * len(t.shell) + old
    if q.size[fit]:
        relate(s, q, column)
        low, high = q.start[fit], q.start[fit + 1]
        d, e = q.across[0, low:high], q.across[1, low:high]
        own_d, own_e = q.own[0, low:high], q.own[1, low:high]
        d_old, e_old, noise = q.own[0, column], q.own[1, column], q.noise[fit]
        calm, cap, size = t.calm[level, shell], t.cap[level, shell], q.size[fit]
        now = _quietness(noise, cap, strict)
        for j in range(len(price)):
            after = noise + swap_change(d_old, e_old, own_d[j], own_e[j], d[j], e[j]) / size
            price[j] += calm * (now - _quietness(after, cap, strict)) * (entry[j] > level)


@inner
def _successor(
    t: Levels, s: Picks, q: Inverse, w: Walk, old: int, heat: float, rng: np.random.Generator
) -> int:
    """The candidate to take the place of `old`, or `old` itself, by Boltzmann's weights."""
    first, end, own = t.start[t.shell[old]], t.start[t.shell[old] + 1], w.level[old]
    for c in range(first, end):
        q.price[c] = heat * (w.bias[c] - w.bias[old]) * (own == 0)
    for level in range(own, len(t.counts)):
        _add_prices(t, s, q, w, level, old)
    least, total, chosen = 0.0, 0.0, old
    q.price[old] = 0.0
    for c in range(first, end):
        if w.level[c] > own:
            least = min(least, q.price[c])
    for c in range(first, end):
        if (w.level[c] > own or c == old) and q.price[c] < least + _NEGLIGIBLE * heat:
            weight = np.exp((least - q.price[c]) / heat)
            total += weight
            if rng.random() * total < weight:
                chosen = c
    return chosen


@inner
def _is_settled(t: Levels, q: Inverse, w: Walk, c: int) -> bool:
    """Whether a strict run has nothing to gain from moving c: its shell meets every demand."""
    shell, shells = t.shell[c], t.counts.shape[1]
    for level in range(len(t.counts)):
        noisy = q.noise[level * shells + shell] > t.cap[level, shell]
        if noisy or w.energy[level, shell] > 0 or w.field[level, 1, c] * (w.level[c] <= level) > 0:
            return False
    return True


@inner
def _swap(t: Levels, s: Picks, q: Inverse, w: Walk, old: int, new: int) -> None:
    s.chosen[s.slot[old]], s.chosen[s.slot[new]] = new, old
    s.slot[old], s.slot[new] = s.slot[new], s.slot[old]
    for level in range(w.level[old], w.level[new]):
        _charge(t, w, level, old, -1.0)
        _charge(t, w, level, new, 1.0)
        offset = level * len(t.shell)
        if q.size[q.fit[offset + old]]:
            follow(s, q, offset + old, offset + new)
    w.level[old], w.level[new] = w.level[new], w.level[old]


@inner
def _adopt_best(t: Levels, s: Picks, w: Walk) -> None:
    for slot in range(len(w.best)):
        c = s.chosen[slot] = w.best[slot]
        s.slot[c], w.level[c] = slot, 0
        for level in range(len(t.counts)):
            w.level[c] += slot - t.start[t.shell[c]] >= t.counts[level, t.shell[c]]


@inner
def _measure(t: Levels, s: Picks, q: Inverse, w: Walk) -> None:
    """Fill `w.sines` and `q.noise`."""
    for fit in range(len(q.size)):
        rebuild(s, q, fit)
    for a in range(len(t.shell)):
        for b in range(a if w.level[a] < len(t.counts) else 0):
            dot = t.v[0, a] * t.v[0, b] + t.v[1, a] * t.v[1, b] + t.v[2, a] * t.v[2, b]
            sine = np.sqrt(max(_squared_sine(dot, t.antipodal), 0.0))
            for level in range(max(w.level[a], w.level[b]), len(t.counts)):
                w.sines[level, -1] = min(w.sines[level, -1], sine)
                if t.shell[a] == t.shell[b]:
                    w.sines[level, t.shell[a]] = min(w.sines[level, t.shell[a]], sine)


@kernel("the subset search")
def anneal(
    t: Levels, s: Picks, q: Inverse, w: Walk, heats: Floats, rng: np.random.Generator
) -> None:
    """From `w.best`, a sweep at each temperature. Leaves the best there, and measures it."""
    _adopt_best(t, s, w)
    _recharge(t, w)
    lowest, swaps = _cost(t, s, q, w), 0
    for heat in heats:
        for _ in range(len(t.movable)):
            if s.stop[0] or (t.strict and lowest <= 0):
                break
            old = s.chosen[t.movable[below(len(t.movable), rng)]]
            if t.strict and _is_settled(t, q, w, old):
                continue
            new = _successor(t, s, q, w, old, heat, rng)
            if new == old:
                continue
            _swap(t, s, q, w, old, new)
            swaps += 1
            if swaps % (_REFRESH_SWAPS + len(t.movable)) == 0:
                _recharge(t, w)
            cost = _cost(t, s, q, w)
            if cost < lowest:
                lowest = cost
                for slot in range(len(w.best)):
                    w.best[slot] = s.chosen[slot]
    _adopt_best(t, s, w)
    _measure(t, s, q, w)
