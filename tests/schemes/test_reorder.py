import itertools

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from seeds import over_seeds

import dipy_sc as sc


def drift(gtab):
    b = gtab.bvals[~gtab.b0s_mask]
    return max(np.abs(np.cumsum((b == level) - np.mean(b == level))).max() for level in set(b))


@over_seeds
@pytest.mark.parametrize("seed", range(3))
def test_the_order_equals_brute_force(seed, rng):
    u = truth.random_directions(6, seed)
    best = max(truth.order_score(u[list(order)]) for order in itertools.permutations(range(6)))
    assert truth.order_score(
        sc.reorder(truth.table_of(u, n_b0=0), rng=rng).gtab.bvecs
    ) == pytest.approx(best)


@given(
    st.lists(st.integers(1, 30), min_size=1, max_size=5),
    st.integers(1, 6),
    st.sampled_from(["auto", "isc"]),
)
def test_shells_are_interleaved_and_b0s_spread(counts, n_b0, method):
    gtab = sc.reorder(truth.random_table(counts, n_b0), method=method, effort=0.02).gtab
    places = np.flatnonzero(gtab.b0s_mask)
    assert drift(gtab) <= 1 + 1e-9
    assert places[0] == 0
    assert np.ptp(np.diff([*places, len(gtab.bvals)])) <= 1


@given(st.integers(0, 24), st.sampled_from([{}, {"method": "isc"}, {"objective": "duty_cycle"}]))
def test_keep_first(n, options):
    indices = sc.reorder(
        truth.random_table([8, 12], n_b0=4), keep_first=n, effort=0.05, **options
    ).indices
    assert indices[:n].tolist() == list(range(n))
    assert sorted(indices) == list(range(24))


@pytest.mark.parametrize("options", [{"method": "isc"}, {"effort": 1e-4}])
def test_a_good_order_is_never_made_worse(options):
    gtab = sc.generate([30, 30], [1000, 2000], n_b0=3)
    assert sc.reorder(gtab, **options).quality.order_score >= sc.assess(gtab).order_score


@over_seeds
def test_duty_cycle_lowers_the_peak_load(rng):
    def peak(gtab):
        return max(np.convolve(gtab.bvals * axis**2, np.ones(8)).max() for axis in gtab.bvecs.T)

    gtab = sc.generate([30, 30], [1000, 3000], n_b0=3)
    average = 8 * gtab.bvals.mean() / 3
    assert (
        peak(sc.reorder(gtab, objective="duty_cycle", window=8, rng=rng).gtab)
        < 1.2 * average
        < peak(gtab)
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"keep_first": 99},
        {"keep_first": -1},
        {"method": "milp"},
        {"objective": "fit"},
        {"window": 0},
    ],
)
def test_bad_input(arguments):
    with pytest.raises(sc.SchemeError, match=next(iter(arguments))):
        sc.reorder(truth.random_table([10]), **arguments)
