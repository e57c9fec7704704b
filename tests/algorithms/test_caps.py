"""The kernels that follow the noise of a fit, against dipy's harmonics."""

import numba
import numpy as np
import pytest
import truth
from dipy.reconst.shm import real_sh_tournier
from scipy.optimize import approx_fprime

from dipy_sc.algorithms import _catalogue, _harmonics, _powder
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import DesignCaps
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.constrained import capped_problem, constrained_search
from dipy_sc.algorithms._packing.penalties import penalties_of, shell_penalty
from dipy_sc.base._options import Searching


@numba.njit
def energy_of(penalties, points, force):
    return shell_penalty(penalties, 0, points, 0, points.shape[1], 1.0, force)[0]


def penalties_for(n, order, weights, targets):
    sizes = np.array([[153], [_harmonics.n_coefficients(order)]])
    columns = np.array([weights, np.log(targets)], dtype=float)[..., None]
    return penalties_of(*columns, sizes, _powder.response(16)[None], n)


@pytest.mark.parametrize("order", [2, 8, 20, 32])
def test_the_recurrence_gives_dipy_s_harmonics(order):
    u = np.vstack([np.eye(3), truth.random_directions(40)])
    angles = np.arccos(u[:, 2]), np.arctan2(u[:, 1], u[:, 0])
    expected = np.sqrt(4 * np.pi) * real_sh_tournier(order, *angles, legacy=False)[0]
    assert np.allclose(_harmonics.basis(u, order), expected, atol=1e-10)


@pytest.mark.parametrize("weights", [(1, 0), (0, 1), (2, 3)])
@pytest.mark.parametrize(("n", "order"), [(9, 2), (25, 4), (50, 6), (90, 8)])
def test_the_penalties_are_on_powder_error_and_noise_and_push_downhill(n, order, weights):
    def measures(flat):
        u = truth.unit(flat.reshape(-1, 3))
        return np.array([truth.powder_error(u), truth.noise(u, order)])

    def expected(flat):
        return np.log(measures(flat) / targets) ** 2 @ weights

    u, force = truth.random_directions(n), np.zeros((3, n))
    targets = measures(u) / 2
    found = energy_of(penalties_for(n, order, weights, targets), u.T.copy(), force)
    assert found == pytest.approx(expected(u), rel=1e-3)
    assert np.allclose(-force.T.ravel(), approx_fprime(u.ravel(), expected, 1e-7), atol=0.02)


def test_under_their_targets_the_penalties_do_nothing():
    u, force = truth.random_directions(25), np.zeros((3, 25))
    targets = 1.01 * np.array([truth.powder_error(u), truth.noise(u, 4)])
    assert energy_of(penalties_for(25, 4, (1, 1), targets), u.T.copy(), force) == 0
    assert not force.any()


def test_a_jammed_shell_yields_to_the_penalty_on_noise():
    objective, budget = Objective.blend([64, 88, 128]), Budget(Searching(effort=0.01))
    jammed = _catalogue.look_up(objective)[_catalogue.SEPARATION]
    goal = capped_problem(objective, None, DesignCaps.default(objective.counts, np.inf), budget)
    shells = np.split(constrained_search(goal, budget, [jammed]), [64, 152])
    assert truth.noise(shells[0], 8) < 1.102 < truth.noise(jammed[:64], 8)
    assert truth.blend(shells) > 10.9
