"""The cap that `generate` sets on each shell's powder error."""

import numpy as np
import pytest
import truth

import dipy_sc as sc

QUICK = {"ordered": False, "balanced": False, "effort": 0.15}


def designed(counts, **options):
    bvals = 1000 * np.arange(1, len(counts) + 1)
    return truth.shells_of(sc.generate(counts, bvals, **QUICK | options))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("counts", "caps"),
    [([8, 12], [6.3, 1.83]), ([3, 35], [99, 0.31]), ([45, 70], [0.175, 0.1]), ([170], [0.1])],
    ids=str,
)
def test_a_search_meets_the_default_caps_for_little_separation(counts, caps, seed):
    shells = designed(counts, rng=seed)
    assert (np.array(list(map(truth.powder_error, shells))) <= caps).all()
    share = 0.92 if min(counts) < 10 else 0.955  # a tiny shell leans hard on the others
    assert truth.blend(shells) > share * truth.blend(designed(counts, objective="separation"))


def test_a_tighter_cap_costs_separation():
    shells = [designed([40], max_powder_error=cap)[0] for cap in (0.03, 0.3, np.inf)]
    assert truth.powder_error(shells[0]) <= 0.03 < truth.powder_error(shells[1]) <= 0.3
    assert 20 < truth.separation(shells[0]) < truth.separation(shells[1])
    assert truth.separation(shells[1]) < truth.separation(shells[2])


def test_a_cap_that_the_best_separated_scheme_meets_costs_nothing():
    loose, plain = sc.generate(60, max_powder_error=5), sc.generate(60, objective="separation")
    assert np.array_equal(loose.bvecs, plain.bvecs)


def test_a_cap_that_is_out_of_reach_is_named_and_the_other_shells_meet_it():
    with pytest.warns(sc.SchemeWarning, match="b=1000 is .* over max_powder_error") as caught:
        few, many = designed([6, 30], max_powder_error=0.5)
    assert len(caught) == 1
    assert truth.powder_error(few) < 7.7
    assert truth.powder_error(many) <= 0.5
    assert truth.blend([few, many]) > 21


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("added", [1, 4, 15])
def test_beside_fixed_directions_the_error_falls_and_the_new_ones_keep_apart(added, seed):
    fixed = truth.random_directions(20, seed)

    def noise(u):
        return truth.noise(u, 4 if len(u) < 28 else 6)

    (default,) = designed([added], fixed=fixed)
    (plain,) = designed([added], fixed=fixed, objective="separation")
    assert np.array_equal(default[:20], fixed)
    ratios = [measure(default) / measure(plain) for measure in (truth.powder_error, noise)]
    assert np.prod(ratios) <= 1.02  # neither cap is within reach, so the two count alike
    assert np.sort(np.abs(default[20:] @ default.T))[:, -2].max() < np.cos(np.radians(4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"max_powder_error": bad}, "max_powder_error") for bad in (0, -1, np.nan, "1", -np.inf)),
        ({"max_powder_error": 1, "objective": "fit"}, 'only with objective="auto"'),
        ({"max_powder_error": 1, "method": "isc"}, "no effect with method 'isc'"),
        ({"max_powder_error": 1, "antipodal": False}, "no effect with antipodal"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sc.SchemeError, match=message):
        sc.generate(20, **options)
