"""Basin hopping: disturb the discs, let them settle, and keep what is better or nearly so."""

import numpy as np

from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._packing.energy import confine, place
from dipy_sc.algorithms._packing.model import Model, Scratch
from dipy_sc.algorithms._packing.penalties import update_multipliers
from dipy_sc.algorithms._packing.relax import assign, relax
from dipy_sc.base._arrays import Floats

# The result changes little when any of these is halved or doubled.
_STEPS_PER_HOP = 300
_SWAP_SHARE = 0.45
_JUMP_SHARE = 0.5  # of the moves that are not swaps
_TOURNAMENT = 3  # the most squeezed of this many discs is moved; much better than any one
_TEMPERATURE = 0.05  # the mean loss accepted, in shares of one orbit in the objective
_HARDENING = 5  # the softness falls by this factor at a time; faster loses the contacts
_SETTLED = 2e-6  # a gain in the objective below this share of the separation ends a descent


@inner
def _jitter(m: Model, k: int, rng: np.random.Generator) -> tuple[float, float, float]:
    """A random vector in the unit ball, confined to where leader k may go."""
    while True:
        a, b, c = 2 * rng.random() - 1, 2 * rng.random() - 1, 2 * rng.random() - 1
        if a * a + b * b + c * c < 1:
            return confine(m, k, a, b, c)


@inner
def _set_leader(state: Floats, k: int, a: float, b: float, c: float) -> None:
    shrink = 1 / np.sqrt(a * a + b * b + c * c)
    state[3 * k], state[3 * k + 1], state[3 * k + 2] = a * shrink, b * shrink, c * shrink


@inner
def _closeness(m: Model, w: Scratch, q: int, a: float, b: float, c: float) -> float:
    dot = a * w.x[0, q] + b * w.x[1, q] + c * w.x[2, q]
    return abs(dot) if m.antipodal else dot


@inner
def _shake(m: Model, w: Scratch, state: Floats, k: int, rng: np.random.Generator) -> None:
    """Displace the discs in the first ring or few around leader k, by up to their own size."""
    p, size = m.leader[k], m.bound[-1]
    reach = size * (1.3 + 3 * rng.random() ** 2)
    for q in range(len(m.orbit)):
        j = m.orbit[q]
        near = _closeness(m, w, q, w.x[0, p], w.x[1, p], w.x[2, p]) > 1 - reach * reach / 2
        if near and m.freedom[j] > 1:
            a, b, c = _jitter(m, j, rng)
            r = m.leader[j]
            _set_leader(state, j, w.x[0, r] + size * a, w.x[1, r] + size * b, w.x[2, r] + size * c)


@inner
def _swap(m: Model, w: Scratch, state: Floats, k: int, rng: np.random.Generator) -> bool:
    """Exchange leader k with a neighbour in another shell, if it has one."""
    p, other, seen = m.leader[k], -1, 0
    a, b, c = w.x[0, p], w.x[1, p], w.x[2, p]
    least = 1 - (1.3 * m.bound[-1]) ** 2 / 2
    for q in range(len(m.orbit)):
        if _closeness(m, w, q, a, b, c) > least and m.shell[q] != m.shell[p]:
            seen += m.freedom[m.orbit[q]] == 3
            if m.freedom[m.orbit[q]] == 3 and rng.random() * seen < 1:
                other = q
    if other < 0 or m.freedom[k] < 3:
        return False
    turn = m.rotation[other]
    for i in range(3):
        state[3 * m.orbit[other] + i] = turn[0, i] * a + turn[1, i] * b + turn[2, i] * c
    _set_leader(state, k, w.x[0, other], w.x[1, other], w.x[2, other])
    return True


@inner
def _jump(m: Model, w: Scratch, state: Floats, k: int, rng: np.random.Generator) -> None:
    """Move leader k to the emptiest of some random places in its shell."""
    shell, best = m.shell[m.leader[k]], 2.0
    tries = 10 + 2 * (m.shell_start[shell + 1] - m.shell_start[shell])
    for _ in range(tries):
        a, b, c = _jitter(m, k, rng)
        shrink, nearest = 1 / np.sqrt(a * a + b * b + c * c), -1.0
        for q in range(m.shell_start[shell], m.shell_start[shell + 1]):
            nearest = max(nearest, shrink * _closeness(m, w, q, a, b, c))
            if nearest > best:
                break
        if nearest < best:
            best = nearest
            _set_leader(state, k, a, b, c)
    w.work[0] += tries * (10 + 0.05 * tries)


