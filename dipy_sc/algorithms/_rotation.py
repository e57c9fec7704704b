"""Searches over rigid rotations."""

from collections.abc import Callable

import numpy as np
import scipy

from dipy_sc.algorithms._budget import Budget
from dipy_sc.base._arrays import Bools, Floats

_TASKS = 16
_BATCH = 50
_BATCHES = 40  # of random rotations in a task at effort 1
_STAGGER_PRODUCTS = 3e7  # pairs of directions times rotations tried


def _random_search(
    cost: Callable[[Floats], Floats],
    batches: int,
    radii: Floats,
    rng: np.random.Generator,
    stop: Bools,
) -> tuple[float, Floats]:
    """Return the lowest cost found and its rotation.

    Batches of random rotations are followed by one batch around the best rotation at each radius.
    """
    lowest, best = float(cost(np.eye(3)[None])[0]), np.eye(3)
    for step in range(batches + len(radii)):
        if stop[0]:
            break
        if step < batches:
            rotations = scipy.spatial.transform.Rotation.from_quat(
                rng.normal(size=(_BATCH, 4))
            ).as_matrix()
        else:
            perturbations = radii[step - batches] * rng.normal(size=(_BATCH, 3))
            rotations = (
                scipy.spatial.transform.Rotation.from_rotvec(perturbations).as_matrix() @ best
            )
        costs = cost(rotations)
        if costs.min() < lowest:
            lowest, best = float(costs.min()), rotations[costs.argmin()]
    return lowest, best


def lowest_peak_rotation(u: Floats, amplitudes: Floats, budget: Budget) -> Floats:
    """Return the rotation found that minimises the largest component of amplitude * direction.

    The rotation increases neither that peak nor the largest component of the unit vectors.
    """
    unit_peak = np.abs(u).max()

    def peaks(rotations: Floats) -> Floats:
        components = np.abs(rotations @ u.T).max(axis=1)
        excess = np.maximum(components.max(axis=1) - unit_peak, 0)
        return (components * amplitudes).max(axis=1) + (excess > 0) + excess

    def task(seed: int) -> tuple[float, Floats]:
        batches, radii = int(np.ceil(budget.effort * _BATCHES)), np.geomspace(0.1, 1e-7, 60)
        return _random_search(peaks, batches, radii, np.random.default_rng(seed), budget.stop)

    return min(budget.map(task, budget.seeds(_TASKS), "rotating"), key=lambda end: end[0])[1]


def staggered(u: Floats, others: Floats, budget: Budget) -> Floats:
    """Return the axes `u`, rotated rigidly to maximise their smallest angle to `others`."""

    def largest_cosine(rotations: Floats) -> Floats:
        return np.abs(others @ (rotations @ u.T)).max(axis=(1, 2))

    batches = int(np.clip(_STAGGER_PRODUCTS / (_BATCH * len(u) * len(others)), 1, 200))
    radii = np.geomspace(0.05, 1e-3, min(batches, 15))
    return u @ _random_search(largest_cosine, batches, radii, budget.rng, budget.stop)[1].T
