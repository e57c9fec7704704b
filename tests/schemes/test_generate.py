import numpy as np
import pytest
import truth
from dipy.core.gradients import GradientTable
from seeds import over_seeds

import dipy_sc as sc
from dipy_sc.schemes._generate import DESIGN_METHODS


@over_seeds
def test_the_search_beats_the_paper_and_is_ready_to_scan(rng):
    gtab = sc.generate(
        28, [1000, 2000, 3000], n_b0=6, method="search", objective="separation", rng=rng
    )
    assert isinstance(gtab, GradientTable)
    assert np.flatnonzero(gtab.b0s_mask).tolist() == [0, 15, 30, 45, 60, 75]
    assert truth.blend(truth.shells_of(gtab)) > 21.03
    assert (np.sort(gtab.bvals[~gtab.b0s_mask].reshape(-1, 3)) == [1000, 2000, 3000]).all()
    for u in truth.shells_of(gtab):
        assert np.allclose(np.linalg.norm(u, axis=1), 1)
        assert np.linalg.norm(u.mean(axis=0)) < 0.1
        assert truth.order_score(u) > 0.7


@pytest.mark.parametrize("antipodal", [True, False])
@pytest.mark.parametrize("method", DESIGN_METHODS)
def test_every_method(method, antipodal):
    gtab = sc.generate({2000: 4, 1000: 6}, method=method, antipodal=antipodal, effort=0.01)
    shells = truth.shells_of(gtab)
    assert list(map(len, shells)) == [6, 4]
    assert truth.blend(shells, antipodal=antipodal) > (35 if antipodal else 50)
    assert gtab.source == {"auto": "search"}.get(method, method)


@pytest.mark.parametrize("counts", [[1], [2], [3], [1, 1], [1, 2]])
def test_tiny_counts(counts):
    u = sc.generate(counts, [1000, 2000][: len(counts)], n_b0=0).bvecs
    assert np.allclose(u @ u.T, np.eye(sum(counts)), atol=1e-5)


@over_seeds
def test_weights_shift_the_balance(rng):
    def separations(**options):
        shells = truth.shells_of(
            sc.generate(8, [1000, 2000], objective="separation", rng=rng, **options)
        )
        return [*map(truth.separation, shells), truth.separation(np.vstack(shells))]

    assert separations(weight=1)[:2] == pytest.approx([49.6399] * 2, abs=1e-3)
    assert separations(weight=0)[2] == pytest.approx(37.3774, abs=1e-3)
    first, second, _ = separations(shell_weights=[1, 0], weight=0.9)
    assert first > second + 1


def test_b0_every():
    assert np.flatnonzero(sc.generate(20, b0_every=8).b0s_mask).tolist() == [0, 8, 16]


def test_low_b_shells_are_not_b0s():
    assert sc.generate(6, [10, 800]).b0s_mask.sum() == 1


def test_both_signs():
    u = sc.generate(10, n_b0=0, both_signs=True).bvecs
    assert np.array_equal(u[10:], -u[:10])
    assert truth.separation(u[:10]) == pytest.approx(46.6746, abs=1e-3)


@over_seeds
def test_new_directions_fill_the_gaps_of_fixed_ones(rng):
    icosahedron = sc.algorithms.tessellation(1)
    completed = sc.generate(2, fixed=icosahedron[:4], n_b0=0, rng=rng).bvecs
    assert np.array_equal(completed[:4], icosahedron[:4])
    assert truth.separation(completed) == pytest.approx(63.4349, abs=1e-3)


@over_seeds
@pytest.mark.parametrize(("max_powder_error", "degrees"), [(None, 10), (np.inf, 15)])
def test_fixed_volumes_open_the_scheme_untouched(max_powder_error, degrees, rng):
    acquired = truth.random_table([7, 5], n_b0=2)
    gtab = sc.generate(
        [6, 4], [2000, 3000], fixed=acquired, max_powder_error=max_powder_error, rng=rng
    )
    assert np.array_equal(gtab.bvecs[:14], acquired.bvecs)
    assert np.array_equal(gtab.bvals[:14], acquired.bvals)
    assert sorted(gtab.bvals[14:]) == [0] + [2000] * 6 + [3000] * 4
    assert np.abs(gtab.bvecs[15:] @ acquired.bvecs.T).max() < np.cos(np.radians(degrees))


@over_seeds
def test_fit_beats_the_electrostatic_set_on_both_counts(rng):
    u = sc.generate(30, objective="fit", n_b0=0, rng=rng).bvecs
    spectrum = truth.sh_spectrum(u, 6)
    assert truth.separation(u) > 25.64 + 0.2
    assert np.sqrt(spectrum[-1] / spectrum[0]) < 1.3467


@over_seeds
def test_fit_keeps_shells_staggered(rng):
    shells = truth.shells_of(
        sc.generate([16, 30, 4], [1000, 2000, 3000], objective="fit", effort=0.5, rng=rng)
    )
    assert truth.separation(np.vstack(shells)) > 7  # turned at random, about 2
    assert np.sqrt(np.divide(*truth.sh_spectrum(shells[1], 6)[[-1, 0]])) < 1.3468


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"n_dirs": bad}, "n_dirs") for bad in (0, -3, 2.5, [], "6", None, True, np.nan)),
        *(({"bvals": bad}, "bvals") for bad in (0, -1, np.nan, "x", [], [1000, 1000])),
        ({"n_dirs": [6, 6]}, "asks for 2 shell"),
        ({"n_dirs": 6, "bvals": []}, "bvals must give 1 b-value"),
        ({"n_dirs": {1000: 6}, "bvals": 2000}, "leave out bvals"),
        ({"n_dirs": 5001}, "5,000"),
        ({"n_b0": 20000}, "20,000"),
        ({"n_b0": 2, "b0_every": 5}, "not both"),
        ({"b0_every": 1}, "b0_every"),
        ({"method": "magic"}, "'imoc'"),
        ({"method": "isc", "objective": "fit"}, "needs 'search'"),
        ({"method": "isc", "fixed": np.eye(3)}, "use 'search'"),
        ({"objective": "fit", "sh_order_max": 4}, "needs 15"),
        ({"objective": "fit", "sh_order_max": 3}, "even"),
        ({"both_signs": True, "antipodal": False}, "antipodal"),
        ({"weight": 2}, "weight"),
        ({"shell_weights": [1, 2]}, "shell_weights"),
        ({"effort": 0}, "effort"),
        ({"time_limit": -1}, "time_limit"),
        ({"num_threads": 0}, "num_threads"),
        ({"rng": -1}, "rng"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sc.SchemeError, match=message):
        sc.generate(**{"n_dirs": 6} | arguments)
