import numpy as np
import pytest
import truth
from scipy.spatial.transform import Rotation

import dipy_sc as sc
from dipy_sc.algorithms import _geometry, reorientation_bound, tessellation


@pytest.mark.parametrize(
    ("n", "antipodal", "degrees"),
    [
        (2, True, 90),
        (3, True, 90),
        (6, True, 63.4349),
        (28, True, 29.2129),
        (2, False, 180),
        (3, False, 120),
        (4, False, 109.4712),
        (12, False, 63.4349),
    ],
)
def test_bound(n, antipodal, degrees):
    assert np.degrees(_geometry.separation_bound(n, antipodal)) == pytest.approx(degrees, abs=1e-4)


@pytest.mark.parametrize("antipodal", [True, False])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 30])
def test_largest_gap_equals_that_on_a_fine_grid(n, antipodal):
    u, probes = truth.random_directions(n, n), tessellation(7, antipodal=False)
    cosines = np.abs(probes @ u.T) if antipodal else probes @ u.T
    assert _geometry.largest_gap(u, antipodal) == pytest.approx(
        np.arccos(cosines.max(axis=1).min()), abs=0.012
    )


@pytest.mark.parametrize("antipodal", [True, False])
def test_close_pairs_are_all_of_them(antipodal):
    u = truth.random_directions(40)
    i, j, sign = _geometry.close_pairs(u, 0.5, antipodal)
    found = np.degrees(np.arccos(sign * (u[i] * u[j]).sum(axis=1)))
    every = truth.angles(u, antipodal)
    assert np.allclose(np.sort(found), np.sort(every[every < np.degrees(0.5)]))


def test_tessellations():
    assert [len(tessellation(order)) for order in range(1, 8)] == [
        6,
        21,
        81,
        321,
        1281,
        5121,
        20481,
    ]
    assert len(tessellation(3, antipodal=False)) == 162
    assert truth.separation(tessellation(3)) == pytest.approx(15.8587, abs=1e-4)
    with pytest.raises(sc.SchemeError, match="at most 8"):
        tessellation(20)


def test_reorientation_stays_within_its_bound():
    u, limit = sc.generate(30, n_b0=0).bvecs, np.radians(1)
    low, high = reorientation_bound(truth.separation(u), 2 * np.sin(limit / 2))
    assert 0 < low < high < 90
    for seed in range(20):
        turned = Rotation.from_rotvec(limit * truth.random_directions(30, seed)).apply(u)
        assert low <= truth.separation(turned) <= high
