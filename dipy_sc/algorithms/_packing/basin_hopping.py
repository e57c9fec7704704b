"""Basin hopping: perturb the discs, minimise the energy, and accept by the Metropolis rule."""

import numpy as np

from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._packing.energy import compute_points, project
from dipy_sc.algorithms._packing.lbfgs import assign, minimise
from dipy_sc.algorithms._packing.model import Model, Workspace
from dipy_sc.algorithms._packing.penalties import update_multipliers
from dipy_sc.base._arrays import Floats

# The result changes little when any of these is halved or doubled.
_STEPS_PER_HOP = 300
_SWAP_SHARE = 0.45
_RELOCATION_SHARE = 0.5  # of the moves that are not swaps
# The disc with the most overlap in a random sample of this size is moved, which works much better
# than moving a random disc.
_TOURNAMENT_SIZE = 3
# The mean accepted loss, relative to one orbit's share of the objective.
_TEMPERATURE = 0.05
# Hardening divides the softness by this factor in each stage; a larger factor loses the contacts.
_HARDENING_FACTOR = 5
# A descent ends when the objective gains less than this fraction of the separation.
_RELATIVE_TOLERANCE = 2e-6


@inner
def _random_displacement(
    model: Model, k: int, rng: np.random.Generator
) -> tuple[float, float, float]:
    """Return a random vector in the unit ball, projected onto the subspace of orbit k."""
    while True:
        a, b, c = 2 * rng.random() - 1, 2 * rng.random() - 1, 2 * rng.random() - 1
        if a * a + b * b + c * c < 1:
            return project(model, k, a, b, c)


@inner
def _set_representative(state: Floats, k: int, a: float, b: float, c: float) -> None:
    inverse_norm = 1 / np.sqrt(a * a + b * b + c * c)
    state[3 * k] = a * inverse_norm
    state[3 * k + 1] = b * inverse_norm
    state[3 * k + 2] = c * inverse_norm


@inner
def _cosine(model: Model, workspace: Workspace, q: int, a: float, b: float, c: float) -> float:
    points = workspace.points
    dot = a * points[0, q] + b * points[1, q] + c * points[2, q]
    return abs(dot) if model.antipodal else dot


@inner
def _displace_patch(
    model: Model, workspace: Workspace, state: Floats, k: int, rng: np.random.Generator
) -> None:
    """Displace the discs within a few rings of representative k, each by up to one diameter."""
    points = workspace.points
    p, diameter = model.representative[k], model.bound[-1]
    patch_radius = diameter * (1.3 + 3 * rng.random() ** 2)
    for q in range(len(model.orbit)):
        j = model.orbit[q]
        cosine = _cosine(model, workspace, q, points[0, p], points[1, p], points[2, p])
        if cosine > 1 - patch_radius * patch_radius / 2 and model.rank[j] > 1:
            a, b, c = _random_displacement(model, j, rng)
            r = model.representative[j]
            _set_representative(
                state,
                j,
                points[0, r] + diameter * a,
                points[1, r] + diameter * b,
                points[2, r] + diameter * c,
            )


@inner
def _swap_shells(
    model: Model, workspace: Workspace, state: Floats, k: int, rng: np.random.Generator
) -> bool:
    """Exchange representative k with a neighbour in another shell. Return whether it has one."""
    points = workspace.points
    p, other, seen = model.representative[k], -1, 0
    a, b, c = points[0, p], points[1, p], points[2, p]
    min_cosine = 1 - (1.3 * model.bound[-1]) ** 2 / 2
    for q in range(len(model.orbit)):
        if _cosine(model, workspace, q, a, b, c) > min_cosine and model.shell[q] != model.shell[p]:
            seen += model.rank[model.orbit[q]] == 3
            if model.rank[model.orbit[q]] == 3 and rng.random() * seen < 1:
                other = q
    if other < 0 or model.rank[k] < 3:
        return False
    rotation = model.rotation[other]
    for i in range(3):
        state[3 * model.orbit[other] + i] = (
            rotation[0, i] * a + rotation[1, i] * b + rotation[2, i] * c
        )
    _set_representative(state, k, points[0, other], points[1, other], points[2, other])
    return True


@inner
def _relocate(
    model: Model, workspace: Workspace, state: Floats, k: int, rng: np.random.Generator
) -> None:
    """Move representative k to the largest hole in its shell among some random positions."""
    shell, best = model.shell[model.representative[k]], 2.0
    tries = 10 + 2 * (model.shell_start[shell + 1] - model.shell_start[shell])
    for _ in range(tries):
        a, b, c = _random_displacement(model, k, rng)
        inverse_norm, nearest = 1 / np.sqrt(a * a + b * b + c * c), -1.0
        for q in range(model.shell_start[shell], model.shell_start[shell + 1]):
            nearest = max(nearest, inverse_norm * _cosine(model, workspace, q, a, b, c))
            if nearest > best:
                break
        if nearest < best:
            best = nearest
            _set_representative(state, k, a, b, c)
    workspace.work[0] += tries * (10 + 0.05 * tries)


