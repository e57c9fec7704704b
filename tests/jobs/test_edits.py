"""Excluding volumes, keeping whole shells, joining runs, and flipping axes."""

import json
import re
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
import warned
from dipy.core.gradients import gradient_table
from numbered import COMPANIONS, numbers_in_files, write_numbered_scan

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

TABLE = truth.random_table([12, 14], n_b0=4)
OUT = [int(np.flatnonzero(TABLE.b0s_mask)[0]), 10, 11, 12, 13]
REST = np.setdiff1d(np.arange(30), OUT)
QUICK = {"effort": 0.05}


@pytest.fixture
def run(here, capsys):
    truth.write_scan(here / "dwi", TABLE)

    def run(line, status=0):
        found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.mark.parametrize(
    ("job", "node", "options", "flags"),
    [
        ("subsample", nodes.SubsampleDWI, {"n_dirs": 6, "b0s": 2}, "-n 6 --b0s 2"),
        ("subsample", nodes.SubsampleDWI, {"fraction": 0.6}, "--fraction 0.6"),
        pytest.param(
            "split",
            nodes.SplitDWI,
            {"parts": 2},
            "--parts 2",
            marks=warned.allow(warned.ILL_CONDITIONED),
        ),
        ("reorder", nodes.ReorderDWI, {}, ""),
    ],
)
def test_exclude_is_the_job_on_the_rest_with_the_input_s_numbers(run, job, node, options, flags):
    def first(result):
        return result[0] if job == "split" else result

    function = getattr(sc, job)
    found = first(function(TABLE, exclude=OUT, **options, **QUICK))
    on_rest = first(function(sc.take(TABLE, REST), **options, **QUICK))
    assert np.array_equal(found.gtab.b0s_mask, TABLE.b0s_mask[found.indices])
    assert not set(found.indices) & set(OUT)
    assert sorted(found.gtab.bvals) == sorted(on_rest.gtab.bvals)
    assert found.quality.objective == pytest.approx(on_rest.quality.objective)
    run(f"{job} dwi.nii.gz {flags} --effort 0.05 --exclude {OUT[0]} --exclude 10-13 -o x")
    assert truth.volumes_in(f"x{'_part1' if job == 'split' else ''}.nii.gz") == list(found.indices)
    outputs = node(in_file="dwi.nii.gz", exclude=OUT, **options, **QUICK).run().outputs
    assert first(outputs.indices) == list(found.indices)


def test_take_keeps_all_but_the_excluded(run):
    run(f"take dwi.nii.gz --exclude {OUT[0]},10-13 -o x")
    for image in (
        "x.nii.gz",
        sc.take_volumes("dwi.nii.gz", "y.nii", exclude=OUT),
        nodes.TakeVolumes(in_file="dwi.nii.gz", exclude=OUT).run().outputs.out_file,
    ):
        assert truth.volumes_in(image) == REST.tolist()
    assert np.array_equal(sc.take(TABLE, exclude=OUT).bvecs, TABLE.bvecs[REST])
    assert len(sc.take(TABLE, [9, 10, 14], exclude=OUT).bvals) == 2


