"""Whatever has an entry for each volume is cut with the volumes, through every front end."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import truth
import warned
from dipy.core.gradients import gradient_table
from nipype import MapNode, Node, Workflow
from numbered import COMPANIONS, numbers_in_files, numbers_in_image, write_numbered_scan

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

QUICK = {"effort": 0.05}
JOBS = {
    "subsample": (nodes.SubsampleDWI, {"n_dirs": 6, "b0s": 2, **QUICK}),
    "split": (nodes.SplitDWI, {"parts": 2, **QUICK}),
    "reorder": (nodes.ReorderDWI, QUICK),
    "take": (nodes.TakeVolumes, {"indices": [9, 2, 2, 7, 0]}),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("job", JOBS)
def test_everything_agrees_through_python_the_command_and_the_node(job, seed, capsys):
    gtab, (node, options) = write_numbered_scan(seed), JOBS[job]
    read = sc.read_gradients("dwi.b", affine=np.eye(4))
    result = getattr(sc, job)(read, **options)
    if job == "take":
        chosen = [(options["indices"], result)]
    else:
        chosen = [(s.indices.tolist(), s.gtab) for s in (result if job == "split" else [result])]

    flags = " ".join(
        f"--{name.replace('_', '-')} {' '.join(map(str, np.ravel(value)))}"
        for name, value in options.items()
    )
    line = f"{job} dwi.nii.gz --bvec dwi.b {flags} -o command --companion {' '.join(COMPANIONS)}"
    assert main(line.split()) == 0
    assert "copied unchanged" not in capsys.readouterr().err
    files = {"in_file": "dwi.nii.gz", "in_bvec": "dwi.b", "companions": COMPANIONS}
    node(**files, **options, out_prefix="node").run()

    for part, (indices, table) in enumerate(chosen, 1):
        found = [table.extra_columns[:, 0].astype(float).tolist()]
        found += numbers_in_image(sc.take_volumes("dwi.nii.gz", f"python{part}.nii", indices))
        for prefix in ("command", "node"):
            found += numbers_in_files(f"{prefix}_part{part}" if job == "split" else prefix, gtab)
        assert found == [indices] * len(found)


def run(line, status=0):
    assert main(shlex.split(line)) == status


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("job", ["subsample -n 6 --effort 0.05", "reorder", "take -i 5"])
def test_mrtrix_finds_the_right_tables_in_a_cut_sidecar(mrtrix, here, job, handedness):
    gtab = truth.random_table([10, 12], n_b0=2)
    affine = np.diag([2.0 * handedness, 2, 2, 1])
    affine[:3, :3] = np.linalg.qr(np.eye(3) + 0.2 * truth.random_directions(3))[0] @ affine[:3, :3]
    truth.write_scan(here / "raw", gtab, affine)
    np.savetxt("pe.txt", [[0, (-1) ** k, 0, 0.01 * (k + 1)] for k in range(24)], "%g")
    tables = ["-fslgrad", "raw.bvec", "raw.bval", "-import_pe_table", "pe.txt"]
    mrtrix("mrconvert", "raw.nii.gz", "all.mif", *tables)
    mrtrix("mrconvert", "all.mif", "dwi.nii", "-json_export", "dwi.json")
    mrtrix("mrinfo", "all.mif", "-export_grad_fsl", "dwi.bvec", "dwi.bval")
    run(f"{job} -o cut --companion pe.txt -- dwi.nii")
    mrtrix("mrconvert", "cut.nii", "cut.mif", "-json_import", "cut.json")
    for table in ("-dwgrad", "-petable"):
        whole, cut = (
            np.loadtxt(mrtrix("mrinfo", name, table).splitlines(), ndmin=2)
            for name in ("all.mif", "cut.mif")
        )
        assert np.allclose(cut, whole[truth.volumes_in("cut.nii")], atol=1e-5)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s["dw_scheme"].pop(), "dw_scheme has"),
        (lambda s: s["pe_scheme"].append([0, 1, 0, 1]), "pe_scheme has"),
        (lambda s: s["dw_scheme"].reverse(), "not the scan's gradient table"),
    ],
)
def test_a_sidecar_that_contradicts_the_scan_is_refused(here, capsys, spoil, message):
    write_numbered_scan(0)
    sidecar = json.loads(Path("dwi.json").read_text())
    spoil(sidecar)
    Path("dwi.json").write_text(json.dumps(sidecar))
    before = truth.contents(here)
    run("reorder dwi.nii.gz -o x", status=2)
    assert message in capsys.readouterr().err
    assert truth.contents(here) == before
    run("assess dwi.nii.gz")  # which cuts nothing


def test_what_version_0_1_left_uncut_is_found_by_its_indices(capsys):
    write_numbered_scan(1)
    run("take dwi.nii.gz -i 9 2 7 5 -o old")
    Path("old.json").write_bytes(Path("dwi.json").read_bytes())
    run("take old.nii.gz -i 2 0 -o new")
    assert "from which this one was extracted" in capsys.readouterr().err
    assert [row[3] for row in json.loads(Path("new.json").read_text())["pe_scheme"]] == [7, 9]


@pytest.mark.parametrize(
    "change",
    [
        lambda g: gradient_table(2 * g.bvals, bvecs=g.bvecs),
        lambda g: gradient_table(g.bvals, bvecs=g.bvecs * [-1, 1, 1]),
        lambda g: gradient_table(g.bvals[::-1], bvecs=g.bvecs[::-1]),
    ],
)
def test_a_companion_with_other_gradients_is_refused(here, capsys, change):
    gtab = write_numbered_scan(0)
    truth.write_scan(here / "other", change(gtab))
    run("reorder dwi.nii.gz -o x --companion other.nii.gz", status=2)
    assert "other.bvec" in capsys.readouterr().err
    assert not list(here.glob("x*"))


def test_a_companion_that_is_stored_otherwise_matches_in_the_world(here):
    gtab = write_numbered_scan(0)
    flipped = gradient_table(gtab.bvals, bvecs=gtab.bvecs * [-1, -1, 1])
    truth.write_scan(here / "lps", flipped, np.diag([-1.0, -1, 1, 1]))
    run("take dwi.nii.gz -i 4 1 7 3 -o x --companion lps.nii.gz lps.bvec")
    assert np.array_equal(np.loadtxt("x_lps.bvec").T, flipped.bvecs[[4, 1, 7, 3]])


@pytest.mark.parametrize("name", ["dwi.bvec", "dwi.bval", "dwi.json", "dwi.nii.gz", "phase.bvec"])
def test_a_dangling_link_is_named(here, capsys, name):
    write_numbered_scan(0)
    Path(name).unlink()
    Path(name).symlink_to(".git/annex/objects/absent")
    run("take dwi.nii.gz -i 0 1 -o x --companion phase.nii.gz", status=2)
    assert f"{name} is a link" in capsys.readouterr().err
    assert not list(here.glob("x*"))


def test_a_mask_is_never_taken_for_indices(here, capsys):
    gtab = truth.random_table([5])
    image, mask = truth.write_scan(here / "dwi", gtab), [0, 1, 0, 1, 1, 0]
    run(f"take dwi.nii.gz -o x -i {' '.join(map(str, mask))}", status=2)
    assert "mask" in capsys.readouterr().err
    for call in (
        lambda: sc.take(gtab, mask),
        lambda: sc.take_volumes(image, "x.nii", mask),
        lambda: sc.subsample(gtab, 3, keep=mask),
        nodes.TakeVolumes(in_file=image, indices=mask).run,
    ):
        with pytest.raises(sc.SchemeError, match="mask"):
            call()


def test_an_image_without_a_table_is_cut_with_a_word(here, capsys):
    truth.write_scan(here / "dwi", truth.random_table([5]))
    Path("dwi.bvec").unlink()
    run("take dwi.nii.gz -i 3 1 -o x")
    assert "bvec of dwi.nii.gz is missing" in capsys.readouterr().err
    assert np.loadtxt("x.bval").tolist() == np.loadtxt("dwi.bval")[[3, 1]].tolist()


def test_an_old_sidecar_is_not_left_beside_a_new_image(here, capsys):
    truth.write_scan(here / "plain", write_numbered_scan(0))
    run("take dwi.nii.gz -i 0 1 -o x")
    run("take plain.nii.gz -i 2 3 -o x --force", status=2)
    assert "x.json would be mistaken" in capsys.readouterr().err


def test_a_map_node_runs_again_when_a_table_beside_an_image_changes(here):
    gtab = truth.random_table([6])
    images = [str(truth.write_scan(here / name, gtab)) for name in "ab"]

    def vectors():
        node = MapNode(
            nodes.TakeVolumes(indices=[1, 2, 3, 4]), "in_file", "take", base_dir=str(here)
        )
        node.inputs.in_file = images
        return np.loadtxt(node.run().outputs.out_bvec[1])

    before = vectors()
    np.savetxt("b.bvec", -gtab.bvecs.T)
    assert np.array_equal(vectors(), -before)


@pytest.mark.parametrize(("output", "field"), [("out_file", "in_file"), ("out_bvec", "in_bvec")])
def test_one_output_connected_onward_keeps_those_beside_it(here, output, field):
    gtab = write_numbered_scan(0)
    first = Node(nodes.TakeVolumes(in_file=str(here / "dwi.nii.gz"), indices=[9, 8, 7, 6, 5]), "a")
    workflow = Workflow("flow", base_dir=str(here))
    workflow.connect(first, output, Node(nodes.TakeVolumes(indices=[4, 0, 1, 2]), "b"), field)
    with warned.expect(warned.AXES_UNCONVERTED, when=field == "in_bvec"):
        workflow.run()
    assert np.allclose(np.loadtxt("flow/b/taken.bvec").T, gtab.bvecs[[5, 9, 8, 7]])
    assert np.array_equal(np.loadtxt("flow/b/taken.bval"), gtab.bvals[[5, 9, 8, 7]])
    if output == "out_file":
        assert json.loads(Path("flow/b/taken.json").read_text())["VolumeTiming"] == [5, 9, 8, 7]


def test_a_study_cuts_inherited_sidecars_and_tells_of_unknown_lists(here, capsys):
    gtab = write_numbered_scan(0)
    truth.write_scan(here / "bids/sub-01/dwi/sub-01_dwi", gtab)
    sidecar = json.loads(Path("dwi.json").read_text())
    Path("bids/dwi.json").write_text(json.dumps(sidecar | {"Mystery": sidecar["VolumeTiming"]}))
    run("study bids out -n 6 --effort 0.05 --plugin Linear")
    assert "Mystery" in capsys.readouterr().err
    stem = "out/sub-01/dwi/sub-01_desc-subsampled_dwi"
    written = json.loads(Path(f"{stem}.json").read_text())
    assert [row[4] for row in written["dw_scheme"]] == truth.volumes_in(f"{stem}.nii.gz")
    assert written["Mystery"] == sidecar["VolumeTiming"]
