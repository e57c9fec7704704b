"""b-tensor shapes, echo times and phase encodings, from files to results."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from warned import AXES_UNCONVERTED, allow

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

U = sc.generate(16, n_b0=0).bvecs
TWICE = truth.table_of(np.vstack([U, U]), n_b0=4)  # the b0s come first
SECOND = np.r_[0, 0, 1, 1, [0] * 16, [1] * 16].astype(bool)
SHAPES, TIMES = np.where(SECOND, 0.004, 1), np.where(SECOND, 120.0, 80)
PHASES = [[0, -1 if second else 1, 0, 0.05] for second in SECOND]


def run(line, status=0):
    assert main(line.split()) == status


def half(more=""):
    run(f"subsample dwi.nii.gz --fraction 0.5 --effort 0.05 -o half --force {more}")
    return truth.volumes_in("half.nii.gz")


@pytest.fixture
def scan(here):
    truth.write_scan(here / "dwi", TWICE)


@pytest.mark.parametrize(
    "header",
    [
        "x,y,z,b,b_delta",
        "bdelta,b,x,y,z",
        "# gx gy gz bval b_shape",
        "X,Y,Z,B,B Delta\nau,au,au,s/mm2,au",
    ],
)
@pytest.mark.parametrize("with_vectors", [True, False])
@allow(AXES_UNCONVERTED)
def test_a_column_of_shapes_gives_dipy_s_b_tensors(header, with_vectors):
    names = np.where(SECOND, np.where(np.arange(36) % 2, "STE", "PTE"), "LTE")
    shapes = np.select([names == "STE", names == "PTE"], [0, -0.5], 1)
    vectors = TWICE.bvecs * ((shapes != 0) | with_vectors)[:, None]
    rows = np.column_stack([vectors, TWICE.bvals, shapes])
    rows = rows[:, [4, 3, 0, 1, 2]] if header.startswith("bdelta") else rows
    np.savetxt("t.csv", rows, "%.8f", ",", header=header, comments="")
    gtab = sc.read_gradients("t.csv")
    expected = gradient_table(TWICE.bvals, bvecs=TWICE.bvecs, btens=names).btens
    assert np.allclose(gtab.btens, expected, atol=1e-3)
    assert [shell.kind for shell in sc.find_shells(gtab)] == ["linear", "spherical", "planar"]
    sc.write_gradients(gtab, "again")
    assert np.allclose(sc.read_gradients("again.bvec").btens, expected, atol=1e-3)


def test_an_unnamed_column_gets_a_warning_whose_remedy_works():
    rows = np.column_stack([TWICE.bvecs, TWICE.bvals, SHAPES])
    np.savetxt("t.b", rows)
    with pytest.warns(sc.SchemeWarning, match="put the line 'x y z b b_delta' above"):
        assert sc.read_gradients("t.b", affine=np.eye(4)).btens is None
    np.savetxt("t.b", rows, header="x y z b b_delta", comments="")
    gtab = sc.read_gradients("t.b", affine=np.eye(4))  # which negates x, in the tensors too
    assert np.allclose(gtab.btens[4:20], 1000 * gtab.bvecs[4:20, :, None] * gtab.bvecs[4:20, None])


@pytest.mark.parametrize(("suffix", "values"), [(".bshape", SHAPES), (".echotime", TIMES)])
def test_a_file_beside_the_scan_makes_shells_and_is_written_again(scan, suffix, values, capsys):
    np.savetxt(f"dwi{suffix}", values)
    kept = half("--b0s proportional")
    assert capsys.readouterr().err == ""
    assert np.bincount(SECOND[kept]).tolist() == [9, 9]
    assert np.array_equal(np.loadtxt(f"half{suffix}"), values[kept])
    run("split dwi.nii.gz --parts 2 --effort 0.05 -o p")
    run("join p_part1.nii.gz p_part2.nii.gz -o both")
    assert np.array_equal(np.loadtxt(f"both{suffix}"), values[truth.volumes_in("both.nii.gz")])
    assert sorted(np.loadtxt(f"p_part2{suffix}")[:2]) == sorted(values[1:3])
    run("convert dwi.nii.gz -o dwi.b")  # the file that is there serves this table too
    outputs = nodes.TakeVolumes(in_file="dwi.nii.gz", indices=[0, 30]).run().outputs
    assert np.array_equal(np.loadtxt(outputs.out_sidecars[-1]), values[[0, 30]])


def test_spherical_volumes_have_no_direction_to_judge_or_to_stagger(scan):
    gtab = sc.read_gradients("dwi.bvec", b_delta=SHAPES)
    gtab.bvecs[20:] = [1, 0, 0]
    quality, alone = sc.assess(gtab), sc.assess(sc.take(TWICE, range(20)))
    assert (quality.shells[1].separation, quality.shells[1].verdicts) == (None, {})
    assert quality.objective == alone.objective
    kept = sc.subsample(gtab, 6, objective="separation")
    best = sc.subsample(sc.take(TWICE, range(20)), 6, objective="separation")
    assert kept.quality.objective == pytest.approx(best.quality.objective)
    assert kept.indices[-6:].tolist() == [20, 23, 26, 29, 32, 35]
    assert np.sum(sc.draw(gtab, 6, rng=0) >= 20) == 6
    assert len(sc.plot(kept).axes) == 4
    assert len(sc.subsample(gtab, 5, exclude=range(4, 20)).indices) == 9


def test_shapes_from_the_option_for_each_run_and_a_plan_among_the_linear_ones(scan, capsys):
    run("join dwi.nii.gz dwi.nii.gz --b-delta 1 -0.5 -o both")
    assert np.loadtxt("both.bshape").tolist() == [1] * 36 + [-0.5] * 36
    gtab = sc.read_gradients("both.nii.gz")
    with pytest.raises(sc.SchemeError, match="exclude the others"):
        sc.plan(12, "dti", within=gtab)
    plan = sc.plan(12, "dti", within=gtab, exclude=range(40, 72), effort=0.05)
    assert plan.precision.whole.n_volumes == 40
    kept = sc.subsample(gtab, 8, exclude=range(40, 72), effort=0.05)
    assert sc.precision(kept, "dti").whole == plan.precision.whole


@pytest.mark.parametrize(
    ("files", "more", "message"),
    [
        ({"dwi.bshape": SHAPES[:9]}, "", "has 9 b-tensor shapes, but"),
        ({"dwi.bshape": 2 * SHAPES}, "", "to 1 (linear), not 2"),
        ({"dwi.echotime": -TIMES}, "", "must be a number above 0"),
        ({}, "--b-delta 1 0", "must be one value or 36"),
        (
            {"half.bshape": SHAPES[:18]},
            "",
            "half.bshape would be mistaken for part of the new result",
        ),
    ],
)
def test_faulty_shapes_and_times_are_refused(scan, files, more, message, capsys):
    for name, values in files.items():
        np.savetxt(name, values)
    run(f"subsample dwi.nii.gz -n 8 -o half --force {more}", 2)
    assert message in capsys.readouterr().err
    assert not Path("half.bvec").exists()


def test_another_file_of_the_stem_is_named_until_it_is_a_companion(scan, capsys):
    np.savetxt("dwi.tm", TIMES)
    Path("dwi.log").write_text("converted today\n")
    half()
    (warning,) = capsys.readouterr().err.splitlines()
    assert "dwi.tm has an entry for each volume" in warning
    kept = half("--companion dwi.tm")
    assert capsys.readouterr().err == ""
    assert np.array_equal(np.loadtxt("half_dwi.tm"), TIMES[kept])


def test_a_kind_without_a_b0_gets_a_warning(scan, capsys):
    np.savetxt("dwi.echotime", TIMES)
    half("--b0s 1")
    assert "raise --b0s to 2" in capsys.readouterr().err
    assert SECOND[half("--b0s 2")[:2]].tolist() == [False, True]
    run("split dwi.nii.gz --parts 2 --exclude 0 2 --effort 0.05 -o p")
    assert capsys.readouterr().err.count("lacks a b0 of some kind") == 2


@pytest.mark.parametrize("more", ["", "--same-indices"])
def test_a_study_treats_inherited_and_own_echo_times_alike(here, more):
    results = []
    for name in ("dwi.json", "sub-1/dwi/sub-1_dwi.json", "sub-1/dwi/sub-1_dwi.echotime"):
        bids = here / f"bids{len(results)}"
        truth.write_scan(bids / "sub-1/dwi/sub-1_dwi", TWICE)
        text = json.dumps({"EchoTime": (TIMES / 1000).tolist()})
        (bids / name).write_text(text if "json" in name else " ".join(map(str, TIMES)))
        run(f"study {bids.name} {bids.name}out -n 7 --effort 0.05 --plugin Linear {more}")
        stem = f"{bids}out/sub-1/dwi/sub-1_desc-subsampled_dwi"
        results.append(truth.volumes_in(f"{stem}.nii.gz"))
    assert results[0] == results[1] == results[2]
    assert np.bincount(SECOND[results[0]]).tolist() == [9, 9]
    assert np.array_equal(np.loadtxt(f"{stem}.echotime"), TIMES[results[0]])


def test_halving_ap_and_pa_names_paired_which_keeps_both(scan, capsys):
    Path("dwi.json").write_text(json.dumps({"pe_scheme": PHASES}))
    half()
    assert "--paired keeps them together" in capsys.readouterr().err
    kept = np.array(half("--paired"))
    assert capsys.readouterr().err == ""
    assert np.array_equal(kept[4:12] + 16, kept[12:])
    for line in ("subsets dwi.nii.gz -n 9 --count 2", "nested dwi.nii.gz --sizes 6 9"):
        run(f"{line} --effort 0.05 -o many")
        assert "--paired keeps them together" in capsys.readouterr().err
    run("subsample dwi.nii.gz -n 7 --paired -o odd", 2)
    assert "groups of 2" in capsys.readouterr().err


@pytest.mark.parametrize("size", [{"n_dirs": 12}, {"total": 12}, {"fraction": 0.4}])
def test_pairs_follow_keep_and_exclude_without_a_sidecar(size):
    kept = sc.subsample(TWICE, paired=True, keep=[25], exclude=[4], effort=0.05, **size).indices
    assert np.array_equal(kept[4:10] + 16, kept[10:])
    assert 9 in kept
    assert 20 not in kept
    with pytest.warns(sc.SchemeWarning, match="paired has no effect"):
        sc.subsample(sc.take(TWICE, range(20)), 8, paired=True, effort=0.05)


def test_one_phase_encoding_gets_its_bids_keys_back_as_from_mrconvert(scan, mrtrix):
    Path("dwi.json").write_text(json.dumps({"pe_scheme": PHASES, "Manufacturer": "any"}))
    run("take dwi.nii.gz --indices 20-35 -o pa")
    mrtrix("mrconvert", "dwi.nii.gz", "-json_import", "dwi.json", "all.mif")
    mrtrix("mrconvert", "all.mif", "-coord", 3, "20:35", "m.nii", "-json_export", "m.json")
    ours, theirs = (json.loads(Path(name).read_text()) for name in ("pa.json", "m.json"))
    assert ours == {key: theirs[key] for key in ours}
    assert ours.keys() == {"Manufacturer", "PhaseEncodingDirection", "TotalReadoutTime"}


def test_joining_keeps_readout_times_and_takes_a_run_of_b0s(scan, capsys):
    Path("dwi.json").write_text(json.dumps({"pe_scheme": PHASES}))
    image = nib.load("dwi.nii.gz")
    rounded = image.affine + np.outer([1, 1, 0, 0], [0, 0, 0, 2e-4])
    nib.save(nib.Nifti1Image(np.asarray(image.dataobj)[..., :2], rounded), "b0.nii")
    Path("b0.json").write_text('{"PhaseEncodingDirection": "i"}')
    run("join dwi.nii.gz b0.nii -o all", 2)
    assert "pass --assume-b0" in capsys.readouterr().err
    run("join dwi.nii.gz b0.nii -o all --assume-b0")
    assert np.loadtxt("all.bval").tolist() == [*TWICE.bvals, 0, 0]
    assert np.array_equal(nib.load("all.nii.gz").affine, image.affine)
    metadata = json.loads(Path("all.json").read_text())
    assert metadata["JoinedRuns"]["run 1"] == {"TotalReadoutTime": 0.05}
    assert metadata["pe_scheme"][-1] == [1, 0, 0]


def test_a_joined_table_is_the_same_in_either_order(scan):
    low, read = sc.generate(6, 30), sc.read_gradients("dwi.nii.gz")
    for order in ([low, read], [read, low]):
        gtab = sc.join(order)
        assert np.array_equal(gtab.b0s_mask, gtab.bvals <= gtab.b0_threshold)
        assert gtab.b0s_mask.sum() == 5
        rows = np.loadtxt(
            sc.write_gradients(gtab, "t.b", overwrite=True)[0]
        )  # this needs the affine
        assert not np.allclose(rows[:, :3], gtab.bvecs)


def test_runs_are_joined_with_their_echo_times_in_any_unit(here):
    for name, time in (("a", 0.08), ("b", 0.12), ("c", None)):
        truth.write_scan(here / name, truth.table_of(U))
        Path(f"{name}.json").write_text(json.dumps({"EchoTime": time} if time else {}))
    np.savetxt("c.echotime", [80] * 17)
    run("join a.nii.gz b.nii.gz c.nii.gz -o all")
    run("join a.nii.gz b.nii.gz -o two")
    joined = sc.join([sc.read_gradients(f"{name}.nii.gz") for name in "abc"])
    for gtab in (joined, sc.read_gradients("all.nii.gz"), sc.read_gradients("two.bvec")):
        assert [shell.kind for shell in sc.find_shells(gtab)] == ["TE 80 ms", "TE 120 ms"]


def test_shared_indices_do_not_outlive_a_change_of_shapes(here, capsys):
    stem, line = (
        "sub-1/dwi/sub-1_",
        "study bids out -n 6 --effort 0.05 --plugin Linear --same-indices",
    )
    truth.write_scan(here / f"bids/{stem}dwi", TWICE)
    run(line)
    np.savetxt(f"bids/{stem}dwi.bshape", SHAPES)
    run(line, 1)
    assert "another b-tensor shape" in capsys.readouterr().err
    run(f"{line} --force")
    assert np.sum(np.loadtxt(f"out/{stem}desc-subsampled_dwi.bshape")[4:] < 1) == 6


@pytest.mark.parametrize("more", ["-n 0:all", "-n 5 --b-delta 0"])
def test_a_result_without_directions_still_gets_its_page(scan, more):
    run(f"subsample dwi.nii.gz {more} -o s --html s.html")
    assert "<img" in Path("s.html").read_text()