def test_an_excluded_trace_needs_no_other_option(run):
    trace = int(np.flatnonzero(TABLE.bvals == 1000)[0])
    np.savetxt("dwi.bvec", np.where(np.arange(30) == trace, 0, TABLE.bvecs.T))
    run(f"subsample dwi.nii.gz -n all --exclude {trace} -o x")
    assert truth.volumes_in("x.nii.gz") == [k for k in range(30) if k != trace]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("take dwi.bvec", "give --indices, --exclude or both"),
        ("take dwi.bvec --exclude 0-29", "leaves no volume"),
        ("take dwi.bvec --exclude 14-10", "must ascend"),
        ("take dwi.bvec --exclude 0-999999999", "20,000"),
        ("take dwi.bvec --exclude 28-30", "0 to 29"),
        ("subsample dwi.bvec -n 6 --keep 10 --exclude 9-11", "is excluded"),
        ("subsample dwi.bvec -n 6 --exclude 0-29", "all are excluded"),
        ("subsample dwi.bvec -n 1000:most", "whole number"),
        ("generate all", "whole number"),
        ("convert dwi.bvec --flip w", "among x, y and z"),
        ("join dwi.nii.gz", "two runs"),
        ("join dwi.nii.gz dwi.bvec", "only tables"),
        ("join dwi.nii.gz dwi.nii.gz --interleave", "not yet scanned"),
        ("join dwi.nii.gz dwi.nii.gz --companion dwi.bval", "each of the 2 runs"),
    ],
)
def test_a_mistake(run, here, line, message):
    assert message in run(f"{line} -o x", status=2).err
    assert not list(here.glob("x*"))


@warned.allow(warned.AXES_UNCONVERTED)  # a node also writes MRtrix format
def test_all_keeps_a_whole_shell(run):
    expected = np.flatnonzero(TABLE.bvals <= 1000).tolist()
    run("subsample dwi.nii.gz -n 1000:all -o x")
    assert truth.volumes_in("x.nii.gz") == expected
    assert sc.subsample(TABLE, {1000: "all"}).indices.tolist() == expected
    node = nodes.SubsampleDWI(in_bvec="dwi.bvec", n_dirs="all", shells=1000)
    assert node.run().outputs.indices == expected
    assert [s.count for s in sc.subsample(TABLE, ["all", 6], **QUICK).quality.shells] == [12, 6]
    assert [len(p.indices) for p in sc.split(TABLE, [{1000: "all"}, {2000: "all"}])] == [14, 16]


@pytest.mark.parametrize("seed", range(3))
def test_splitting_and_joining_gives_back_the_same_volumes(run, seed):
    gtab = write_numbered_scan(seed)
    line = "split dwi.nii.gz --bvec dwi.b --parts 3 --effort 0.05 -o p --companion "
    run(line + " ".join(COMPANIONS))
    indices = [k for part in "123" for k in truth.volumes_in(f"p_part{part}.nii.gz")]
    assert sorted(indices) == list(range(len(gtab.bvals)))
    files = {
        "in_files": [f"p_part{part}.nii.gz" for part in "123"],
        "in_bvecs": [f"p_part{part}.b" for part in "123"],
        "companions": [f"p_part{part}_{name}" for name in COMPANIONS for part in "123"],
    }
    images, tables, companions = map(" ".join, files.values())
    assert not run(f"join {images} --bvec {tables} --companion {companions} -o command").err
    nodes.JoinDWI(**files, out_prefix="node").run()
    for prefix in ("command", "node"):
        for path in Path().glob(f"{prefix}_p_part1_*"):
            path.rename(path.name.replace("_p_part1", ""))
        np.savetxt(f"{prefix}_indices.txt", indices)
        found = list(numbers_in_files(prefix, gtab))
        assert found == [indices] * len(found)


def test_phase_encoding_that_differs_is_kept_for_each_volume(run, here, mrtrix):
    shared = {"FlipAngle": 90, "TotalReadoutTime": 0.05}
    nib.save(nib.Nifti1Image(np.full((3, 4, 5), 77, np.int16), np.eye(4)), "b0.nii")
    Path("b0.bval").write_text("0\n")
    Path("b0.bvec").write_text("0\n0\n0\n")
    for name, direction, te in [("dwi", "j-", 0.09), ("b0", "j", 0.08)]:
        own = {"PhaseEncodingDirection": direction, "EchoTime": te, "SeriesDescription": name}
        Path(f"{name}.json").write_text(json.dumps(shared | own))
    assert "differ in SeriesDescription" in run("join b0.nii dwi.nii.gz -o x").err
    assert truth.volumes_in("x.nii") == [77, *range(30)]
    sidecar = json.loads(Path("x.json").read_text())
    assert sidecar.keys() == {"FlipAngle", "EchoTime", "pe_scheme", "JoinedRuns"}
    assert sidecar["EchoTime"] == [0.08] + [0.09] * 30
    assert sidecar["JoinedRuns"]["run 2"] == {"SeriesDescription": "dwi"}
    mrtrix("mrconvert", "x.nii", "x.mif", "-json_import", "x.json")
    theirs = np.loadtxt(mrtrix("mrinfo", "x.mif", "-petable").splitlines())
    assert theirs.tolist() == [[0, 1, 0, 0.05]] + [[0, -1, 0, 0.05]] * 30


