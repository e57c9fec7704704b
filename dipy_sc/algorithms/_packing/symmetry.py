"""Symmetric arrangements of a scheme's directions.

Many of the best schemes have a symmetry, and imposing it divides both the number of unknowns and
the cost of a step by the order of the group. A rotation may also carry one shell onto an equal one.
"""

from dataclasses import dataclass
from functools import cache
from itertools import islice, permutations, product

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import cosines, separation_bound, unit
from dipy_sc.algorithms._objective import Objective
from dipy_sc.base._arrays import Bools, Floats, Ints

# How often each group is tried. Small groups win most often, and a search under one also finds
# the schemes of the larger groups that contain it.
_GROUPS = {"C2": 4, "C3": 6, "C4": 2, "C5": 2, "C6": 1, "C7": 1}
_GROUPS |= {"D2": 1, "D3": 1, "D4": 1, "D5": 1, "T": 1, "O": 1}
_SAME_COSINE = 1 - 1e-9  # two directions with a larger cosine are the same
_GENERAL_POSITION = np.array([0.231, 0.573, 0.786])  # on no axis or mirror of any of the groups
_ATTEMPTS = 12  # draws of special orbits for each arrangement that fits the counts
# Gaps between directions along a mirror, in separations: 1 and sqrt(3) in a hexagonal packing.
_MIRROR_SPACING = (1.0, 2.6)


@dataclass(frozen=True)
class Orbit:
    """The images under `rotations` of a representative in the subspace of `projector`."""

    rotations: Floats
    shells: Ints
    projector: Floats


@dataclass(frozen=True)
class Arrangement:
    """The orbits of a scheme.

    Shells with the same `source_shell` are rotated copies of each other.
    """

    orbits: list[Orbit]
    source_shell: Ints


def without_symmetry(labels: Ints, movable: Bools) -> Arrangement:
    """Return the arrangement without symmetry, in which each direction is free or fixed."""
    orbits = [
        Orbit(np.eye(3)[None], labels[i : i + 1], np.eye(3) * movable[i])
        for i in range(len(labels))
    ]
    return Arrangement(orbits, np.arange(labels.max() + 1))


@cache
def _group(name: str) -> tuple[Floats, Ints]:
    """The rotations of a group, the identity first, and their multiplication table."""
    rotations = scipy.spatial.transform.Rotation.create_group(name).as_matrix()
    rotations = rotations[np.argsort(-np.trace(rotations, axis1=1, axis2=2), kind="stable")]
    products = np.einsum("aij,bjk,cik->abc", rotations, rotations, rotations, optimize=True)
    return rotations, products.argmax(axis=2)


def _extend_action(table: Ints, images: dict[int, Ints]) -> dict[int, Ints] | None:
    """Extend the generators' permutations to all their products. Return None if they conflict."""
    known = {0: np.arange(len(next(iter(images.values()))))}
    queue = [0]
    for element in queue:
        for generator, image in images.items():
            target, moved = int(table[generator, element]), image[known[element]]
            if target not in known:
                known[target] = moved
                queue.append(target)
            elif (known[target] != moved).any():
                return None
    return known


@cache
def _actions(name: str, n_equal: int) -> list[Ints]:
    """The ways in which a group can permute `n_equal` shells, each as (elements, n_equal)."""
    table = _group(name)[1]
    trivial = np.zeros(1, np.int64)
    generators = next(
        pair
        for pair in product(range(len(table)), repeat=2)
        if len(_extend_action(table, dict.fromkeys(pair, trivial)) or ()) == len(table)
    )
    order = np.arange(n_equal)
    moves = permutations(order) if n_equal <= 3 else (np.roll(order, k) for k in order)
    distinct = {}
    for images in product([np.array(move) for move in moves], repeat=2):
        known = _extend_action(table, dict(zip(generators, images, strict=True)))
        if known is not None and len(known) == len(table):
            action = np.array([known[element] for element in range(len(table))])
            # Actions that differ only in the names of the shells give the same schemes.
            distinct[(action == order).sum(axis=1).tobytes()] = action
    return list(distinct.values())


