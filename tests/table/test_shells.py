import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table

import dipy_sc as sc


def table(bvals, threshold=50):
    return gradient_table(
        np.array(bvals, float), bvecs=truth.random_directions(len(bvals)), b0_threshold=threshold
    )


@pytest.mark.parametrize(
    ("bvals", "threshold", "expected"),
    [
        ([5, 990, 1005, 1985, 2010, 2980, 3010], 50, [[1, 2], [3, 4], [5, 6]]),
        ([2950, 3050], 50, [[0, 1]]),
        (range(2950, 3051, 10), 50, [list(range(11))]),
        ([5, 1495, 3010, 1500, 2995], 50, [[1, 3], [2, 4]]),
        ([0, 50, 100, 1000, 1000], 50, [[2], [3, 4]]),
        ([0, 5, 10, 20, 30, 50], 0, [[1], [2], [3], [4], [5]]),
        ([900, 1000, 2800, 3000], 50, [[0], [1], [2], [3]]),
        ([0, 5], 50, []),
    ],
)
def test_shells(bvals, threshold, expected):
    assert [shell.indices.tolist() for shell in sc.find_shells(table(bvals, threshold))] == expected


def test_a_grid_is_not_shelled_unless_a_tolerance_says_so():
    grid = table(200 * np.arange(1, 26))
    with pytest.raises(sc.SchemeError, match="not shelled"):
        sc.find_shells(grid)
    assert len(sc.find_shells(grid, tolerance=50)) == 25


@pytest.mark.parametrize("bad", [np.nan, -1000, np.inf])
def test_impossible_b(bad):
    gtab = table([0, 1000, 1000])
    gtab.bvals[2] = bad
    with pytest.raises(sc.SchemeError, match="volume 2"):
        sc.find_shells(gtab)


def sizes(gtab):
    return [len(shell.indices) for shell in sc.find_shells(gtab)]


def test_a_small_subset_of_jittered_shells_has_the_shells_of_its_parent():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        parent = table(np.repeat([1000, 2000, 3000], 40) * rng.uniform(0.94, 1.06, 120))
        assert sizes(parent) == [40, 40, 40]
        chosen = np.concatenate([40 * k + rng.permutation(40)[:6] for k in range(3)])
        assert sizes(sc.take(parent, chosen)) == [6, 6, 6]


@pytest.mark.parametrize("others", [[], [1000], [1000, 3000], [60, 5000]])
def test_close_exact_shells_are_apart_whatever_else_the_table_has(others):
    assert sizes(table(np.repeat([200, 230, *others], 12))) == [12] * (2 + len(others))


def test_a_subset_keeps_the_shells_that_a_tolerance_decided():
    parent = table(np.repeat([1000, 1040], 20))
    assert sizes(parent) == [40]
    assert sizes(sc.subsample(parent, 10, tolerance=10, effort=0.02).gtab) == [10, 10]
