import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import truth

import dipy_sc as sc
from benchmarks import records
from dipy_sc.algorithms import _catalogue
from dipy_sc.algorithms._electrostatic import stored_reference
from dipy_sc.algorithms._objective import Objective
from dipy_sc.cli import main
from tools import build_catalogue

SCORES = Path(__file__).with_name("catalogue_scores.csv")


def counts_of(name):
    return list(map(int, name.split("+")))


def entries(kind):
    """The shells of each entry."""
    found = {}
    for name in build_catalogue.NAMES:
        u = _catalogue.look_up(Objective.blend(counts_of(name)))[kind]
        assert u.shape == (sum(counts_of(name)), 3)
        found[name] = np.split(u, np.cumsum(counts_of(name))[:-1])
    return found


def scores(kind):
    return {name: truth.blend(shells) for name, shells in entries(kind).items()}


def top_order(n):
    return max(k for k in (0, 2, 4, 6, 8) if (k + 1) * (k + 2) / 2 <= n)


def test_every_entry_scores_at_least_what_was_released():
    found = {kind: scores(kind) for kind in _catalogue.KINDS}
    released = list(csv.reader(SCORES.read_text().splitlines()))
    assert [row for row in released if found[row[0]][row[1]] < float(row[2])] == []
    assert {row[1] for row in released} == set(build_catalogue.NAMES)
    assert _catalogue.PATH.stat().st_size < 2_000_000


@pytest.mark.parametrize("kind", [_catalogue.NOISE_CAPPED, _catalogue.DEFAULT])
def test_every_capped_scheme_is_within_its_caps(kind):
    for name, shells in entries(kind).items():
        for u in filter(lambda u: len(u) >= 6, shells):
            noise, powder_error, order = 1.0, 0.0, top_order(len(u))
            if len(u) in _catalogue.STORED_REFERENCES:
                reference = stored_reference(len(u))
                noise, powder_error = truth.noise(reference, order), truth.powder_error(reference)
            assert truth.noise(u, order) <= min(1.1 * noise, 1.6), name
            if kind == _catalogue.DEFAULT:
                assert truth.powder_error(u) <= max(1.1 * powder_error, 0.1), name


@pytest.mark.parametrize("n", [6, 30, 60])
def test_a_stored_reference_is_as_good_as_mrtrix_s_electrostatic_set(mrtrix, n):
    mrtrix("dirgen", n, "out.txt", "-cartesian")
    theirs = truth.axis_energy(truth.unit(np.loadtxt("out.txt")))
    assert truth.axis_energy(stored_reference(n)) == pytest.approx(theirs, rel=2e-4)


@pytest.mark.parametrize(
    ("counts", "separation", "powder_errors"),
    [
        ([30], 26.5, 0.28),
        ([45], 21.65, 0.2),
        ([60], 18.95, 0.11),
        ([64], 18.3, 0.12),
        ([90], 15.55, 0.11),
        ([28] * 3, 20.35, 0.42),
        ([50, 50], 16, 0.13),
        ([90] * 3, 11.55, 0.11),
        ([6, 15, 15, 60], 19.45, [9, 1.3, 1.3, 0.11]),
    ],
    ids=str,
)
def test_the_default_is_rotation_invariant_and_well_separated(counts, separation, powder_errors):
    shells = truth.shells_of(sc.generate(counts, 1000 * np.arange(1, len(counts) + 1)))
    assert truth.blend(shells) >= separation
    assert (np.array(list(map(truth.powder_error, shells))) <= powder_errors).all()


def test_each_set_of_caps_has_its_entry():
    options = {}, {"max_powder_error": np.inf}, {"objective": "separation"}
    gtabs = [sc.generate(28, [1000, 2000, 3000], **each) for each in options]
    assert {gtab.source for gtab in gtabs} == {"catalogue"}
    default, noise_capped, plain = (truth.blend(truth.shells_of(gtab)) for gtab in gtabs)
    assert default < 21.04 < noise_capped < plain


@pytest.mark.parametrize("objective", ["auto", "separation"])
@pytest.mark.parametrize("counts", [[6], [30], [28] * 3, [60, 15, 6, 15], [93, 92]], ids=str)
def test_the_stored_order_and_polarity_are_as_good_as_a_new_search_s(counts, objective):
    bvals = 1000 * np.arange(1, len(counts) + 1)
    stored, plain, searched = (
        sc.generate(counts, bvals, n_b0=0, objective=objective, **options)
        for options in ({}, {"ordered": False, "balanced": False}, {"rng": 1})
    )
    for u, same_axes in zip(truth.shells_of(stored), truth.shells_of(plain), strict=True):
        assert np.allclose(np.abs(u @ same_axes.T).max(axis=0), 1)
    for b, count in zip(bvals, counts, strict=True):
        fair_share = np.arange(1, sum(counts) + 1) * count / sum(counts)
        assert np.abs(np.cumsum(stored.bvals == b) - fair_share).max() < 1
    assert sc.assess(stored).order_score > 0.985 * sc.assess(searched).order_score
    assert truth.polar_energy(stored.bvecs) < 1.002 * truth.polar_energy(searched.bvecs)