@pytest.mark.parametrize(
    ("data", "affine", "stored", "named"),
    [
        (np.zeros((3, 4, 6, 30), np.int16), np.eye(4), np.int16, "grid: 3 x 4 x 5 and 3 x 4 x 6"),
        (np.zeros((3, 4, 5, 30), np.int16), np.diag([1, 1, 1.01, 1]), np.int16, "affine"),
        (np.zeros((3, 4, 5, 30), np.int16), np.eye(4), np.float32, "type: int16 and float32"),
        (np.random.default_rng(0).random((3, 4, 5, 30)), np.eye(4), np.int16, "scaling"),
    ],
    ids=range(4),
)
def test_images_that_differ_are_not_joined(run, here, data, affine, stored, named, mrtrix):
    truth.write_scan(here / "other", TABLE)
    nib.save(nib.Nifti1Image(data, affine, dtype=stored), "other.nii.gz")
    message = run("join dwi.nii.gz other.nii.gz -o x", status=2).err
    assert named in message
    assert not list(here.glob("x*"))
    if "mrconvert -datatype float32" in message:
        for name in ("dwi", "other"):
            mrtrix("mrconvert", "-datatype", "float32", f"{name}.nii.gz", f"{name}.nii")
        run("join dwi.nii other.nii -o x")


def test_join_keeps_what_each_table_knows():
    timed = gradient_table(TABLE.bvals, bvecs=TABLE.bvecs, big_delta=0.02, btens="PTE")
    later = gradient_table(TABLE.bvals, bvecs=TABLE.bvecs, big_delta=0.04)
    both = sc.join([timed, later])
    assert both.big_delta.tolist() == [0.02] * 30 + [0.04] * 30
    linear = gradient_table(TABLE.bvals, bvecs=TABLE.bvecs, btens="LTE").btens
    assert np.allclose(both.btens, np.concatenate([timed.btens, linear]))
    with pytest.raises(sc.SchemeError, match="timings"):
        sc.join([timed, TABLE])
    for wrong in (TABLE, [], [TABLE, "dwi.bvec"]):
        with pytest.raises(sc.SchemeError):
            sc.join(wrong)


def test_phase_encoding_in_header_extensions_is_kept_too(run, here):
    rows = "".join(
        f"dw_scheme: {x},{y},{z},{b}\n"
        for (x, y, z), b in zip(TABLE.bvecs, TABLE.bvals, strict=True)
    )
    for name, direction in [("ap", "j-"), ("pa", "j")]:
        image = nib.load(truth.write_scan(here / name, TABLE))
        text = f"{rows}PhaseEncodingDirection: {direction}\nnote: {name}\nFlipAngle: 90\n"
        image.header.extensions.append(nib.nifti1.Nifti1Extension(6, text.encode()))
        nib.save(image, f"{name}.nii")
    assert "differ in note" in run("join ap.nii pa.nii -o x").err
    lines = re.findall(rb"(?:pe_scheme|Phase|note|Flip).*", Path("x.nii").read_bytes())
    assert lines == [b"pe_scheme: 0,-1,0"] * 30 + [b"pe_scheme: 0,1,0"] * 30 + [b"FlipAngle: 90"]


