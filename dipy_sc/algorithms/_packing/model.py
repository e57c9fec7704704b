"""The arrays on which the packing kernels work.

Each direction is a soft disc in every term of the objective that covers it. The "radius" of a term
is the paper's covering radius as a chord length, which is the diameter of its discs. The radii are
variables too. The state vector holds three coordinates for the representative of each orbit of the
symmetry group, followed by the scaled radii.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_sc.algorithms._geometry import angle_to_chord
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.penalties import Penalties, no_penalties
from dipy_sc.algorithms._packing.symmetry import Arrangement
from dipy_sc.base._arrays import Bools, Floats, Ints

HISTORY = 5  # L-BFGS correction pairs; more cost more time than they save
# A term that the objective ignores still gets this weight, so that it breaks ties. The optimum of
# the other terms is a sharp vertex, which such a small weight does not move.
_MIN_WEIGHT = 1e-3
_PAIRS_PER_POINT = 64  # capacity of the neighbour list; about 12 are used


class Model(NamedTuple):
    """The arrays that are constant during a search. Points are listed shell by shell."""

    orbit: Ints  # (points,)
    rotation: Floats  # (points, 3, 3) from the orbit's representative to the point
    shell: Ints  # (points,)
    shell_start: Ints  # (shells + 1,)
    representative: Ints  # (orbits,) the point whose rotation is the identity
    relative_size: Floats  # (orbits,) points in the orbit, relative to the largest orbit
    projector: Floats  # (orbits, 3, 3) onto the subspace that holds the representative
    rank: Ints  # (orbits,) the projector's rank: 0 fixed, 1 pole, 2 mirror, 3 general
    terms: Ints  # (terms, 3) first point, end point, radius; all shells together come last
    weight: Floats  # (radii,)
    bound: Floats  # (radii,) the upper bound, as a chord length
    radius_scale: Floats  # (radii,) radius per unit of state, which equalises the curvature
    source_shell: Ints  # (shells,) the first shell of which the symmetry makes this one a copy
    unit_pressure: float  # the pressure at a softness of 1
    antipodal: bool


class Workspace(NamedTuple):
    """The arrays that the kernels overwrite."""

    points: Floats  # (3, points) unit vectors
    force: Floats  # (3, points)
    listed_points: Floats  # (3, points) the points when the neighbour list was built
    cutoff: Floats  # (radii,) pairs closer than this were listed
    pairs: NDArray[np.uint32]  # (2, capacity)
    pair_factors: Floats  # (3, capacity) each pair's relative sign and weight, and a buffer
    pair_start: Ints  # (terms + 1,)
    cells: Ints  # (4, points + 2) cell of a point, start of a cell, points by cell, a buffer
    point_buffers: Floats  # (4, points)
    history: Floats  # (2, HISTORY, state) steps and changes of the gradient
    lbfgs_scalars: Floats  # (2, HISTORY) the numbers rho and alpha of L-BFGS
    state_buffers: Floats  # (6, state)
    objective_slope: Floats  # (radii,) the objective's gain per unit of radius
    penalties: Penalties
    work: Floats  # (2,) the counts of pair evaluations and of energy evaluations
    stop: Bools


def build_model(arrangement: Arrangement, objective: Objective) -> Model:
    """Return the model of an objective made by `Objective.blend`."""
    orbits = arrangement.orbits
    sizes = np.array([len(orbit.shells) for orbit in orbits])
    shell = np.concatenate([orbit.shells for orbit in orbits])
    by_shell = np.argsort(shell, kind="stable")
    n, shell_start = len(shell), np.append(0, np.cumsum(objective.counts))
    projector = np.array([orbit.projector for orbit in orbits])
    rank = np.rint(np.trace(projector, axis1=1, axis2=2)).astype(np.int64)

    moving = np.unique(shell[np.repeat(rank, sizes) > 0])
    separate_shells = [s for s in moving if 1 < objective.counts[s] < n]
    radius = np.unique(
        [*arrangement.source_shell[separate_shells], len(shell_start)], return_inverse=True
    )[1]
    spans = np.array([(shell_start[s], shell_start[s + 1]) for s in separate_shells] + [(0, n)])
    weight = np.maximum(objective.weights[[*separate_shells, -1]], _MIN_WEIGHT)
    bound = np.zeros(radius.max() + 1)
    bound[radius] = angle_to_chord(objective.bounds[[*separate_shells, -1]])
    covered = np.bincount(radius, spans[:, 1] - spans[:, 0]) / sizes.max()
    return Model(
        orbit=np.repeat(np.arange(len(orbits)), sizes)[by_shell],
        rotation=np.concatenate([orbit.rotations for orbit in orbits])[by_shell],
        shell=shell[by_shell],
        shell_start=shell_start,
        representative=np.argsort(by_shell)[np.cumsum(sizes) - sizes],
        relative_size=sizes / sizes.max(),
        projector=projector,
        rank=rank,
        terms=np.column_stack([spans, radius]),
        weight=np.bincount(radius, weight).astype(float),
        bound=bound,
        radius_scale=np.sqrt(2 / np.maximum(covered, 2)),
        source_shell=arrangement.source_shell,
        unit_pressure=float(np.sum(sizes[rank > 0]) / sizes.max() * bound[-1]),
        antipodal=objective.antipodal,
    )


def initial_state(model: Model, representatives: Floats) -> Floats:
    """Return the state with these representatives, and with radii a little under their bounds."""
    return np.concatenate([representatives.ravel(), 0.85 * model.bound / model.radius_scale])


def workspace_for(model: Model, stop: Bools) -> Workspace:
    """Allocate a workspace for one thread."""
    n, unknowns = len(model.orbit), 3 * len(model.representative) + len(model.weight)
    capacity = _PAIRS_PER_POINT * n
    return Workspace(
        points=np.zeros((3, n)),
        force=np.zeros((3, n)),
        listed_points=np.zeros((3, n)),
        cutoff=np.zeros(len(model.weight)),
        pairs=np.empty((2, capacity), np.uint32),
        pair_factors=np.empty((3, capacity)),
        pair_start=np.zeros(len(model.terms) + 1, np.int64),
        cells=np.zeros((4, n + 2), np.int64),
        point_buffers=np.zeros((4, n)),
        history=np.zeros((2, HISTORY, unknowns)),
        lbfgs_scalars=np.zeros((2, HISTORY)),
        state_buffers=np.zeros((6, unknowns)),
        objective_slope=np.zeros(len(model.weight)),
        penalties=no_penalties(),
        work=np.zeros(2),
        stop=stop,
    )
