"""Local minimisation of the energy by L-BFGS with a backtracking line search.

L-BFGS is written out because a step takes a few microseconds, less than a call into a library.
"""

from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._packing.energy import energy_and_gradient
from dipy_sc.algorithms._packing.model import HISTORY, Model, Workspace
from dipy_sc.base._arrays import Floats

_MAX_MOVE = 0.3  # of one coordinate in one step, in separations
_INITIAL_INVERSE_HESSIAN = 0.1  # about the inverse curvature of a disc with six contacts
_MAX_BACKTRACKS = 12
_CHECK_EVERY = 8  # steps between checks of the rate of descent
# A descent is abandoned if, at its current rate, it would need more than this number of further
# checks to reach its threshold. Most hops are rejected, so they take most of the time.
_EXTRAPOLATED_CHECKS = 6.0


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
    """Set target = factor * source. This compiles much faster than numpy's slice assignment."""
    for i in range(len(target)):
        target[i] = factor * source[i]


@inner
def _two_loop_recursion(workspace: Workspace, stored: int) -> None:
    """Compute the quasi-Newton step from the gradient, by the two-loop recursion."""
    gradient, step = workspace.state_buffers[0], workspace.state_buffers[1]
    steps = workspace.history[0]
    changes = workspace.history[1]
    rho = workspace.lbfgs_scalars[0]
    alpha = workspace.lbfgs_scalars[1]
    assign(step, -1.0, gradient)
    oldest, inverse_hessian = max(stored - HISTORY, 0), _INITIAL_INVERSE_HESSIAN
    for age in range(stored - 1, oldest - 1, -1):
        k = age % HISTORY
        alpha[k] = rho[k] * _dot(steps[k], step)
        _add(step, -alpha[k], changes[k])
    if stored:
        k = (stored - 1) % HISTORY
        inverse_hessian = 1 / (rho[k] * _dot(changes[k], changes[k]))
    assign(step, inverse_hessian, step)
    for age in range(oldest, stored):
        k = age % HISTORY
        _add(step, alpha[k] - rho[k] * _dot(changes[k], step), steps[k])


@inner
def minimise(
    model: Model,
    workspace: Workspace,
    state: Floats,
    pressure: float,
    max_steps: int,
    tolerance: float,
    threshold: float,
) -> float:
    """Minimise the energy from `state`, in place, and return the final energy.

    The descent stops when the decrease between two checks is below `tolerance`, or is too small for
    the energy to fall below `threshold`.
    """
    gradient = workspace.state_buffers[0]
    step = workspace.state_buffers[1]
    trial = workspace.state_buffers[2]
    trial_gradient = workspace.state_buffers[3]
    energy = checked_energy = energy_and_gradient(model, workspace, state, pressure, gradient)
    max_move, stored = _MAX_MOVE * model.bound[-1], 0
    for count in range(1, max_steps + 1):
        _two_loop_recursion(workspace, stored)
        slope, largest = _dot(gradient, step), 0.0
        if not slope < 0 or workspace.stop[0]:
            break
        if _dot(step, step) > max_move * max_move:
            for i in range(len(step)):
                largest = max(largest, abs(step[i]))
        length = max_move / max(largest, max_move)
        for _ in range(_MAX_BACKTRACKS):
            for i in range(len(step)):
                trial[i] = state[i] + length * step[i]
            trial_energy = energy_and_gradient(model, workspace, trial, pressure, trial_gradient)
            if trial_energy <= energy + 1e-4 * length * slope:
                break
            length *= 0.35
        if not trial_energy < energy:
            break
        k = stored % HISTORY
        taken, change = workspace.history[0, k], workspace.history[1, k]
        for i in range(len(step)):
            taken[i], change[i] = length * step[i], trial_gradient[i] - gradient[i]
        assign(state, 1.0, trial)
        assign(gradient, 1.0, trial_gradient)
        curvature, energy = _dot(taken, change), trial_energy
        stored = stored + 1 if curvature > 0 else 0
        workspace.lbfgs_scalars[0, k] = 1 / curvature
        if count % _CHECK_EVERY == 0:
            decrease, checked_energy = checked_energy - energy, energy
            if decrease < tolerance or energy - _EXTRAPOLATED_CHECKS * decrease > threshold:
                break
    return energy
