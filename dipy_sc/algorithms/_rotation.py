"""The rigid rotation that asks least of any one gradient axis."""

import numpy as np
from scipy.spatial.transform import Rotation

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import Floats

_TASKS = 16
_SAMPLES = 2000  # random rotations in a task at effort 1
_BATCH = 50
_SHRINKINGS = 60  # of the local search's radius, from 0.1 to 1e-7 radians


def gentlest_rotation(u: Floats, amplitudes: Floats, budget: Budget) -> Floats:
    """The rotation found that minimises the largest component of amplitude * direction.

    It never raises that, nor the largest component of the plain directions.
    """
    plain_limit = np.abs(u).max()

    def best_of(turns: Floats) -> tuple[float, Floats]:
        components = np.abs(turns @ u.T).max(axis=1)
        excess = np.maximum(components.max(axis=1) - plain_limit, 0)
        peaks = (components * amplitudes).max(axis=1) + (excess > 0) + excess
        return peaks.min(), turns[peaks.argmin()]

    def task(seed: int) -> tuple[float, Floats]:
        rng, best = np.random.default_rng(seed), (np.inf, np.eye(3))
        for _ in range(int(np.ceil(budget.effort * _SAMPLES / _BATCH))):
            if budget.stop[0]:
                return best
            turns = Rotation.from_quat(rng.normal(size=(_BATCH, 4))).as_matrix()
            best = min(best, best_of(turns), key=lambda end: end[0])
        for radius in np.geomspace(0.1, 1e-7, _SHRINKINGS):
            nudges = Rotation.from_rotvec(radius * rng.normal(size=(_BATCH, 3))).as_matrix()
            best = min(best, best_of(nudges @ best[1]), key=lambda end: end[0])
        return best

    found = [best_of(np.eye(3)[None]), *budget.map(task, budget.seeds(_TASKS), "rotating")]
    return min(found, key=lambda end: end[0])[1]
