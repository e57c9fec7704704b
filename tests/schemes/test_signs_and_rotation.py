import itertools

import numpy as np
import pytest
import truth
from scipy.spatial.transform import Rotation

import dipy_sc as sc


@pytest.mark.parametrize("seed", range(3))
def test_signs_equal_brute_force(seed):
    u = truth.random_directions(10, seed)
    least = min(
        truth.polar_energy(u * np.c_[list(signs)])
        for signs in itertools.product([1, -1], repeat=10)
    )
    assert truth.polar_energy(sc.balance_signs(truth.table_of(u, n_b0=0)).bvecs) == pytest.approx(
        least
    )


def test_every_shell_and_all_together_cover_the_sphere():
    shells = [u * np.sign(u[:, 2:]) for u in truth.shells_of(sc.generate(30, [1000, 2000]))]
    gtab = truth.table_of(*shells)
    assert "half_sphere" in sc.assess(gtab).combined.verdicts
    balanced = sc.balance_signs(gtab)
    assert np.array_equal(np.abs(balanced.bvecs), np.abs(gtab.bvecs))
    for u in [*truth.shells_of(balanced), balanced.bvecs]:
        assert np.linalg.norm(u.mean(axis=0)) < 0.06


def test_rotation_reaches_known_minima():
    assert np.abs(sc.rotate(truth.table_of(np.eye(3)[:1])).bvecs).max() == pytest.approx(
        3**-0.5, abs=1e-4
    )
    assert np.abs(sc.rotate(truth.table_of(np.eye(3))).bvecs).max() == pytest.approx(
        2 / 3, abs=1e-4
    )


def test_rotation_beats_many_random_ones_and_is_no_mirror():
    u = sc.generate(30, n_b0=0).bvecs
    turned = sc.rotate(truth.table_of(u, n_b0=0)).bvecs
    tried = np.abs(Rotation.random(5000, 0).as_matrix() @ u.T).max(axis=(1, 2))
    assert np.abs(turned).max() < tried.min()
    assert np.linalg.det(np.linalg.lstsq(u, turned)[0]) == pytest.approx(1)