@inner
def _tournament_select(
    model: Model, workspace: Workspace, state: Floats, rng: np.random.Generator
) -> int:
    """Return the orbit with the largest sum of squared overlaps among a few random movable ones."""
    points = workspace.points
    stress, offset = workspace.point_buffers[3], 3 * len(model.representative)
    for k in range(len(model.representative)):
        stress[k] = 0.0
    for term in range(len(model.terms)):
        radius = state[offset + model.terms[term, 2]] * model.radius_scale[model.terms[term, 2]]
        for pair in range(workspace.pair_start[term], workspace.pair_start[term + 1]):
            p, q = workspace.pairs[0, pair], workspace.pairs[1, pair]
            cosine = _cosine(model, workspace, q, points[0, p], points[1, p], points[2, p])
            overlap = max(radius - np.sqrt(abs(2 - 2 * cosine)), 0.0)
            stress[model.orbit[p]] += overlap * overlap
            stress[model.orbit[q]] += overlap * overlap
    best, rounds = -1, _TOURNAMENT_SIZE
    while rounds:
        k = below(len(model.representative), rng)
        if model.rank[k] > 1:
            rounds -= 1
            if best < 0 or stress[k] > stress[best]:
                best = k
    return best


@inner
def _perturb(model: Model, workspace: Workspace, state: Floats, rng: np.random.Generator) -> None:
    """Make one random move at a disc that is likely to be badly placed."""
    points = workspace.points
    compute_points(model, workspace, state)
    for k in range(len(model.representative)):
        p = model.representative[k]
        _set_representative(state, k, points[0, p], points[1, p], points[2, p])
    k = _tournament_select(model, workspace, state, rng)
    if rng.random() < _SWAP_SHARE and _swap_shells(model, workspace, state, k, rng):
        return
    if rng.random() < _RELOCATION_SHARE:
        _relocate(model, workspace, state, k, rng)
    else:
        _displace_patch(model, workspace, state, k, rng)


@inner
def _minimise_at_softness(
    model: Model, workspace: Workspace, state: Floats, softness: float, threshold: float
) -> float:
    """Minimise the energy at a softness. Discs then overlap by about softness / 6 of a diameter.

    A hop passes the `threshold` that the energy must fall below. A plain descent passes infinity.
    """
    hopping = threshold < np.inf
    # The objective is in angles and the radii are chords. All hops share one linearisation.
    if not hopping:
        for r in range(len(workspace.objective_slope)):
            radius = state[3 * len(model.representative) + r] * model.radius_scale[r]
            workspace.objective_slope[r] = model.weight[r] / np.sqrt(
                max(1 - radius * radius / 4, 0.1)
            )
    max_steps = _STEPS_PER_HOP if hopping else 5 * _STEPS_PER_HOP
    pressure, tolerance = softness * model.unit_pressure, _tolerance(model, softness)
    energy = minimise(model, workspace, state, pressure, max_steps, tolerance, threshold)
    if not hopping:
        energy += pressure * update_multipliers(workspace.penalties)
    return energy


@inner
def _tolerance(model: Model, softness: float) -> float:
    return (
        _RELATIVE_TOLERANCE
        * softness
        * model.unit_pressure
        * model.bound[-1]
        * min(softness * 10, 1.0)
    )


@kernel("the design search")
def basin_hopping(
    model: Model,
    workspace: Workspace,
    best: Floats,
    softness: float,
    final_softness: float,
    patience: int,
    max_work: float,
    rng: np.random.Generator,
) -> None:
    """Improve the state `best` in place, harden its discs, and put its points in the workspace.

    Hopping ends after `patience` consecutive hops without improvement, or when the work reaches
    `max_work`.
    """
    current, trial = workspace.state_buffers[4], workspace.state_buffers[5]
    temperature = (
        _TEMPERATURE * softness * model.unit_pressure * model.bound[-1] / len(model.representative)
    )
    lowest = energy = _minimise_at_softness(model, workspace, best, softness, np.inf)
    assign(current, 1.0, best)
    stalled = 0
    while stalled < patience and workspace.work[0] < max_work and not workspace.stop[0]:
        assign(trial, 1.0, current)
        _perturb(model, workspace, trial, rng)
        threshold = energy - temperature * np.log(1 - rng.random())
        found = _minimise_at_softness(model, workspace, trial, softness, threshold)
        stalled = 0 if found < lowest - 10 * _tolerance(model, softness) else stalled + 1
        if found < threshold:
            energy = found
            assign(current, 1.0, trial)
        if found < lowest:
            lowest = found
            assign(best, 1.0, trial)
    while softness > final_softness:
        softness = max(softness / _HARDENING_FACTOR, final_softness)
        _minimise_at_softness(model, workspace, best, softness, np.inf)
    compute_points(model, workspace, best)
