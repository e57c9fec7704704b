"""Signs that spread directions over the whole sphere.

The Coulomb energy of signed directions is an Ising energy, sum of J[i, j] s[i] s[j] with
J = (1 / |u - v| - 1 / |u + v|) / 2, which a tabu search lowers one flip at a time.
"""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import SOFTENING
from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._objective import Objective
from dipy_sc.base._arrays import Bools, Floats, Ints

_TASKS = 8
_TABU_STEPS = 12  # at most, before a direction may flip back
_STEPS_BY_SIZE = ([2, 12, 30, 100, 300, 20000], [100, 4e3, 3e4, 2.5e5, 5e5, 2e5])


@inner
def _radiate(
    v: Floats, start: Ints, coupling: Floats, i: int, charge: float, field: Floats
) -> None:
    """Add charge * J[i] to the field; `coupling` is the weight of i's pair with each shell."""
    x, y, z, own = v[0, i], v[1, i], v[2, i], field[i]
    for shell in range(len(coupling)):
        first, end, weight = start[shell], start[shell + 1], charge * coupling[shell] / 2
        xs, ys, zs, part = v[0, first:end], v[1, first:end], v[2, first:end], field[first:end]
        for j in range(len(part)):
            dot = 2 * (x * xs[j] + y * ys[j] + z * zs[j])
            part[j] += weight * (
                1 / np.sqrt(2 + SOFTENING - dot) - 1 / np.sqrt(2 + SOFTENING + dot)
            )
    field[i] = own


@kernel("the optimisation of polarity")
def _tabu(
    v: Floats,
    labels: Ints,
    start: Ints,
    coupling: Floats,
    frozen_until: Ints,
    best: Floats,
    steps: int,
    rng: np.random.Generator,
    stop: Bools,
) -> float:
    """Improve the signs `best` in place, and return their energy."""
    n, energy = len(best), 0.0
    signs, field = best.copy(), np.zeros(n)
    for i in range(n):
        if stop[0]:
            return np.inf
        energy += signs[i] * field[i]
        _radiate(v, start, coupling[labels[i]], i, signs[i], field)
    lowest = energy
    for step in range(steps):
        flip, gain = -1, -np.inf
        for i in range(n):
            if signs[i] * field[i] > gain and frozen_until[i] <= step:
                flip, gain = i, signs[i] * field[i]
        if stop[0]:
            break
        if flip >= 0:
            signs[flip], energy = -signs[flip], energy - 2 * gain
            _radiate(v, start, coupling[labels[flip]], flip, 2 * signs[flip], field)
            frozen_until[flip] = step + 2 + below(_TABU_STEPS + n // 20, rng)
        if energy < lowest - 1e-9:
            lowest = energy
            for i in range(n):
                best[i] = signs[i]
    return lowest


def balanced_signs(
    u: Floats, labels: Ints, objective: Objective, budget: Budget, fixed: Bools | None = None
) -> Floats:
    """+1 or -1 for each direction, never worse than all +1. `fixed` directions keep their sign."""
    by_shell = np.argsort(labels, kind="stable")
    v, start = np.ascontiguousarray(u[by_shell].T), np.append(0, np.cumsum(objective.counts))
    held = np.zeros(len(u), bool) if fixed is None else fixed[by_shell]
    coupling, steps = objective.coupling, int(budget.work(len(u), _STEPS_BY_SIZE) / _TASKS)

    def task(numbered: tuple[int, int]) -> tuple[float, Floats]:
        rng = np.random.default_rng(numbered[1])
        signs = np.where(held | (numbered[0] == 0), 1.0, rng.choice([-1.0, 1.0], len(u)))
        frozen_until = np.where(held, steps, 0)
        arrays = v, labels[by_shell], start, coupling, frozen_until, signs
        return _tabu(*arrays, steps, rng, budget.stop), signs

    found = budget.map(task, list(enumerate(budget.seeds(_TASKS))), "balancing")
    return min(found, key=lambda end: round(end[0], 7))[1][np.argsort(by_shell)]
