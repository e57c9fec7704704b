"""The kernels that follow the noise of a fit, against dipy's harmonics."""

import numba
import numpy as np
import pytest
import truth
from scipy.optimize import approx_fprime

from dipy_sc.algorithms import _catalogue
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import NoiseLimit
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.capped import Capped, widest_within
from dipy_sc.algorithms._packing.wall import wall_energy, wall_of
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.fits import Fits, shell_designs
from dipy_sc.base._options import Searching


@numba.njit
def energy_of(wall, x, force):
    return wall_energy(wall, 0, x, 0, x.shape[1], 1.0, force)[0]


@pytest.mark.parametrize(("n", "order"), [(9, 2), (25, 4), (50, 6), (90, 8)])
def test_the_wall_is_on_the_noise_and_pushes_down_its_slope(n, order):
    u, wall = truth.random_directions(n), wall_of(np.ones(1), np.ones(1), [order], n)

    def expected(flat):
        return np.log(truth.noise(truth.unit(flat.reshape(-1, 3)), order)) ** 2

    force = np.zeros((3, n))
    assert energy_of(wall, u.T.copy(), force) == pytest.approx(expected(u), rel=1e-3)
    tangent = force.T - np.sum(force.T * u, axis=1)[:, None] * u
    assert np.allclose(-tangent.ravel(), approx_fprime(u.ravel(), expected, 1e-7), atol=0.02)


def test_under_its_aim_the_wall_does_nothing():
    u, force = truth.random_directions(25), np.zeros((3, 25))
    wall = wall_of(np.ones(1), np.array([1.01 * truth.noise(u, 4)]), [4], 25)
    assert energy_of(wall, u.T.copy(), force) == 0
    assert not force.any()


def test_a_jammed_shell_yields_to_the_wall():
    counts, budget = [64, 88, 128], Budget(Searching(effort=0.01))
    widest = _catalogue.entries()["64+88+128"]
    goal = Capped(Objective.blend(counts), None, NoiseLimit.default(counts), budget)
    shells = np.split(widest_within(goal, widest, budget), [64, 152])
    assert truth.noise(shells[0], 8) < 1.102 < truth.noise(widest[:64], 8)
    assert truth.blend(shells) > 10.9


@pytest.mark.parametrize("seed", range(3))
def test_a_long_walk_of_swaps_reports_the_true_noise(seed):
    u, rng = truth.random_directions(100, seed), np.random.default_rng(seed)
    problem = Problem.of(u, [np.arange(40), np.arange(40, 100)], Objective.blend([15, 28]))
    caps = np.array([1.2, 1.5])
    fits = Fits(problem, shell_designs(problem, [4, 6]), caps)

    def worst(chosen):
        shells = np.split(problem.vectors[np.sort(chosen)], [15])
        return max(truth.noise(shells[0], 4) / caps[0], truth.noise(shells[1], 6) / caps[1])

    start = problem.any_solution(rng)
    reported, chosen = fits.quieter(start, 1.0, 1e8, seed, np.zeros(1, bool))
    assert reported == pytest.approx(worst(chosen), rel=1e-4)
    assert reported < worst(start) / 2