@cache
def _sites(name: str, antipodal: bool) -> list[tuple[Floats, Ints]]:
    """Return the site types (Wyckoff positions): the general one first, then poles and mirrors.

    Each is a projector and, for every group element, the first element that gives the same
    direction. For antipodal directions, a half turn also acts as a mirror across its equator.
    """
    rotations = _group(name)[0]
    rotation_vectors = scipy.spatial.transform.Rotation.from_matrix(rotations[1:]).as_rotvec()
    places = [(np.eye(3), _GENERAL_POSITION)]
    seen: list[tuple[bool, Floats]] = []
    for rotation_vector in rotation_vectors:
        axis = unit(rotation_vector)
        half = antipodal and np.linalg.norm(rotation_vector) > np.pi - 1e-6
        for mirror, pole in [(False, axis), (False, -axis)] + [(True, axis)] * int(half):
            images = rotations @ pole
            if any(
                model == mirror and cosines(images, p, antipodal).max() > _SAME_COSINE
                for model, p in seen
            ):
                continue
            seen.append((mirror, pole[:, None].T))
            along = np.outer(pole, pole)
            across = np.eye(3) - along
            places.append((across, across @ _GENERAL_POSITION) if mirror else (along, pole))
    sites = []
    for projector, sample in places:
        images = rotations @ unit(sample)
        sites.append(
            (projector, (cosines(images, images, antipodal) > _SAME_COSINE).argmax(axis=1))
        )
    return sites


def _equal_shells(objective: Objective) -> Ints:
    """The largest set of shells that have the same count and weight."""
    traits = np.column_stack([objective.counts, objective.weights[:-1]])
    kind = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    return np.flatnonzero(kind == np.bincount(kind).argmax())


def _orbits_at(rotations: Floats, action: Ints, site: tuple[Floats, Ints]) -> list[Orbit]:
    """Return an orbit at the site for each shell that the site's stabiliser maps to itself."""
    projector, first = site
    elements = np.unique(first)
    shells = np.flatnonzero((action[first == 0] == action[0]).all(axis=0))
    return [Orbit(rotations[elements], action[elements, shell], projector) for shell in shells]


class _Symmetry:
    """A group with one action on the shells, and the orbits that it allows."""

    def __init__(self, name: str, action: Ints, objective: Objective) -> None:
        self.counts = objective.counts
        self.source_shell = action.min(axis=0)
        self.copies = (action == action[0]).sum(axis=0)  # of a general orbit, in each shell
        self.general_orbits, *special = (
            _orbits_at(_group(name)[0], action, site) for site in _sites(name, objective.antipodal)
        )
        spacing = separation_bound(self.counts.sum())
        self.special = [
            (orbits, self._mirror_capacity(orbits[0], spacing)) for orbits in special if orbits
        ]

    @staticmethod
    def _mirror_capacity(orbit: Orbit, spacing: float) -> float | None:
        """Return how many such orbits fit along a mirror, or None for an orbit on a pole."""
        if np.trace(orbit.projector) < 1.5:
            return None
        points = orbit.rotations @ orbit.projector @ _GENERAL_POSITION
        on_this_mirror = np.abs(points - points @ orbit.projector).sum(axis=1) < 1e-9
        return float(np.pi / spacing / on_this_mirror.sum())

    def draw(self, rng: np.random.Generator) -> Arrangement | None:
        """Fill poles and mirrors at random.

        Return None if general orbits cannot complete the counts.
        """
        orbits = []
        for options, capacity in self.special:
            number = 0.6 if capacity is None else capacity / rng.uniform(*_MIRROR_SPACING) - 0.5
            orbits += [
                options[int(rng.random() * len(options))] for _ in range(int(number + rng.random()))
            ]
        taken = np.concatenate([np.empty(0, np.int64), *(orbit.shells for orbit in orbits)])
        remaining = self.counts - np.bincount(taken, minlength=len(self.counts))
        general, rest = np.divmod(remaining, self.copies)
        if remaining.min() < 0 or rest.any():
            return None
        orbits += [
            self.general_orbits[s] for s in np.unique(self.source_shell) for _ in range(general[s])
        ]
        return Arrangement(orbits, self.source_shell)


def arrangements(objective: Objective, rng: np.random.Generator) -> list[Arrangement]:
    """Symmetric arrangements that fit the counts, in random order; small groups come more often."""
    equal = _equal_shells(objective)
    found: list[Arrangement] = []
    for name, share in _GROUPS.items():
        for moves in _actions(name, len(equal)):
            action = np.tile(np.arange(len(objective.counts)), (len(moves), 1))
            action[:, equal] = equal[moves]
            symmetry = _Symmetry(name, action, objective)
            drawn = (symmetry.draw(rng) for _ in range(_ATTEMPTS * share))
            found += islice(filter(None, drawn), share)
    return [found[i] for i in rng.permutation(len(found))]
