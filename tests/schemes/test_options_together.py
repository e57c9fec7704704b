"""An option means the same in every job that selects volumes, whatever else is asked."""

from pathlib import Path

import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table

import dipy_sc as sc
from dipy_sc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dipy_sc.SchemeWarning")

G = sc.generate(30)
U = G.bvecs[1:]
QUICK = {"effort": 0.05}


def twice(bval, **more):
    bvals = np.r_[0, 0, 0, [1000] * 30, [bval] * 30]
    return gradient_table(bvals, bvecs=np.vstack([np.zeros((3, 3)), U, U]), **more)


def subsets_of(gtab, size, **options):
    """Return a subset of one size from each job."""
    return {
        "subsample": sc.subsample(gtab, size, **QUICK, **options).indices,
        "subsets": sc.subsets(gtab, size, 2, **QUICK, **options)[1].indices,
        "draw": sc.draw(gtab, size, rng=0, **options),
        "nested": sc.nested(gtab, [size], **QUICK, **options)[0].indices,
        "split": sc.split(gtab, [size, size], **QUICK, **options)[1].indices,
    }


def test_a_count_for_b_0_is_that_of_the_b0s():
    gtab = twice(2000)
    for job, indices in subsets_of(gtab, {0: 1, 1000: 10}).items():
        assert sorted(gtab.bvals[indices]) == [0] + [1000] * 10, job


@pytest.mark.parametrize("weights", [[1], [3, 1], "equal"])
def test_weights_may_list_the_kept_shells_or_all(weights):
    gtab = twice(2000)
    for job, indices in subsets_of(gtab, {2000: 6}, shell_weights=weights).items():
        assert list(gtab.bvals[indices][~gtab.b0s_mask[indices]]) == [2000] * 6, job
    assert len(sc.nested(gtab, [{2000: 6}, {2000: 9}], shell_weights=weights, **QUICK)) == 2


def test_pairing_uses_the_tolerance():
    gtab = twice(1040)
    for job, indices in subsets_of(gtab, 10, paired=True, tolerance=10).items():
        assert [(gtab.bvals[indices] == b).sum() for b in (1000, 1040)] == [10, 10], job
    for job, indices in subsets_of(gtab, 10, paired=True).items():
        assert np.array_equal(*np.split((indices[indices > 2] - 3) % 30, 2)), job


def test_spherical_volumes_cost_the_linear_shell_of_a_draw_nothing():
    mixed = twice(1000, btens=np.array(["LTE"] * 33 + ["STE"] * 30))

    def mean_separation(gtab, linear):
        draws = (sc.draw(gtab, 10, rng=seed) for seed in range(40))
        return np.mean([truth.separation(gtab.bvecs[np.intersect1d(d, linear)]) for d in draws])

    assert mean_separation(mixed, range(3, 33)) > mean_separation(G, range(1, 31)) - 0.5


def test_the_figures_of_pairs_are_those_of_their_directions():
    kept = sc.subsample(twice(1000), 30, paired=True, **QUICK)
    separation = truth.separation(kept.gtab.bvecs[3:18])
    assert kept.quality.shells[0].separation == pytest.approx(separation)
    assert separation <= kept.bound
    assert "repeated" not in kept.quality.shells[0].verdicts


def test_the_whole_scan_of_a_plan_lacks_the_excluded_volumes():
    plan = sc.plan(12, "dti", within=G, exclude=range(16, 31), **QUICK)
    assert plan.precision.whole.n_volumes == 16


@pytest.mark.parametrize(
    ("first", "second", "word"),
    [
        ({"btens": "LTE"}, {"btens": "PTE"}, "shape"),
        (
            {"big_delta": 0.06, "small_delta": 0.01},
            {"big_delta": 0.12, "small_delta": 0.01},
            "time",
        ),
    ],
)
def test_compare_sees_shapes_and_times_where_both_tables_state_them(first, second, word):
    one, other = (gradient_table(G.bvals, bvecs=G.bvecs, **more) for more in (first, second))
    assert any(word in difference for difference in sc.compare(one, other).differences)
    assert sc.compare(one, one).matches
    assert sc.compare(G, one).matches


@pytest.mark.parametrize(
    ("suffix", "value"), [("bshape", "1"), ("bshape", "0"), ("echotime", "60")]
)
def test_fixed_volumes_with_encodings_give_the_command_what_python_gets(suffix, value):
    sc.write_gradients(sc.generate(6), "p")
    Path(f"p.{suffix}").write_text(f"{value} " * 7)
    status = main("generate 10 --fixed p.bvec --effort 0.05 -o more".split())
    try:
        in_python = sc.generate(10, fixed=sc.read_gradients("p.bvec"), **QUICK)
    except sc.SchemeError:
        assert status == 2
    else:
        assert np.allclose(sc.read_gradients("more.bvec").bvecs, in_python.bvecs, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_shell_is_balanced_where_that_is_cheap(seed):
    gtab = sc.generate([15, 30], [1000, 2500])
    kept = sc.subsample(gtab, fraction=0.5, rng=seed)
    assert np.linalg.norm(truth.shells_of(kept.gtab)[0].mean(axis=0)) <= 0.38
    half_sphere = gradient_table(gtab.bvals, bvecs=gtab.bvecs * np.sign(gtab.bvecs[:, 2:] + 1e-9))
    free = sc.subsample(half_sphere, fraction=0.5, rng=seed)  # nothing there can be balanced
    assert kept.quality.objective > 0.98 * free.quality.objective


def test_a_small_shell_is_not_balanced_at_a_great_cost():
    icosahedral = sc.generate(6, n_b0=0).bvecs
    upper = icosahedral * np.sign(icosahedral @ icosahedral[0])[:, None]
    gtab = truth.table_of(np.vstack([upper, -truth.unit(upper + 0.3 * truth.random_directions(6))]))
    assert sc.subsample(gtab, 6, max_noise=3).quality.objective == pytest.approx(63.43, abs=0.01)


def test_a_bank_stays_well_separated_where_the_limit_on_noise_binds(tables):
    gtab = sc.read_gradients(tables / "directions/hcp_design_b1000.txt", bvals=1000)
    assert min(truth.separation(each.gtab.bvecs) for each in sc.subsets(gtab, 45, 60)) >= 13
