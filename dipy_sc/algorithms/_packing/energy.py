"""The energy of soft discs under pressure, and its gradient.

    E = sum over pairs of max(0, radius - chord)^2 - pressure * (weighted radii - penalties)

As the pressure falls to zero, the radii at a minimum become the separations.
"""

import numpy as np

from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._packing.model import Model, Scratch
from dipy_sc.algorithms._packing.neighbours import refresh
from dipy_sc.algorithms._packing.penalties import shell_penalty
from dipy_sc.base._arrays import Floats

_TINY = 1e-14  # keeps two points in one place from dividing by zero


@inner
def place(m: Model, w: Scratch, state: Floats) -> None:
    """Set the points from the leaders."""
    x, turn = w.x, m.rotation
    for k in range(len(m.leader)):
        a, b, c = state[3 * k], state[3 * k + 1], state[3 * k + 2]
        shrink, p = 1 / np.sqrt(a * a + b * b + c * c), np.uint64(m.leader[k])
        x[0, p], x[1, p], x[2, p] = a * shrink, b * shrink, c * shrink
    if len(m.leader) < len(m.orbit):
        for q in range(len(m.orbit)):
            p = np.uint64(m.leader[np.uint64(m.orbit[q])])
            a, b, c = x[0, p], x[1, p], x[2, p]
            for i in range(3):
                x[i, q] = turn[q, i, 0] * a + turn[q, i, 1] * b + turn[q, i, 2] * c


@inner
def _overlaps(w: Scratch, term: int, radius: float) -> tuple[float, float]:
    """A term's squared overlaps and their derivative by the radius; adds to the forces."""
    first, end = w.pair_start[term], w.pair_start[term + 1]
    x, force, ps, qs = w.x, w.force, w.pairs[0, first:end], w.pairs[1, first:end]
    signs, shares, values = w.factors[0, first:end], w.factors[1, first:end], w.factors[2]
    # Three passes, so that the square roots and divisions vectorise.
    for k in range(len(ps)):
        p, q = ps[k], qs[k]
        values[k] = x[0, p] * x[0, q] + x[1, p] * x[1, q] + x[2, p] * x[2, q]
    total = slope = 0.0
    for k in range(len(ps)):
        chord = np.sqrt(abs(2 - 2 * signs[k] * values[k]) + _TINY)
        overlap = 0.5 * (radius - chord + abs(radius - chord))  # max(0, .) without a branch
        push = shares[k] * overlap
        total += push * overlap
        slope += push
        values[k] = 2 * signs[k] * push / chord
    for k in range(len(ps)):  # only the part along the sphere counts, so u - v may be just -v
        p, q, push = ps[k], qs[k], values[k]
        for axis in range(3):
            force[axis, p] -= push * x[axis, q]
            force[axis, q] -= push * x[axis, p]
    return total, 2 * slope


@inner
def _gather(m: Model, w: Scratch, state: Floats, gradient: Floats) -> None:
    """Turn the forces on the points into the gradient by the leaders."""
    x, force, turn = w.x, w.force, m.rotation
    if len(m.leader) < len(m.orbit):
        for q in range(len(m.orbit)):
            p = m.leader[np.uint64(m.orbit[q])]
            if p != q:
                a, b, c = force[0, q], force[1, q], force[2, q]
                for i in range(3):
                    force[i, p] += turn[q, 0, i] * a + turn[q, 1, i] * b + turn[q, 2, i] * c
    for k in range(len(m.leader)):
        p = np.uint64(m.leader[k])
        a, b, c = force[0, p], force[1, p], force[2, p]
        outward = a * x[0, p] + b * x[1, p] + c * x[2, p]
        length = state[3 * k] * x[0, p] + state[3 * k + 1] * x[1, p] + state[3 * k + 2] * x[2, p]
        a, b, c = outward * x[0, p] - a, outward * x[1, p] - b, outward * x[2, p] - c
        if m.freedom[k] < 3:
            a, b, c = confine(m, k, a, b, c)
        shrink = 1 / length
        gradient[3 * k], gradient[3 * k + 1], gradient[3 * k + 2] = (
            a * shrink,
            b * shrink,
            c * shrink,
        )


@inner
def confine(m: Model, k: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    """Project a vector onto the directions in which leader k may move."""
    onto = m.projector
    return (
        onto[k, 0, 0] * a + onto[k, 0, 1] * b + onto[k, 0, 2] * c,
        onto[k, 1, 0] * a + onto[k, 1, 1] * b + onto[k, 1, 2] * c,
        onto[k, 2, 0] * a + onto[k, 2, 1] * b + onto[k, 2, 2] * c,
    )


@inner
def evaluate(m: Model, w: Scratch, state: Floats, pressure: float, gradient: Floats) -> float:
    """The energy; fills `gradient`."""
    place(m, w, state)
    refresh(m, w, state)
    for axis in range(3):
        for p in range(len(m.orbit)):
            w.force[axis, p] = 0.0
    total, offset = 0.0, 3 * len(m.leader)
    for r in range(len(w.reward)):
        gradient[offset + r] = -pressure * w.reward[r] * m.scale[r]
        total += gradient[offset + r] * state[offset + r]
    for term in range(len(m.terms)):
        r = m.terms[term, 2]
        squares, slope = _overlaps(w, term, state[offset + r] * m.scale[r])
        total += squares
        gradient[offset + r] += slope * m.scale[r]
    for shell in range(w.penalties.weight.shape[1]):
        first, end = m.shell_start[shell], m.shell_start[shell + 1]
        energy, work = shell_penalty(w.penalties, shell, w.x, first, end, pressure, w.force)
        total += energy
        w.work[0] += work
    _gather(m, w, state, gradient)
    w.work[0] += w.pair_start[-1] + 4 * len(m.leader) + 1.5 * len(m.orbit) + 100
    w.work[1] += 1
    return total
