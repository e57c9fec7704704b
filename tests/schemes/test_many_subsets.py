"""Banks, quick draws and nested series, judged by plain numpy and brute force."""

import csv
import itertools
import multiprocessing
from pathlib import Path

import numpy as np
import pytest
import truth

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

ONE = sc.generate(72, n_b0=6, ordered=False, balanced=False)
TWO = sc.generate(50, [1000, 2000], n_b0=4, ordered=False, balanced=False)


def figures(gtab, indices, order):
    """The least separation and the most noise of its shells."""
    shells = truth.shells_of(sc.take(gtab, indices))
    return min(map(truth.separation, shells)), max(truth.noise(u, order) for u in shells)


@pytest.mark.parametrize(("gtab", "size", "order"), [(ONE, 30, 6), (ONE, 15, 4), (TWO, 18, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_a_bank_is_different_good_and_even(gtab, size, order, seed):
    bank = sc.subsets(gtab, size, 100, b0s=2, rng=seed)
    assert len({tuple(each.indices) for each in bank}) == 100
    best = figures(gtab, sc.subsample(gtab, size, weight=1).indices, order)
    separations, noises = np.array([figures(gtab, each.indices, order) for each in bank]).T
    assert separations.min() > 0.8 * best[0]
    assert noises.max() < 1.35 * best[1]
    uses = np.bincount(np.concatenate([each.indices for each in bank]), minlength=len(gtab.bvals))
    for kind in (gtab.b0s_mask, ~gtab.b0s_mask):
        assert (
            0.4 < uses[kind].min() / uses[kind].mean() <= uses[kind].max() / uses[kind].mean() < 2
        )
    assert np.array_equal(bank[7].gtab.bvecs, gtab.bvecs[bank[7].indices])
    assert bank[7].quality.objective == pytest.approx(truth.blend(truth.shells_of(bank[7].gtab)))


def test_a_small_bank_is_on_average_more_even_than_chance():
    banks = [sc.subsets(ONE, 24, 30, rng=seed) for seed in range(6)]
    uses = [np.bincount(np.concatenate([each.indices for each in bank])) for bank in banks]
    assert np.var(np.array(uses)[:, ~ONE.b0s_mask]) < 30 * (1 / 3) * (2 / 3)


def test_on_shells_with_the_same_axes_a_bank_does_not_spoil_kurtosis():
    u = truth.shells_of(ONE)[0]
    gtab, rng = truth.table_of(u, u), np.random.default_rng(0)
    at_random = [
        [0, *(1 + rng.choice(72, 24, replace=False)), *(73 + rng.choice(72, 24, replace=False))]
        for _ in range(15)
    ]
    usual = np.median([truth.mean_kurtosis_sd(sc.take(gtab, each)) for each in at_random])
    assert max(truth.mean_kurtosis_sd(each.gtab) for each in sc.subsets(gtab, 24, 15)) < usual


def test_where_few_are_good_worse_ones_follow_with_a_word():
    gtab = truth.table_of(truth.random_directions(14))
    with pytest.warns(sc.SchemeWarning, match=r"\d+ of the 300 subsets miss the limits"):
        bank = sc.subsets(gtab, 4, 300)
    found = sorted(figures(gtab, each.indices, 0)[0] for each in bank)
    every = [truth.separation(gtab.bvecs[list(c)]) for c in itertools.combinations(range(1, 15), 4)]
    assert len({tuple(each.indices) for each in bank}) == 300
    assert found[0] > np.median(every)


def test_all_that_exist_can_be_had_and_no_more():
    gtab = truth.table_of(truth.random_directions(8))
    with pytest.warns(sc.SchemeWarning, match="of the 20 subsets miss the limits"):
        bank = sc.subsets(gtab, 4, 20, keep=[3], exclude=[8])
    others = itertools.combinations([1, 2, 4, 5, 6, 7], 3)
    assert {tuple(each.indices) for each in bank} == {tuple(sorted({0, 3, *c})) for c in others}
    separations = [each.quality.objective for each in bank]
    assert separations == pytest.approx(sorted(separations, reverse=True))
    with pytest.raises(sc.SchemeError, match="only 20 different"):
        sc.subsets(gtab, 4, 21, keep=[3], exclude=[8])


JOBS = {
    "subsets": lambda g, n, **o: [each.indices for each in sc.subsets(g, n, 6, **o)],
    "draw": lambda g, n, rng=0, num_threads=1, **o: [sc.draw(g, n, rng=rng, **o)],
    "nested": lambda g, n, **o: [each.indices for each in sc.nested(g, [n, 20], effort=0.2, **o)],
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("options", [{}, {"antipodal": False}, {"weight": 0}, {"sh_order_max": 2}])
def test_keep_exclude_and_counts_hold_whatever_the_threads(job, options):
    b0s, high = np.flatnonzero(TWO.b0s_mask), np.flatnonzero(TWO.bvals == 2000)
    keep, exclude = [b0s[1], *high[:2]], [b0s[0], *high[2:20]]
    options = options | {"keep": keep, "exclude": exclude, "b0s": 2}
    found = JOBS[job](TWO, {2000: 10}, num_threads=2, **options)
    assert sorted(TWO.bvals[found[0]]) == [0] * 2 + [2000] * 10
    assert all(set(keep) <= set(each) and not set(exclude) & set(each) for each in found)
    again = JOBS[job](TWO, {2000: 10}, num_threads=1, **options)
    assert all(map(np.array_equal, found, again))


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("size", [1, 2, 7, 19])
def test_repeated_directions_and_tiny_subsets(job, size):
    u = truth.random_directions(12)
    gtab = truth.table_of(np.vstack([u, -u]))
    for indices in JOBS[job](gtab, size):
        assert len({(volume - 1) % 12 for volume in indices[1:]}) == min(len(indices) - 1, 12)


def test_draws_are_good_and_differ_with_any_count():
    rng = np.random.default_rng(0)
    for size, order in [(8, 2), (20, 4), (33, 6), (50, 8)]:
        drawn = [sc.draw(ONE, size, rng=rng) for _ in range(20)]
        best = figures(ONE, sc.subsample(ONE, size, method="search").indices, order)
        assert len(set(map(tuple, drawn))) >= 12
        assert min(figures(ONE, each, order)[0] for each in drawn) > 0.7 * best[0]
        assert max(figures(ONE, each, order)[1] for each in drawn) < 1.4 * best[1]
    assert len(sc.draw(ONE, "all", rng=0)) == 78


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_draw_works_in_workers(context):
    expected = sc.draw(ONE, 20, rng=3)
    with multiprocessing.get_context(context).Pool(1) as pool:
        assert np.array_equal(pool.apply_async(sc.draw, (ONE, 20), {"rng": 3}).get(120), expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_series_is_nested_and_each_is_good(seed):
    sizes = {48: 8, 12: 2, 30: 6}
    series = sc.nested(ONE, list(sizes), b0s="proportional", rng=seed)
    large, small, middle = (set(each.indices) for each in series)
    assert small < middle < large
    assert [each.quality.n_b0 for each in series] == [4, 1, 2]
    for each, (size, order) in zip(series, sizes.items(), strict=True):
        best = figures(ONE, sc.subsample(ONE, size, method="search").indices, order)
        separation, noise = figures(ONE, each.indices, order)
        assert separation > 0.75 * best[0]
        assert noise < 1.35 * best[1]


@pytest.mark.parametrize("objective", ["separation", "duty_cycle"])
def test_a_scan_that_ends_at_a_stop_is_well_conditioned(objective):
    ordered = sc.reorder(TWO, stops=[30, 56], keep_first=3, objective=objective, effort=0.5)
    assert sorted(ordered.indices) == list(range(104))
    assert ordered.indices[:3].tolist() == [0, 1, 2]
    weighted = ordered.indices[~ordered.gtab.b0s_mask]
    for stop, order, most in [(30, 4, 2.0), (56, 6, 2.6)]:
        assert np.count_nonzero(TWO.bvals[weighted[:stop]] == 1000) == stop // 2
        assert figures(TWO, weighted[:stop], order)[1] < most


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sc.subsets(ONE, 20, 100_001), "100,000"),
        (lambda: sc.subsets(ONE, 20, 0), "count must be"),
        (lambda: sc.subsets(ONE, 73, 2), "only 72"),
        (lambda: sc.subsets(ONE, 20, 2, b0s=7), "only 6"),
        (lambda: sc.draw(ONE, rng=0), "exactly one"),
        (lambda: sc.draw(ONE, 20, rng=0, antipodal=False, sh_order_max=4), "with antipodal"),
        (lambda: sc.subsets(ONE, 20, 2, antipodal=False, sh_order_max=4), "with antipodal"),
        (lambda: sc.nested(ONE, [20], antipodal=False, sh_order_max=4), "with antipodal"),
        (lambda: sc.nested(ONE, []), "from 1 to 100"),
        (lambda: sc.nested(ONE, [10, 10]), "must differ"),
        (lambda: sc.nested(TWO, [[10, 20], [20, 15]]), "fit inside"),
        (lambda: sc.reorder(ONE, stops=[73]), "from 1 to 72"),
        (lambda: sc.reorder(ONE, stops=[9], method="isc"), "does not support stops"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sc.SchemeError, match=message):
        call()


def test_after_the_time_limit_draws_fill_a_small_bank():
    with pytest.warns(sc.SchemeWarning, match="time ran out"):
        bank = sc.subsets(ONE, 10, 3, time_limit=1e-6)
    assert 1 <= len({tuple(each.indices) for each in bank}) == len(bank) <= 3


def test_a_count_that_the_time_limit_forbids_is_reported_and_no_subset_is_bad():
    with pytest.warns(sc.SchemeWarning, match=r"only [\d,]+ of the 100,000 subsets.*time_limit"):
        bank = sc.subsets(ONE, 20, 100_000, time_limit=0.3)
    drawn = np.array([figures(ONE, sc.draw(ONE, 20, rng=seed), 4) for seed in range(100)])
    found = np.array([figures(ONE, each.indices, 4) for each in bank])
    assert found[:, 0].min() > 0.9 * drawn[:, 0].min()
    assert found[:, 1].max() < 1.1 * drawn[:, 1].max()


@pytest.mark.parametrize("seed", range(5))
def test_every_seed_has_the_same_standard_and_warns_when_it_is_missed(seed):
    gtab = sc.generate(60, objective="separation")
    best = sc.subsample(gtab, 20, method="search").quality.objective
    with pytest.warns(sc.SchemeWarning, match="miss the limits"):
        bank = sc.subsets(gtab, 20, 50, rng=seed)
    assert 0.8 < min(figures(gtab, each.indices, 4)[0] for each in bank) / best < 0.84


def test_the_command_and_the_nodes_give_python_s_subsets(here, capsys):
    truth.write_scan(here / "dwi", ONE)
    bank = [each.indices.tolist() for each in sc.subsets(ONE, 20, 20)]
    assert main("subsets dwi.nii.gz -n 20 --count 20 -o a".split()) == 0
    assert sorted(path.name for path in here.glob("a*")) == ["a_quality.tsv", "a_subsets.txt"]
    assert np.loadtxt("a_subsets.txt").tolist() == bank
    rows = list(csv.DictReader(Path("a_quality.tsv").read_text().splitlines(), delimiter="\t"))
    assert float(rows[19]["shell_noises"]) == pytest.approx(figures(ONE, bank[19], 4)[1], abs=1e-3)

    assert main("take dwi.nii.gz -i a_subsets.txt --row 19 -o x".split()) == 0
    assert truth.volumes_in("x.nii.gz") == bank[19]
    for more, message in [("", "choose one with --row"), ("--row 20", "has 20 row")]:
        assert main(f"take dwi.nii.gz -i a_subsets.txt {more} -o y".split()) == 2
        assert message in capsys.readouterr().err

    outputs = nodes.SubsetsDWI(in_file="dwi.nii.gz", n_dirs=20, count=20, images=True).run().outputs
    assert list(map(truth.volumes_in, outputs.out_files)) == outputs.subsets == bank
    assert np.array_equal(np.loadtxt(outputs.out_bvecs[19]).T, ONE.bvecs[bank[19]])

    series = [each.indices.tolist() for each in sc.nested(ONE, [10, 20], effort=0.2)]
    assert main("nested dwi.nii.gz --sizes 10 20 --effort 0.2 -o n".split()) == 0
    assert [truth.volumes_in(f"n_{size}.nii.gz") for size in (10, 20)] == series
    node = nodes.NestedDWI(in_file="dwi.nii.gz", sizes=[{1000: 10}, 20], effort=0.2)
    assert list(map(truth.volumes_in, node.run().outputs.out_file)) == series


def test_a_row_that_counts_up_is_no_header(here):
    truth.write_scan(here / "dwi", ONE)
    Path("rows.txt").write_text("0 1 2 3\n0 5 6 7\n")
    assert main("take dwi.nii.gz -i rows.txt -o x".split()) == 2
    assert main("take dwi.nii.gz -i rows.txt --row 0 -o x".split()) == 0
    assert truth.volumes_in("x.nii.gz") == [0, 1, 2, 3]
