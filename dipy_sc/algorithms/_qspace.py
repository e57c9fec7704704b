"""Subsets of points in q-space whose density is closest to that of all the points.

The distance between the densities is the maximum mean discrepancy (Gretton et al., JMLR 2012). With
a Gaussian kernel K and a subset of n points, n^2 / 2 times its square is, up to a constant,

    sum over pairs of K(p, q) + sum over points of (K(p, p) / 2 - n * mean over all q of K(p, q)),

which is a pair energy and a fixed cost for each point, so the annealing of subsets minimises it.
"""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.anneal import anneal
from dipy_sc.algorithms._subsets.state import GAUSSIAN, Penalty, state_of
from dipy_sc.base._arrays import Floats, Ints

# The kernel's SD over the largest |q|, times the cube root of the subset's size. SHORE fits to real
# and simulated grids were about as good from 0.7 to 1.2, and erratic under that.
_WIDTH = 0.9
_TEMPERATURES = 0.03, 0.003  # the first and the last; two points at one place have an energy of 1
_RUNS, _WORK = 2, 3e7  # kernel evaluations in each run, at effort 1
_LEAST_SWEEPS, _MOST_SWEEPS = 4, 400
_CHUNK = 256  # rows of the kernel matrix that are held at once


def _kernel(p: Floats, q: Floats, antipodal: bool) -> Floats:
    dots, half = p @ q.T, ((p**2).sum(axis=1)[:, None] + (q**2).sum(axis=1)) / 2
    return np.exp(dots - half) + (np.exp(-dots - half) if antipodal else 0)


def _energy(q: Floats, pool: Ints, count: int, antipodal: bool) -> Penalty:
    """Return the penalty whose excess over its cap is n^2 / 2 times the squared discrepancy."""
    deviation = _WIDTH * count ** (-1 / 3)
    points = q / deviation
    chunks = np.array_split(points, -(-len(points) // _CHUNK))
    density = np.concatenate([_kernel(each, points, antipodal).mean(axis=1) for each in chunks])
    own = 1 + antipodal * np.exp(-2 * (points**2).sum(axis=1))
    costs, least = (own / 2 - count * density)[pool, None], -(count**2) * density.mean() / 2
    return Penalty(GAUSSIAN, range(1), cap=least, slack=1, parameter=deviation**-2, design=costs)


def representative_subset(
    q: Floats, pool: Ints, forced: Ints, count: int, antipodal: bool, budget: Budget
) -> Ints:
    """Return `count` rows of `pool`, with those that are `forced`, that represent all of `q`."""
    n_forced = int(np.isin(pool, forced).sum())
    if count in (n_forced, len(pool)):
        return pool if count == len(pool) else pool[np.isin(pool, forced)]
    q = q / np.linalg.norm(q, axis=1).max()
    problem = Problem.of(q, [pool], Objective.blend([count], antipodal=antipodal), forced)
    energy = _energy(q, pool, count, antipodal)
    sweeps = budget.effort * np.clip(_WORK / count / len(pool), _LEAST_SWEEPS, _MOST_SWEEPS)
    temperatures = np.geomspace(*_TEMPERATURES, max(int(sweeps), 2))

    def run(seed: int) -> tuple[float, Ints]:
        rng, state = np.random.default_rng(seed), state_of(problem, [energy], budget.stop)
        chosen, movable = problem.random_solution(rng), np.arange(n_forced, count)
        anneal(state, chosen, movable, np.zeros(len(pool)), temperatures, rng)
        return state.penalties.value[0], chosen

    found = budget.map(run, budget.seeds(_RUNS), "searching q-space")
    return pool[min(found, key=lambda each: each[0])[1]]
