"""Tables without shells: recognising them, their report, and subsets in q-space."""

import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation
from seeds import over_seeds

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main


def lattice(squared_radius, half=True):
    points = np.mgrid[-8:9, -8:9, -8:9].reshape(3, -1).T
    points = points[len(points) // 2 :] if half else points
    return points[points.any(axis=1) & ((points**2).sum(axis=1) <= squared_radius)]


def table_at(points, b_max=5000):
    bvals = b_max * (points**2).sum(axis=1) / (points**2).sum(axis=1).max()
    return gradient_table(np.r_[0, bvals], bvecs=np.vstack([np.zeros(3), truth.unit(points)]))


def with_bvals(bvals, u):
    return gradient_table(np.r_[0, bvals], bvecs=np.vstack([np.zeros(3), u]))


GRID, FULL = table_at(lattice(16)), table_at(lattice(9, half=False))


@pytest.mark.parametrize("jitter", [0, 0.005, 0.015])
@pytest.mark.parametrize(("radius", "count"), [(5, 28), (9, 61), (16, 40), (25, 45), (49, 90)])
def test_a_grid_is_recognised_full_or_sparse_and_in_any_orientation(radius, count, jitter):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        points = rng.permutation(lattice(radius))[:count] @ Rotation.random(None, seed).as_matrix()
        points += jitter * np.linalg.norm(points, axis=1)[:, None] * rng.normal(size=points.shape)
        with pytest.raises(sc.SchemeError, match="not shelled"):
            sc.find_shells(table_at(points, rng.uniform(3000, 9000)))


@pytest.mark.parametrize("bvals", [np.geomspace(100, 6000, 30), np.linspace(100, 3000, 80)])
def test_a_b_value_for_each_volume_makes_no_shells(bvals):
    assert sc.assess(with_bvals(bvals, truth.random_directions(len(bvals)))).qspace is not None


@pytest.mark.parametrize("seed", range(40))
def test_shells_at_multiples_of_one_b_are_no_grid(seed):
    rng = np.random.default_rng(seed)
    bvals = 250 * np.sort(rng.choice(np.arange(1, 13), rng.integers(3, 11), replace=False))
    u = [truth.random_directions(rng.integers(3, 20), seed + k) for k in range(len(bvals))]
    u = [truth.unit(lattice(1 + seed // 2 % 3))] * len(bvals) if seed % 2 else u
    gtab = with_bvals(np.repeat(bvals, list(map(len, u))), np.vstack(u))
    assert [shell.bval for shell in sc.find_shells(gtab)] == bvals.tolist()


@pytest.mark.parametrize(
    "bvals",
    [[60, 70, 80, 90, 100, 200], [100, 110, 120], range(100, 2001, 100), range(250, 6001, 250)],
)
def test_close_b_values_with_the_same_directions_are_shells(bvals):
    gtab = with_bvals(np.repeat(bvals, 6), np.tile(truth.random_directions(6), (len(bvals), 1)))
    assert [shell.bval for shell in sc.find_shells(gtab)] == list(bvals)


@pytest.mark.parametrize("seed", range(5))
def test_wide_shells_with_clear_gaps_are_shells(seed):
    ends = np.repeat([(936, 1117), (1414, 1640), (1892, 2155), (2376, 2663)], 30, axis=0)
    gtab = with_bvals(np.random.default_rng(seed).uniform(*ends.T), truth.random_directions(120))
    assert [len(shell.indices) for shell in sc.find_shells(gtab)] == [30] * 4


def test_a_grid_at_two_diffusion_times_has_no_repeats_and_each_gets_its_share():
    times = np.repeat([0.02, 0.04], 129)
    gtab = gradient_table(
        np.tile(GRID.bvals, 2), bvecs=np.tile(GRID.bvecs, (2, 1)), big_delta=times
    )
    assert sc.assess(gtab).qspace.n_repeated == 0
    assert np.sum(sc.subsample(gtab, fraction=0.25, effort=0.1).indices < 129) == 33


def test_real_grids_have_no_shells(tables):
    for name in ("cs_dsi_63", "dsi_grid_279"):
        assert sc.assess(sc.read_gradients(tables / f"fsl/{name}.bvec")).shells == ()


@pytest.mark.parametrize(("low", "high"), [(290, 310), (190, 210), (380, 415)])
def test_two_close_low_b_values_are_one_shell_unless_they_share_directions(low, high):
    bvals, u = np.repeat([low, high, 1000, 2000], 6), truth.random_directions(24)
    assert [len(shell.indices) for shell in sc.find_shells(with_bvals(bvals, u))] == [12, 6, 6]
    assert len(sc.find_shells(with_bvals(bvals, np.tile(u[:6], (4, 1))))) == 4


def test_the_report_is_on_q_space_and_opposite_points_are_no_repeats():
    quality = sc.assess(sc.take(FULL, [*range(123), 5]))
    found = quality.qspace
    assert (found.count, found.n_repeated, found.n_opposite, found.b_max) == (123, 1, 61, 5000)
    assert found.separation == pytest.approx(1 / 3)
    assert found.largest_gap == pytest.approx(np.sqrt(3) / 6, abs=0.05)
    assert (quality.shells, quality.combined.verdicts) == ((), {})
    assert "degrees" not in str(quality)
    assert json.loads(json.dumps(quality.to_dict(), allow_nan=False))["qspace"]["count"] == 123


def discrepancy(gtab, volumes):
    q = gtab.bvecs * np.sqrt(gtab.bvals / gtab.bvals.max())[:, None]
    volumes, variance = volumes[volumes > 0], (0.9 * np.sum(volumes > 0) ** (-1 / 3)) ** 2
    kernel = sum(np.exp(-cdist(q, sign * q, "sqeuclidean") / 2 / variance) for sign in (1, -1))
    weights = np.isin(np.arange(len(q)), volumes) / len(volumes) - (gtab.bvals > 0) / (len(q) - 1)
    return weights @ kernel @ weights


@over_seeds
def test_a_small_subset_has_the_least_discrepancy_of_all(rng):
    gtab = table_at(lattice(5))
    least = min(
        discrepancy(gtab, np.array([7, *others]))
        for others in itertools.combinations([k for k in range(1, 29) if k != 7], 3)
    )
    kept = sc.subsample(gtab, 4, keep=[7], rng=rng)
    assert discrepancy(gtab, kept.indices) <= least + 1e-12
    assert 7 in kept.indices
    assert not kept.proven


@over_seeds
def test_subsets_and_parts_are_closer_to_the_whole_than_random_ones(rng):
    draws = np.random.default_rng(0).permuted(np.tile(np.arange(1, 129), (50, 1)), axis=1)[:, :32]
    best = min(discrepancy(GRID, draw) for draw in draws)
    kept = sc.subsample(GRID, fraction=0.25, exclude=[5], rng=rng, effort=0.2)
    assert (len(kept.indices), 5 in kept.indices) == (33, False)
    with pytest.warns(sc.SchemeWarning, match="no b0"):
        parts = sc.split(GRID, 4, rng=rng, effort=0.2)
    assert sorted(np.concatenate([part.indices for part in parts])) == list(range(129))
    assert max(discrepancy(GRID, each.indices) for each in (kept, *parts)) < best


def test_a_subset_of_a_full_grid_takes_no_point_with_its_opposite():
    found = sc.subsample(FULL, 30, num_threads=1)
    q = found.gtab.gradients[1:]
    assert pdist(np.vstack([q, -q])).min() > 1
    assert np.array_equal(found.indices, sc.subsample(FULL, total=30, num_threads=2).indices)


@pytest.mark.parametrize(
    "job",
    [
        lambda: sc.subsets(GRID, 20, 5),
        lambda: sc.nested(GRID, [10, 20]),
        lambda: sc.reorder(GRID),
        lambda: sc.powder_weights(GRID),
        lambda: sc.subsample(GRID, {1000: 5}),
        lambda: sc.subsample(GRID, like=GRID),
        lambda: sc.subsample(GRID, 20, method="milp"),
        lambda: sc.split(GRID, 2, objective="fit"),
    ],
)
def test_what_needs_shells_says_so(job):
    with pytest.raises(sc.SchemeError, match="not shelled"):
        job()


def test_a_tolerance_still_makes_shells():
    assert len(sc.assess(GRID, tolerance=50).shells) == len(np.unique(GRID.bvals)) - 1


def test_the_command_and_the_node_on_a_real_grid(capsys):
    image = str(get_fnames(name="small_101D")[0])
    assert main(["subsample", image, *"-n 34 -o s --html s.html --plot s.png".split()]) == 0
    assert "objective" not in capsys.readouterr().out
    assert "<td>q-space, original</td><td>101</td>" in Path("s.html").read_text()
    assert nodes.AssessScheme(in_file="s.nii.gz").run().outputs.quality["qspace"]["count"] == 34


@pytest.mark.parametrize("more", ["", "--same-indices"])
def test_a_study_of_grids(here, more):
    for label in "123":
        truth.write_scan(here / f"bids/sub-{label}/dwi/sub-{label}_dwi", GRID)
    assert main(f"study bids out --fraction 0.1 --plugin Linear {more}".split()) == 0
    with Path("out/quality.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [(row["n_volumes"], row["verdicts"]) for row in rows] == [("14", "n/a")] * 3
    assert "129 volumes without shells" in Path("out/quality.html").read_text()
