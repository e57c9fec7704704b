"""The arrays that the packing kernels work on.

Directions are soft discs, one for each term of the objective that covers them, and the discs'
diameters ("radii", in chord length) are unknowns too. The state vector holds three coordinates
for the leader of each orbit, then the scaled radii.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_sc.algorithms._geometry import angle_to_chord
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.penalties import Penalties, no_penalties
from dipy_sc.algorithms._packing.symmetry import Arrangement
from dipy_sc.base._arrays import Bools, Floats, Ints

HISTORY = 5  # L-BFGS pairs; more cost more time than they save steps
# A term that the objective ignores still gets this weight, so that it breaks ties. The optimum
# of the other terms is a sharp corner, which so small a pull does not move.
_LEAST_WEIGHT = 1e-3
_PAIRS_PER_POINT = 64  # room in the neighbour list; about 12 are used


class Model(NamedTuple):
    """What stays the same during a search. Points are listed shell by shell."""

    orbit: Ints  # (points,)
    rotation: Floats  # (points, 3, 3) from the orbit's leader to the point
    shell: Ints  # (points,)
    shell_start: Ints  # (shells + 1,)
    leader: Ints  # (orbits,) the point whose rotation is the identity
    size: Floats  # (orbits,) points in the orbit, relative to the largest orbit
    projector: Floats  # (orbits, 3, 3) onto the directions that the leader may move in
    freedom: Ints  # (orbits,) the projector's rank: 0 fixed, 1 pole, 2 mirror, 3 anywhere
    terms: Ints  # (terms, 3) first point, end point, radius; all shells together come last
    weight: Floats  # (radii,)
    bound: Floats  # (radii,) chord
    scale: Floats  # (radii,) radius per unit of state, which evens out the curvature
    twin: Ints  # (shells,) the first shell of which the symmetry makes this one a copy
    load: float  # the pressure at a softness of 1
    antipodal: bool


class Scratch(NamedTuple):
    """What the kernels overwrite."""

    x: Floats  # (3, points) unit vectors
    force: Floats  # (3, points)
    anchor: Floats  # (3, points) x when the neighbours were listed
    reach: Floats  # (radii,) pairs closer than this were listed
    pairs: NDArray[np.uint32]  # (2, room)
    factors: Floats  # (3, room) the sign that brings a pair together, its weight, a spare
    pair_start: Ints  # (terms + 1,)
    cells: Ints  # (4, points + 2) cell of a point, start of a cell, points by cell, a spare
    rows: Floats  # (4, points)
    history: Floats  # (2, HISTORY, state) steps and changes of the gradient
    recursion: Floats  # (2, HISTORY) the numbers rho and alpha of L-BFGS
    vectors: Floats  # (6, state)
    reward: Floats  # (radii,) the objective's gain per unit of radius
    penalties: Penalties
    work: Floats  # (2,) so far: in pair evaluations, and in steps
    stop: Bools


def build(arrangement: Arrangement, objective: Objective) -> Model:
    """The model of an objective made by `Objective.blend`."""
    orbits = arrangement.orbits
    sizes = np.array([len(orbit.shells) for orbit in orbits])
    shell = np.concatenate([orbit.shells for orbit in orbits])
    by_shell = np.argsort(shell, kind="stable")
    n, shell_start = len(shell), np.append(0, np.cumsum(objective.counts))
    projector = np.array([orbit.projector for orbit in orbits])
    freedom = np.rint(np.trace(projector, axis1=1, axis2=2)).astype(np.int64)

    moving = np.unique(shell[np.repeat(freedom, sizes) > 0])
    own = [s for s in moving if 1 < objective.counts[s] < n]
    radius = np.unique([*arrangement.twin[own], len(shell_start)], return_inverse=True)[1]
    spans = np.array([(shell_start[s], shell_start[s + 1]) for s in own] + [(0, n)])
    weight = np.maximum(objective.weights[[*own, -1]], _LEAST_WEIGHT)
    bound = np.zeros(radius.max() + 1)
    bound[radius] = angle_to_chord(objective.bounds[[*own, -1]])
    covered = np.bincount(radius, spans[:, 1] - spans[:, 0]) / sizes.max()
    return Model(
        orbit=np.repeat(np.arange(len(orbits)), sizes)[by_shell],
        rotation=np.concatenate([orbit.rotations for orbit in orbits])[by_shell],
        shell=shell[by_shell],
        shell_start=shell_start,
        leader=np.argsort(by_shell)[np.cumsum(sizes) - sizes],
        size=sizes / sizes.max(),
        projector=projector,
        freedom=freedom,
        terms=np.column_stack([spans, radius]),
        weight=np.bincount(radius, weight).astype(float),
        bound=bound,
        scale=np.sqrt(2 / np.maximum(covered, 2)),
        twin=arrangement.twin,
        load=float(np.sum(sizes[freedom > 0]) / sizes.max() * bound[-1]),
        antipodal=objective.antipodal,
    )


def state_of(model: Model, leaders: Floats) -> Floats:
    """The state with the leaders at `leaders`, and radii a little under their bounds."""
    return np.concatenate([leaders.ravel(), 0.85 * model.bound / model.scale])


def scratch_for(model: Model, stop: Bools) -> Scratch:
    """Fresh arrays for one thread."""
    n, unknowns = len(model.orbit), 3 * len(model.leader) + len(model.weight)
    room = _PAIRS_PER_POINT * n
    return Scratch(
        x=np.zeros((3, n)),
        force=np.zeros((3, n)),
        anchor=np.zeros((3, n)),
        reach=np.zeros(len(model.weight)),
        pairs=np.empty((2, room), np.uint32),
        factors=np.empty((3, room)),
        pair_start=np.zeros(len(model.terms) + 1, np.int64),
        cells=np.zeros((4, n + 2), np.int64),
        rows=np.zeros((4, n)),
        history=np.zeros((2, HISTORY, unknowns)),
        recursion=np.zeros((2, HISTORY)),
        vectors=np.zeros((6, unknowns)),
        reward=np.zeros(len(model.weight)),
        penalties=no_penalties(),
        work=np.zeros(2),
        stop=stop,
    )
