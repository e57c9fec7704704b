"""Descent to the nearest minimum of the energy.

L-BFGS is written out because a step takes a few microseconds, less than a call into a library.
"""

from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._packing.energy import evaluate
from dipy_sc.algorithms._packing.model import HISTORY, Model, Scratch
from dipy_sc.base._arrays import Floats

_LONGEST_MOVE = 0.3  # of one coordinate in one step, in separations
_FIRST_STEP = 0.1  # about the inverse curvature of a disc with six contacts
_HALVINGS = 12
_CHECK_EVERY = 8  # steps between looks at the rate of descent
# A descent is given up once it would need this many more looks, at its present rate, to reach
# its goal. Most hops fail, so this is where the time goes.
_HOPE = 6.0


@inner
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def _add(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inner
def assign(target: Floats, factor: float, source: Floats) -> None:
    """target = factor * source, which compiles far sooner than numpy's slice assignment."""
    for i in range(len(target)):
        target[i] = factor * source[i]


@inner
def _descent(w: Scratch, stored: int) -> None:
    """The two-loop recursion: turn the gradient into the quasi-Newton step."""
    gradient, step = w.vectors[0], w.vectors[1]
    steps, changes, rho, alpha = w.history[0], w.history[1], w.recursion[0], w.recursion[1]
    assign(step, -1.0, gradient)
    oldest, curvature = max(stored - HISTORY, 0), _FIRST_STEP
    for age in range(stored - 1, oldest - 1, -1):
        k = age % HISTORY
        alpha[k] = rho[k] * _dot(steps[k], step)
        _add(step, -alpha[k], changes[k])
    if stored:
        k = (stored - 1) % HISTORY
        curvature = 1 / (rho[k] * _dot(changes[k], changes[k]))
    assign(step, curvature, step)
    for age in range(oldest, stored):
        k = age % HISTORY
        _add(step, alpha[k] - rho[k] * _dot(changes[k], step), steps[k])


@inner
def relax(
    m: Model,
    w: Scratch,
    state: Floats,
    pressure: float,
    most_steps: int,
    tolerance: float,
    goal: float,
) -> float:
    """Move `state` downhill and return its energy.

    Stops when a look finds a gain below `tolerance`, or too small a gain to get below `goal`.
    """
    gradient, step, trial, trial_gradient = w.vectors[0], w.vectors[1], w.vectors[2], w.vectors[3]
    energy = last_look = evaluate(m, w, state, pressure, gradient)
    longest, stored = _LONGEST_MOVE * m.bound[-1], 0
    for count in range(1, most_steps + 1):
        _descent(w, stored)
        slope, largest = _dot(gradient, step), 0.0
        if not slope < 0 or w.stop[0]:
            break
        if _dot(step, step) > longest * longest:
            for i in range(len(step)):
                largest = max(largest, abs(step[i]))
        length = longest / max(largest, longest)
        for _ in range(_HALVINGS):
            for i in range(len(step)):
                trial[i] = state[i] + length * step[i]
            lower = evaluate(m, w, trial, pressure, trial_gradient)
            if lower <= energy + 1e-4 * length * slope:
                break
            length *= 0.35
        if not lower < energy:
            break
        k = stored % HISTORY
        taken, change = w.history[0, k], w.history[1, k]
        for i in range(len(step)):
            taken[i], change[i] = length * step[i], trial_gradient[i] - gradient[i]
        assign(state, 1.0, trial)
        assign(gradient, 1.0, trial_gradient)
        bend, energy = _dot(taken, change), lower
        stored = stored + 1 if bend > 0 else 0
        w.recursion[0, k] = 1 / bend
        if count % _CHECK_EVERY == 0:
            gain, last_look = last_look - energy, energy
            if gain < tolerance or energy - _HOPE * gain > goal:
                break
    return energy
