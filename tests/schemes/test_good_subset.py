"""Every job that makes subsets applies the same constraints on polarity and on kurtosis."""

import numpy as np
import pytest
import truth

import dipy_sc as sc

JOBS = {
    "subsample": lambda g, n, **o: [sc.subsample(g, n, effort=0.2, **o).gtab],
    "subsets": lambda g, n, **o: [each.gtab for each in sc.subsets(g, n, 8, **o)],
    "draw": lambda g, n, **o: [sc.take(g, sc.draw(g, n, **o))],
    "nested": lambda g, n, **o: [each.gtab for each in sc.nested(g, [n, n + 2], effort=0.2, **o)],
    "split": lambda g, n, **o: [each.gtab for each in sc.split(g, 2, effort=0.2, **o)],
}


def mean_vector(gtab):
    return max(np.linalg.norm(u.mean(axis=0)) for u in truth.shells_of(gtab))


def near_opposites(seed):
    """Each axis twice: well separated on the upper half sphere, and perturbed on the lower."""
    u = sc.generate(24, n_b0=0).bvecs
    upper = u * np.sign(u[:, 2:])
    lower = -upper + 0.03 * np.random.default_rng(seed).normal(size=u.shape)
    return truth.table_of(np.vstack([upper, truth.unit(lower)]), n_b0=2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("job", JOBS)
def test_a_subset_of_a_whole_sphere_does_not_lie_on_half_of_it(job, seed):
    assert max(map(mean_vector, JOBS[job](near_opposites(seed), 24, rng=seed))) <= 0.38


@pytest.mark.parametrize("job", JOBS)
def test_the_real_table_of_opposite_pairs_keeps_its_whole_sphere(job, tables):
    gtab = sc.read_gradients(tables / "fsl/opposite_pairs_70.bvec")
    for subset in JOBS[job](gtab, 35, rng=0):
        assert "half_sphere" not in sc.assess(subset).shells[0].verdicts


def test_polarity_costs_little_separation_and_yields_to_kept_volumes():
    gtab = near_opposites(0)
    free = sc.subsample(gtab, 24, objective="separation", method="search")
    assert mean_vector(free.gtab) > 0.38
    assert sc.subsample(gtab, 24).quality.objective > free.quality.objective - 1.5
    assert mean_vector(sc.subsample(gtab, 24, keep=range(2, 25)).gtab) > 0.38


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("job", ["subsample", "subsets", "draw", "nested"])
def test_on_shells_with_the_same_axes_kurtosis_is_more_precise_than_by_chance(job, seed):
    u, rng = sc.generate(30, n_b0=0).bvecs, np.random.default_rng(0)
    at_random = [
        truth.mean_kurtosis_sd(truth.table_of(rng.permutation(u)[:16], rng.permutation(u)[:16]))
        for _ in range(21)
    ]
    found = JOBS[job](truth.table_of(u, u), 16, rng=seed, weight=1)
    assert max(map(truth.mean_kurtosis_sd, found)) < np.median(at_random)