def test_runs_with_other_echo_times_stay_apart_as_shells(run, here):
    truth.write_scan(here / "late", TABLE)
    Path("dwi.json").write_text('{"EchoTime": 0.07}')
    Path("late.json").write_text('{"EchoTime": 0.14}')
    run("join dwi.nii.gz late.nii.gz -o both")
    printed = run("subsample both.nii.gz -n 1000:6 --b0s none --effort 0.05 -o x")
    assert "b=1000 (TE 140 ms)" in printed.out
    assert not printed.err
    assert json.loads(Path("x.json").read_text())["EchoTime"] == [0.07] * 6 + [0.14] * 6


def test_tables_of_images_that_lie_otherwise_are_not_joined(run, here):
    truth.write_scan(here / "lps", TABLE, np.diag([-1.0, -1, 1, 1]))
    with pytest.raises(sc.SchemeError, match="affine"):
        sc.join([sc.read_gradients("dwi.nii.gz"), sc.read_gradients("lps.nii.gz")])


def test_a_dw_scheme_that_is_mirrored_against_the_bvec_is_named(run):
    rows = np.column_stack([TABLE.bvecs * [-1, -1, 1], TABLE.bvals])
    Path("dwi.json").write_text(json.dumps({"dw_scheme": rows.tolist()}))
    assert "mirrored" in run("take dwi.nii.gz --exclude 2 -o x").err


def test_tables_in_different_axes_are_not_joined(run):
    run("convert dwi.nii.gz -o world.b")
    assert "different coordinates" in run("join dwi.bvec world.b -o x", status=2).err


def test_interleaved_tables_are_even_in_every_prefix(run):
    tables = [sc.generate(n, b, ordered=False, **QUICK) for n, b in [(12, 1000), (24, 2000)]]
    for name, gtab in zip("ab", tables, strict=True):
        sc.write_gradients(gtab, name)
    plain, mixed = sc.join(tables), sc.join(tables, interleave=True)
    low = np.cumsum(mixed.bvals[~mixed.b0s_mask] == 1000)
    assert np.abs(low - np.arange(1, 37) / 3).max() < 1
    assert sc.assess(mixed).order_score > sc.assess(plain).order_score
    run("join a.bvec b.bvec --interleave -o x")
    assert np.allclose(np.loadtxt("x.bvec").T, mixed.bvecs)
    assert np.allclose(plain.bvecs[np.loadtxt("x_indices.txt", int)], mixed.bvecs)


@warned.allow(warned.AXES_UNCONVERTED)  # a node also writes MRtrix format
def test_flip_negates_the_input_s_axes(run):
    expected = TABLE.bvecs * [-1, 1, -1]
    run("convert dwi.nii.gz --flip x z -o x --format fsl mrtrix")
    assert np.allclose(np.loadtxt("x.b")[:, :3], expected * [-1, 1, 1])
    sc.write_gradients(TABLE, "y", flip="xz")
    node = nodes.ConvertGradients(in_bvec="dwi.bvec", flip=["x", "z"])
    for bvec in ("x.bvec", "y.bvec", node.run().outputs.out_bvec):
        assert np.allclose(np.loadtxt(bvec).T, expected)
    assert np.allclose(sc.read_gradients("dwi.bvec", flip="zx").bvecs, expected)


@warned.allow(warned.AXES_UNCONVERTED)  # a node also writes MRtrix format
def test_rotate_tells_the_largest_component(run):
    printed = run("rotate dwi.bvec -o x --effort 0.1").out
    before, after = (np.abs(np.loadtxt(name)).max() for name in ("dwi.bvec", "x.bvec"))
    assert f"from {before:.3f} to {after:.3f}" in printed
    with warned.expect(warned.FUTURE_SCAN):
        outputs = nodes.RotateScheme(in_bvec="dwi.bvec", effort=0.1).run().outputs
    assert outputs.largest_component == pytest.approx([before, after])
