"""The energy of soft discs under pressure, and its gradient.

    E = sum over pairs of max(0, radius - chord)^2 - pressure * (weighted radii - penalties)

As the pressure falls to zero, the radii at a minimum become the separations.
"""

import numpy as np

from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._packing.model import Model, Workspace
from dipy_sc.algorithms._packing.neighbours import update_neighbours
from dipy_sc.algorithms._packing.penalties import shell_penalty
from dipy_sc.base._arrays import Floats

_TINY = 1e-14  # prevents a division by zero when two points coincide


@inner
def compute_points(model: Model, workspace: Workspace, state: Floats) -> None:
    """Compute all points from the representatives of their orbits."""
    points, rotation = workspace.points, model.rotation
    for k in range(len(model.representative)):
        a, b, c = state[3 * k], state[3 * k + 1], state[3 * k + 2]
        inverse_norm, p = 1 / np.sqrt(a * a + b * b + c * c), np.uint64(model.representative[k])
        points[0, p] = a * inverse_norm
        points[1, p] = b * inverse_norm
        points[2, p] = c * inverse_norm
    if len(model.representative) < len(model.orbit):
        for q in range(len(model.orbit)):
            p = np.uint64(model.representative[np.uint64(model.orbit[q])])
            a, b, c = points[0, p], points[1, p], points[2, p]
            for i in range(3):
                points[i, q] = rotation[q, i, 0] * a + rotation[q, i, 1] * b + rotation[q, i, 2] * c


@inner
def _overlaps(workspace: Workspace, term: int, radius: float) -> tuple[float, float]:
    """Return a term's sum of squared overlaps and its derivative by the radius.

    Adds to the forces.
    """
    first, end = workspace.pair_start[term], workspace.pair_start[term + 1]
    points = workspace.points
    force = workspace.force
    firsts = workspace.pairs[0, first:end]
    seconds = workspace.pairs[1, first:end]
    signs = workspace.pair_factors[0, first:end]
    weights = workspace.pair_factors[1, first:end]
    values = workspace.pair_factors[2]
    # The work is split into three passes, so that the square roots and divisions vectorise.
    for k in range(len(firsts)):
        p, q = firsts[k], seconds[k]
        values[k] = (
            points[0, p] * points[0, q] + points[1, p] * points[1, q] + points[2, p] * points[2, q]
        )
    total = slope = 0.0
    for k in range(len(firsts)):
        chord = np.sqrt(abs(2 - 2 * signs[k] * values[k]) + _TINY)
        overlap = 0.5 * (radius - chord + abs(radius - chord))  # max(0, .) without a branch
        magnitude = weights[k] * overlap
        total += magnitude * overlap
        slope += magnitude
        values[k] = 2 * signs[k] * magnitude / chord
    # Only the tangential component counts, so -v can replace u - v.
    for k in range(len(firsts)):
        p, q, magnitude = firsts[k], seconds[k], values[k]
        for axis in range(3):
            force[axis, p] -= magnitude * points[axis, q]
            force[axis, q] -= magnitude * points[axis, p]
    return total, 2 * slope


@inner
def _accumulate_gradient(
    model: Model, workspace: Workspace, state: Floats, gradient: Floats
) -> None:
    """Convert the forces on the points into the gradient with respect to the representatives."""
    points, force, rotation = workspace.points, workspace.force, model.rotation
    if len(model.representative) < len(model.orbit):
        for q in range(len(model.orbit)):
            p = model.representative[np.uint64(model.orbit[q])]
            if p != q:
                a, b, c = force[0, q], force[1, q], force[2, q]
                for i in range(3):
                    force[i, p] += (
                        rotation[q, 0, i] * a + rotation[q, 1, i] * b + rotation[q, 2, i] * c
                    )
    for k in range(len(model.representative)):
        p = np.uint64(model.representative[k])
        a, b, c = force[0, p], force[1, p], force[2, p]
        radial = a * points[0, p] + b * points[1, p] + c * points[2, p]
        length = (
            state[3 * k] * points[0, p]
            + state[3 * k + 1] * points[1, p]
            + state[3 * k + 2] * points[2, p]
        )
        a, b, c = radial * points[0, p] - a, radial * points[1, p] - b, radial * points[2, p] - c
        if model.rank[k] < 3:
            a, b, c = project(model, k, a, b, c)
        inverse_norm = 1 / length
        gradient[3 * k] = a * inverse_norm
        gradient[3 * k + 1] = b * inverse_norm
        gradient[3 * k + 2] = c * inverse_norm


@inner
def project(model: Model, k: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    """Project a vector onto the subspace that holds the representative of orbit k."""
    projector = model.projector
    return (
        projector[k, 0, 0] * a + projector[k, 0, 1] * b + projector[k, 0, 2] * c,
        projector[k, 1, 0] * a + projector[k, 1, 1] * b + projector[k, 1, 2] * c,
        projector[k, 2, 0] * a + projector[k, 2, 1] * b + projector[k, 2, 2] * c,
    )


@inner
def energy_and_gradient(
    model: Model, workspace: Workspace, state: Floats, pressure: float, gradient: Floats
) -> float:
    """Return the energy, and fill `gradient`."""
    compute_points(model, workspace, state)
    update_neighbours(model, workspace, state)
    for axis in range(3):
        for p in range(len(model.orbit)):
            workspace.force[axis, p] = 0.0
    total, offset = 0.0, 3 * len(model.representative)
    for r in range(len(workspace.objective_slope)):
        gradient[offset + r] = -pressure * workspace.objective_slope[r] * model.radius_scale[r]
        total += gradient[offset + r] * state[offset + r]
    for term in range(len(model.terms)):
        r = model.terms[term, 2]
        squares, slope = _overlaps(workspace, term, state[offset + r] * model.radius_scale[r])
        total += squares
        gradient[offset + r] += slope * model.radius_scale[r]
    for shell in range(workspace.penalties.weight.shape[1]):
        first, end = model.shell_start[shell], model.shell_start[shell + 1]
        energy, work = shell_penalty(
            workspace.penalties, shell, workspace.points, first, end, pressure, workspace.force
        )
        total += energy
        workspace.work[0] += work
    _accumulate_gradient(model, workspace, state, gradient)
    workspace.work[0] += (
        workspace.pair_start[-1] + 4 * len(model.representative) + 1.5 * len(model.orbit) + 100
    )
    workspace.work[1] += 1
    return total
