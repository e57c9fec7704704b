"""Polarity optimisation: choose the signs that spread directions over the whole sphere.

The Coulomb energy of signed directions is an Ising energy, the sum of J[i, j] s[i] s[j] with J = (1
/ |u - v| - 1 / |u + v|) / 2. A tabu search minimises it by flipping one sign at a time.
"""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import SOFTENING
from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._objective import Objective
from dipy_sc.base._arrays import Bools, Floats, Ints

_TASKS = 8
# The range of the random number of steps before a direction may flip back.
_TABU_TENURE = 12
_STEPS_BY_SIZE = ([2, 12, 30, 100, 300, 20000], [100, 4e3, 3e4, 2.5e5, 5e5, 2e5])


@inner
def _update_local_field(
    vectors: Floats, start: Ints, coupling: Floats, i: int, charge: float, local_field: Floats
) -> None:
    """Add charge * J[i] to the local field. `coupling` weights i's pairs with each shell."""
    x, y, z, own = vectors[0, i], vectors[1, i], vectors[2, i], local_field[i]
    for shell in range(len(coupling)):
        first, end, weight = start[shell], start[shell + 1], charge * coupling[shell] / 2
        xs = vectors[0, first:end]
        ys = vectors[1, first:end]
        zs = vectors[2, first:end]
        part = local_field[first:end]
        for j in range(len(part)):
            dot = 2 * (x * xs[j] + y * ys[j] + z * zs[j])
            part[j] += weight * (
                1 / np.sqrt(2 + SOFTENING - dot) - 1 / np.sqrt(2 + SOFTENING + dot)
            )
    local_field[i] = own


@kernel("the optimisation of polarity")
def _tabu_search(
    vectors: Floats,
    labels: Ints,
    start: Ints,
    coupling: Floats,
    tabu_until: Ints,
    best: Floats,
    steps: int,
    rng: np.random.Generator,
    stop: Bools,
) -> float:
    """Improve the signs `best` in place, and return their energy."""
    n, energy = len(best), 0.0
    signs, local_field = best.copy(), np.zeros(n)
    for i in range(n):
        if stop[0]:
            return np.inf
        energy += signs[i] * local_field[i]
        _update_local_field(vectors, start, coupling[labels[i]], i, signs[i], local_field)
    lowest = energy
    for step in range(steps):
        flip, gain = -1, -np.inf
        for i in range(n):
            if signs[i] * local_field[i] > gain and tabu_until[i] <= step:
                flip, gain = i, signs[i] * local_field[i]
        if stop[0]:
            break
        if flip >= 0:
            signs[flip], energy = -signs[flip], energy - 2 * gain
            _update_local_field(
                vectors, start, coupling[labels[flip]], flip, 2 * signs[flip], local_field
            )
            tabu_until[flip] = step + 2 + below(_TABU_TENURE + n // 20, rng)
        if energy < lowest - 1e-9:
            lowest = energy
            for i in range(n):
                best[i] = signs[i]
    return lowest


def optimise_polarity(
    u: Floats, labels: Ints, objective: Objective, budget: Budget, fixed: Bools | None = None
) -> Floats:
    """Return +1 or -1 for each direction.

    The energy is never higher than with all +1, and `fixed` directions keep their sign.
    """
    by_shell = np.argsort(labels, kind="stable")
    vectors, start = np.ascontiguousarray(u[by_shell].T), np.append(0, np.cumsum(objective.counts))
    is_fixed = np.zeros(len(u), bool) if fixed is None else fixed[by_shell]
    coupling, steps = objective.coupling, int(budget.work(len(u), _STEPS_BY_SIZE) / _TASKS)

    def task(numbered: tuple[int, int]) -> tuple[float, Floats]:
        rng = np.random.default_rng(numbered[1])
        signs = np.where(is_fixed | (numbered[0] == 0), 1.0, rng.choice([-1.0, 1.0], len(u)))
        tabu_until = np.where(is_fixed, steps, 0)
        arrays = vectors, labels[by_shell], start, coupling, tabu_until, signs
        return _tabu_search(*arrays, steps, rng, budget.stop), signs

    found = budget.map(task, list(enumerate(budget.seeds(_TASKS))), "balancing")
    return min(found, key=lambda end: round(end[0], 7))[1][np.argsort(by_shell)]