def test_every_entry_has_its_order_and_polarity():
    for name in build_catalogue.NAMES:
        objective = Objective.blend(counts_of(name))
        for u in _catalogue.look_up(objective).values():
            order, signs = _catalogue.sequence(objective, u)
            assert sorted(order) == list(range(len(u)))
            assert len(u) < 20 or np.linalg.norm(signs @ u) < 0.08 * len(u), name


def test_order_and_polarity_can_each_be_left_out():
    both, unordered, unbalanced, neither = (
        sc.generate([30, 30], [1000, 2000], n_b0=0, ordered=ordered, balanced=balanced)
        for balanced in (True, False)
        for ordered in (True, False)
    )
    assert unordered.bvals.tolist() == neither.bvals.tolist() == [1000] * 30 + [2000] * 30
    assert np.array_equal(np.unique(both.bvecs, axis=0), np.unique(unordered.bvecs, axis=0))
    assert np.array_equal(np.abs(both.bvecs), np.abs(unbalanced.bvecs))
    assert truth.polar_energy(both.bvecs) < truth.polar_energy(unbalanced.bvecs)


def test_single_shells_hold_every_record():
    found = scores(_catalogue.SEPARATION)
    lead = np.array([found[str(n)] - best for n, best in records.best_known().items()])
    assert len(lead) == 98
    assert lead.min() >= -2e-6
    assert np.sum(lead > 1e-5) >= 19


def test_an_entry_keeps_its_precision_in_a_file():
    assert main("generate 55 --objective separation --n-b0 0 -o lines".split()) == 0
    written = truth.separation(np.loadtxt("lines.bvec").T)
    assert written == pytest.approx(scores(_catalogue.SEPARATION)["55"], abs=1e-12)


def test_shells_may_be_asked_for_in_any_order():
    gtab = sc.generate([60, 15, 6, 15], [1000, 2000, 3000, 4000], ordered=False)
    assert gtab.source == "catalogue"
    assert list(map(len, truth.shells_of(gtab))) == [60, 15, 6, 15]
    assert truth.blend(truth.shells_of(gtab)) > 19.45


@pytest.mark.parametrize(
    "option",
    [
        {"weight": 0.7},
        {"shell_weights": [1, 2, 3]},
        {"antipodal": False},
        {"objective": "fit"},
        {"method": "search"},
        {"fixed": truth.table_of(np.eye(3))},
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_that_shapes_the_result_means_a_search(option):
    assert sc.generate(5, [1000, 2000, 3000], effort=0.1, **option).source == "search"


@pytest.mark.parametrize("kind", [_catalogue.SEPARATION, _catalogue.DEFAULT])
def test_the_builder_resumes_and_never_loses_ground(tmp_path, kind):
    copy, key = Path(shutil.copy(_catalogue.PATH, tmp_path)), f"{kind} 54"
    before = build_catalogue.load(copy)
    for _ in range(3):
        build_catalogue.main(
            [*f"--minutes 0 --effort 0.01 --only 54 --kind {kind} --file".split(), str(copy)]
        )
    after = build_catalogue.load(copy)
    assert after[f"runs {key}"] == before[f"runs {key}"] + 3
    assert truth.separation(after[key]) >= truth.separation(before[key]) - 1e-12
    assert after.keys() == before.keys()
    assert np.array_equal(after[f"{kind} 55"], before[f"{kind} 55"])


def test_the_builder_adds_a_count_with_its_order(tmp_path):
    copy = Path(shutil.copy(_catalogue.PATH, tmp_path))
    for kind in (_catalogue.SEPARATION, _catalogue.DEFAULT):
        build_catalogue.main(
            [*f"--minutes 0 --effort 0.05 --only 20+21 --kind {kind} --file".split(), str(copy)]
        )
    stored = build_catalogue.load(copy)
    assert truth.powder_error(stored["default 20+21"][:20]) < 0.76
    assert sorted(np.abs(stored["sequence default 20+21"])) == list(range(1, 42))
