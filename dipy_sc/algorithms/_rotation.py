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


def _cheapest(
    cost: Callable[[Floats], Floats],
    batches: int,
    radii: Floats,
    rng: np.random.Generator,
    stop: Bools,
) -> tuple[float, Floats]:
    """The lowest cost and its rotation: random batches, then one near the best at each radius."""
    lowest, best = float(cost(np.eye(3)[None])[0]), np.eye(3)
    for step in range(batches + len(radii)):
        if stop[0]:
            break
        if step < batches:
            turns = scipy.spatial.transform.Rotation.from_quat(
                rng.normal(size=(_BATCH, 4))
            ).as_matrix()
        else:
            nudges = radii[step - batches] * rng.normal(size=(_BATCH, 3))
            turns = scipy.spatial.transform.Rotation.from_rotvec(nudges).as_matrix() @ best
        costs = cost(turns)
        if costs.min() < lowest:
            lowest, best = float(costs.min()), turns[costs.argmin()]
    return lowest, best


def gentlest_rotation(u: Floats, amplitudes: Floats, budget: Budget) -> Floats:
    """The rotation found that minimises the largest component of amplitude * direction.

    It never raises that, nor the largest component of the plain directions.
    """
    plain_limit = np.abs(u).max()

    def peaks(turns: Floats) -> Floats:
        components = np.abs(turns @ u.T).max(axis=1)
        excess = np.maximum(components.max(axis=1) - plain_limit, 0)
        return (components * amplitudes).max(axis=1) + (excess > 0) + excess

    def task(seed: int) -> tuple[float, Floats]:
        batches, radii = int(np.ceil(budget.effort * _BATCHES)), np.geomspace(0.1, 1e-7, 60)
        return _cheapest(peaks, batches, radii, np.random.default_rng(seed), budget.stop)

    return min(budget.map(task, budget.seeds(_TASKS), "rotating"), key=lambda end: end[0])[1]


def staggered(u: Floats, others: Floats, budget: Budget) -> Floats:
    """The axes `u`, turned as one to keep away from the `others`."""

    def closeness(turns: Floats) -> Floats:
        return np.abs(others @ (turns @ u.T)).max(axis=(1, 2))

    batches = int(np.clip(_STAGGER_PRODUCTS / (_BATCH * len(u) * len(others)), 1, 200))
    radii = np.geomspace(0.05, 1e-3, min(batches, 15))
    return u @ _cheapest(closeness, batches, radii, budget.rng, budget.stop)[1].T