@inner
def _stressed(m: Model, w: Scratch, state: Floats, rng: np.random.Generator) -> int:
    """Of a few random movable leaders, the one that is squeezed hardest."""
    stress, offset = w.rows[3], 3 * len(m.leader)
    for k in range(len(m.leader)):
        stress[k] = 0.0
    for term in range(len(m.terms)):
        radius = state[offset + m.terms[term, 2]] * m.scale[m.terms[term, 2]]
        for pair in range(w.pair_start[term], w.pair_start[term + 1]):
            p, q = w.pairs[0, pair], w.pairs[1, pair]
            cosine = _closeness(m, w, q, w.x[0, p], w.x[1, p], w.x[2, p])
            overlap = max(radius - np.sqrt(abs(2 - 2 * cosine)), 0.0)
            stress[m.orbit[p]] += overlap * overlap
            stress[m.orbit[q]] += overlap * overlap
    best, rounds = -1, _TOURNAMENT
    while rounds:
        k = below(len(m.leader), rng)
        if m.freedom[k] > 1:
            rounds -= 1
            if best < 0 or stress[k] > stress[best]:
                best = k
    return best


@inner
def _disturb(m: Model, w: Scratch, state: Floats, rng: np.random.Generator) -> None:
    """Make one random move, around a disc that is likely to be in a bad place."""
    place(m, w, state)
    for k in range(len(m.leader)):
        p = m.leader[k]
        _set_leader(state, k, w.x[0, p], w.x[1, p], w.x[2, p])
    k = _stressed(m, w, state, rng)
    if rng.random() < _SWAP_SHARE and _swap(m, w, state, k, rng):
        return
    if rng.random() < _JUMP_SHARE:
        _jump(m, w, state, k, rng)
    else:
        _shake(m, w, state, k, rng)


@inner
def _settle(m: Model, w: Scratch, state: Floats, softness: float, goal: float) -> float:
    """Relax at a softness, at which discs overlap by about softness / 6 of their size.

    A hop has an energy `goal` to get under; a plain descent has an infinite one.
    """
    hopping = goal < np.inf
    if not hopping:  # the objective is in angles and the radii in chords; hops share one slope
        for r in range(len(w.reward)):
            radius = state[3 * len(m.leader) + r] * m.scale[r]
            w.reward[r] = m.weight[r] / np.sqrt(max(1 - radius * radius / 4, 0.1))
    steps = _STEPS_PER_HOP if hopping else 5 * _STEPS_PER_HOP
    energy = relax(m, w, state, softness * m.load, steps, _tolerance(m, softness), goal)
    if not hopping:
        energy += softness * m.load * update_multipliers(w.penalties)
    return energy


@inner
def _tolerance(m: Model, softness: float) -> float:
    return _SETTLED * softness * m.load * m.bound[-1] * min(softness * 10, 1.0)


@kernel("the design search")
def hop(
    m: Model,
    w: Scratch,
    best: Floats,
    softness: float,
    final_softness: float,
    patience: int,
    most_work: float,
    rng: np.random.Generator,
) -> None:
    """Improve the state `best` in place, harden its discs, and leave its points in `w.x`.

    Hopping ends when `patience` hops in a row gain nothing, or when `w.work` reaches `most_work`.
    """
    current, trial = w.vectors[4], w.vectors[5]
    temperature = _TEMPERATURE * softness * m.load * m.bound[-1] / len(m.leader)
    lowest = energy = _settle(m, w, best, softness, np.inf)
    assign(current, 1.0, best)
    idle = 0
    while idle < patience and w.work[0] < most_work and not w.stop[0]:
        assign(trial, 1.0, current)
        _disturb(m, w, trial, rng)
        goal = energy - temperature * np.log(1 - rng.random())
        found = _settle(m, w, trial, softness, goal)
        idle = 0 if found < lowest - 10 * _tolerance(m, softness) else idle + 1
        if found < goal:
            energy = found
            assign(current, 1.0, trial)
        if found < lowest:
            lowest = found
            assign(best, 1.0, trial)
    while softness > final_softness:
        softness = max(softness / _HARDENING, final_softness)
        _settle(m, w, best, softness, np.inf)
    place(m, w, best)
