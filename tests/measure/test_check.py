"""`check` on a simulated head, and on real scans where those are present."""

import itertools
import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import phantom
import pytest
import truth
from dipy.core.gradients import gradient_table
from scipy import ndimage
from scipy.spatial.transform import Rotation

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

TABLE = sc.generate(20, n_b0=2)
WEIGHTED = np.flatnonzero(~TABLE.b0s_mask)
IMAGE = phantom.image(TABLE)
FRAMES = [
    np.eye(3)[list(order)] * signs
    for order in itertools.permutations(range(3))
    for signs in ([1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1])
]
OK = ("ok", "ok", "ok")


def verdicts(found):
    return found.orientation, found.pairing, found.bvals


def with_vectors(bvecs, gtab=TABLE):
    return gradient_table(gtab.bvals, bvecs=bvecs)


def with_rows(rows):
    """The table whose weighted volumes have the directions of other rows."""
    bvecs = TABLE.bvecs.copy()
    bvecs[WEIGHTED] = TABLE.bvecs[rows]
    return with_vectors(bvecs)


def degrees_between(u, v):
    """The largest angle between the axes of two tables."""
    return np.degrees(np.arccos(np.abs((u * v).sum(axis=1)[v.any(axis=1)]).clip(max=1))).max()


def save(prefix, gtab, image=IMAGE):
    nib.save(image, f"{prefix}.nii.gz")
    np.savetxt(f"{prefix}.bval", gtab.bvals[None])
    np.savetxt(f"{prefix}.bvec", gtab.bvecs.T)


@pytest.mark.parametrize("seed", range(3))
def test_a_right_table_is_ok(seed):
    found = sc.check(TABLE, phantom.image(TABLE, snr=15, seed=seed))
    assert verdicts(found) == OK
    assert (len(found.suspect_volumes), found.corrected, found.notes) == (0, False, [])
    assert np.array_equal(found.transform, np.eye(3))
    assert np.array_equal(found.gtab.bvecs, TABLE.bvecs)


@pytest.mark.parametrize("frame", FRAMES[1:])
def test_each_wrong_frame_is_corrected_in_the_words_of_convert(frame):
    given = with_vectors(TABLE.bvecs @ frame.T)
    found = sc.check(given, IMAGE)
    assert verdicts(found) == ("wrong", "ok", "ok")
    assert np.allclose(found.gtab.bvecs, given.bvecs @ found.transform.T)
    assert degrees_between(found.gtab.bvecs, TABLE.bvecs) < 0.01
    sc.write_gradients(given, "given")
    options = re.search("correct it with (.*)[.]", str(found))[1]
    assert main(f"convert given.bvec {options} -o right".split()) == 0
    assert degrees_between(np.loadtxt("right.bvec").T, TABLE.bvecs) < 0.01


@pytest.mark.parametrize("degrees", [20, 45])
@pytest.mark.parametrize("seed", range(3))
def test_a_rotation_is_estimated_but_not_corrected(degrees, seed):
    turn = Rotation.from_rotvec(np.radians(degrees) * truth.random_directions(1, seed)[0])
    given = with_vectors(turn.apply(TABLE.bvecs))
    found = sc.check(given, IMAGE)
    assert (found.orientation, found.corrected) == ("wrong", False)
    assert degrees_between(given.bvecs @ found.transform.T, TABLE.bvecs) < 6
    assert np.array_equal(found.gtab.bvecs, given.bvecs)


def test_scanner_coordinates_on_an_oblique_scan_are_converted():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xz", [22, 10], True).as_matrix() @ phantom.AFFINE[:3, :3]
    image = nib.Nifti1Image(IMAGE.dataobj, affine)
    found = sc.check(with_vectors(TABLE.bvecs @ affine[:3, :3].T / 2), image)
    assert found.corrected
    assert "scanner coordinates" in found.evidence["orientation"]
    assert degrees_between(found.gtab.bvecs, TABLE.bvecs) < 0.01


def test_the_verdict_follows_fsl_s_convention_and_names_dipy_s():
    mirrored = IMAGE.slicer[::-1]  # FSL's bvec is the same for both orders of storage
    found = sc.check(TABLE, mirrored)
    assert verdicts(found) == OK
    assert "in dipy, x must be negated" in found.notes[0]
    assert "right for dipy" in sc.check(with_vectors(TABLE.bvecs * [-1, 1, 1]), mirrored).notes[0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mif", "-strides 2,3,4,1"),
        ("b.mif.gz", "-strides=3,-1,2,-4 -datatype int16be -scaling 100,0.5"),
        ("c.mih", "-strides 1,3,4,2 -datatype float64"),
    ],
)
@pytest.mark.parametrize("signs", [[1, 1, 1], [1, -1, 1]])
def test_mrtrix_images_in_any_layout(mrtrix, name, options, signs, capsys):
    save("dwi", with_vectors(TABLE.bvecs * signs))
    mrtrix(
        "mrconvert",
        "dwi.nii.gz",
        "-fslgrad",
        "dwi.bvec",
        "dwi.bval",
        name,
        *re.split("[ =]", options),
    )
    assert main(f"check {name} -o out --json".split()) == (-1 in signs)
    found = json.loads(capsys.readouterr().out)
    assert (found["pairing"], found["bvals"], found["corrected"]) == ("ok", "ok", -1 in signs)
    assert degrees_between(np.loadtxt("out.b")[:, :3], TABLE.bvecs * [-1, 1, 1]) < 0.01
    assert sc.check(sc.read_gradients("out.bvec"), name).orientation == "ok"


@pytest.mark.parametrize(
    "gtab",
    [
        with_rows(np.roll(WEIGHTED, 1)),
        with_rows(np.roll(WEIGHTED, -3)),
        with_rows(np.random.default_rng(0).permutation(WEIGHTED)),
        with_vectors(truth.random_directions(22) * (TABLE.bvals > 0)[:, None]),
    ],
)
@pytest.mark.parametrize("image", [IMAGE, IMAGE.slicer[:, :, 15:16]])
def test_rows_in_another_order_are_wrong_even_in_one_slice(gtab, image):
    assert verdicts(sc.check(gtab, image)) == ("unknown", "wrong", "ok")


def test_swapped_rows_are_wrong_but_a_spoilt_volume_is_only_suspect():
    rows, far = WEIGHTED.copy(), np.abs(TABLE.bvecs[WEIGHTED] @ TABLE.bvecs[WEIGHTED[0]]).argmin()
    rows[[0, far]] = rows[[far, 0]]
    found = sc.check(with_rows(rows), IMAGE)
    assert (found.pairing, list(found.suspect_volumes)) == ("wrong", list(WEIGHTED[[0, far]]))
    data = np.array(IMAGE.dataobj)
    data[..., WEIGHTED[4]] *= 0.3
    found = sc.check(TABLE, nib.Nifti1Image(data, phantom.AFFINE))
    assert (verdicts(found), list(found.suspect_volumes)) == (OK, [WEIGHTED[4]])


@pytest.mark.parametrize("n_b0", [1, 4])
def test_a_b0_in_the_wrong_place(n_b0):
    gtab = sc.generate(20, n_b0=n_b0)
    found = sc.check(sc.take(gtab, [2, 1, 0, *range(3, 20 + n_b0)]), phantom.image(gtab))
    assert (found.bvals, list(found.suspect_volumes)) == ("wrong", [0, 2])


@pytest.mark.parametrize("acquired", [{1000: 2000, 2000: 1000}, {1000: 1000, 2000: 1000}])
def test_shells_whose_signal_contradicts_their_b(acquired):
    gtab = sc.generate(15, [1000, 2000], n_b0=2)
    assert verdicts(sc.check(gtab, phantom.image(gtab))) == OK
    bvals = np.array([acquired.get(bval, 0) for bval in gtab.bvals])
    assert sc.check(gtab, phantom.image(gradient_table(bvals, bvecs=gtab.bvecs))).bvals == "wrong"


@pytest.mark.parametrize("bvals", [[1000, 2000], [1000, 2000, 3000]])
def test_several_shells_labelled_as_one(bvals):
    gtab = sc.generate(15, bvals, n_b0=2, effort=0.1)
    given = gradient_table(np.minimum(gtab.bvals, 1000), bvecs=gtab.bvecs)
    assert sc.check(given, phantom.image(gtab)).bvals == "wrong"


def test_runs_with_different_gains_are_not_called_wrong():
    gtab = sc.join([TABLE, TABLE])
    data = phantom.signals(gtab.bvals, gtab.bvecs) * np.repeat([1, 1.6], len(TABLE))
    found = sc.check(gtab, nib.Nifti1Image(data, phantom.AFFINE))
    assert found.bvals == "unknown"
    assert "receiver gain" in found.evidence["bvals"]


@pytest.mark.parametrize("bval", [1000, 2000])
@pytest.mark.parametrize("frame", FRAMES[2::7])
def test_shells_in_different_axes_get_no_correction(bval, frame):
    gtab = sc.generate(15, [1000, 2000], n_b0=2, effort=0.1)
    bvecs = np.where((gtab.bvals == bval)[:, None], gtab.bvecs @ frame.T, gtab.bvecs)
    found = sc.check(with_vectors(bvecs, gtab), phantom.image(gtab))
    assert (found.pairing, found.corrected) == ("wrong", False)
    assert "not in the same axes" in found.evidence["pairing"]
    both = sc.check(with_vectors(gtab.bvecs @ frame.T, gtab), phantom.image(gtab))
    assert both.corrected


def test_each_echo_time_and_shape_is_judged_on_its_own():
    gtab = sc.join([sc.generate(15, 2000), sc.generate(15, 1000), sc.generate(15, 1500)])
    times, shapes = np.repeat([60, 140, 60], 16), np.repeat([1, 1, -0.5], 16)
    data = phantom.signals(gtab.bvals, gtab.bvecs, 200, shapes) * np.exp(-times / 50)
    save("dwi", gtab, nib.Nifti1Image(data, phantom.AFFINE))
    np.savetxt("dwi.bshape", shapes)
    assert sc.check(sc.read_gradients("dwi.nii.gz"), "dwi.nii.gz").bvals == "wrong"
    np.savetxt("dwi.echotime", times)
    assert verdicts(sc.check(sc.read_gradients("dwi.nii.gz"), "dwi.nii.gz")) == OK


def test_a_grid():
    points = np.mgrid[-3:4, -3:4, -3:4].reshape(3, -1).T[171:]
    points = points[(points**2).sum(axis=1) <= 9]
    lengths = np.linalg.norm(points, axis=1)
    gtab = gradient_table(350 * lengths**2, bvecs=points / np.maximum(lengths, 1)[:, None])
    assert verdicts(sc.check(gtab, image := phantom.image(gtab))) == OK
    assert sc.check(with_vectors(gtab.bvecs * [1, 1, -1], gtab), image).corrected


@pytest.mark.parametrize("seed", range(6))
def test_an_image_that_cannot_tell_is_never_called_wrong(seed):
    rng, given = np.random.default_rng(seed), with_vectors(TABLE.bvecs @ FRAMES[seed].T)
    noise = sc.check(given, phantom.image(TABLE, snr=1e-3, seed=seed))
    assert verdicts(noise) == ("unknown",) * 3
    # Eddy currents shift each volume of a textured, isotropic phantom along one axis.
    data = phantom.signals(TABLE.bvals, TABLE.bvecs, 200, isotropic=True, seed=seed)
    data *= 1 + ndimage.gaussian_filter(rng.normal(size=data.shape[:3]), 1)[..., None]
    for volume, shift in enumerate(TABLE.bvecs @ rng.normal(0, 0.5, 3)):
        data[..., volume] = ndimage.shift(data[..., volume], (0, shift, 0), order=1)
    isotropic = sc.check(given, nib.Nifti1Image(data, phantom.AFFINE))
    assert verdicts(isotropic) == ("unknown", "unknown", "ok")
    assert verdicts(sc.check(given, IMAGE.slicer[:, :, 12 + seed : 13 + seed])) == (
        "unknown",
        "ok",
        "ok",
    )


@pytest.mark.parametrize("value", [0, 7, np.nan])
def test_an_empty_image(value):
    image = nib.Nifti1Image(np.full((6, 6, 6, 22), value, np.float32), phantom.AFFINE)
    assert verdicts(found := sc.check(TABLE, image)) == ("unknown",) * 3
    assert sc.plot(found).axes


def test_too_few_directions():
    gtab = truth.table_of(np.eye(3))
    found = sc.check(gtab, phantom.image(gtab))
    assert verdicts(found) == ("unknown", "unknown", "ok")
    assert "too few directions" in found.evidence["orientation"]


def test_a_mask_may_be_stored_in_another_order():
    mask = nib.Nifti1Image(phantom.anatomy()[0].astype("uint8"), phantom.AFFINE)
    mask.dataobj[:12] = 0
    nib.save(mask.as_reoriented([[2, -1], [0, 1], [1, 1]]), "mask.nii")
    by_file, by_image = (sc.check(TABLE, IMAGE, mask=each) for each in ("mask.nii", mask))
    assert by_file.to_dict() == by_image.to_dict() != sc.check(TABLE, IMAGE).to_dict()


@pytest.mark.parametrize(
    ("image", "message"),
    [(np.ones((3, 3, 3, 22)), "lacks the affine"), (IMAGE.slicer[..., :9], "22 volumes, but")],
)
def test_bad_input(image, message):
    with pytest.raises(sc.SchemeError, match=message):
        sc.check(TABLE, image)


def test_the_command_writes_only_a_table_that_is_certain(here, capsys):
    save("flipped", with_vectors(TABLE.bvecs * [1, 1, -1]))
    save("shifted", with_rows(np.roll(WEIGHTED, 1)))
    before = truth.contents(here)
    assert main("check shifted.nii.gz -o a".split()) == 1
    assert main("check flipped.nii.gz -o flipped --force".split()) == 2
    assert truth.contents(here) == before
    capsys.readouterr()
    assert main("check flipped.nii.gz -o b --html b.html --plot b.png".split()) == 1
    assert "--flip z" in capsys.readouterr().out.splitlines()[0]
    assert "--flip z" in Path("b.html").read_text()
    assert main("check flipped.nii.gz --bvec b.bvec".split()) == 0


def test_the_node_passes_on_the_corrected_table_or_stops(here):
    save("flipped", with_vectors(TABLE.bvecs * [1, 1, -1]))
    save("shifted", with_rows(np.roll(WEIGHTED, 1)))

    def run(name, **inputs):
        (here / "node").mkdir(exist_ok=True)
        node = nodes.CheckGradients(in_file=here / f"{name}.nii.gz", out_prefix=name, **inputs)
        return node.run(cwd=here / "node").outputs

    outputs = run("flipped", stop_if="uncorrected")
    assert (outputs.orientation, outputs.corrected) == ("wrong", True)
    assert np.allclose(np.loadtxt(outputs.out_bvec).T, TABLE.bvecs)
    assert not run("shifted").out_bvec
    for name, stop_if in (("flipped", "wrong"), ("shifted", "uncorrected")):
        with pytest.raises(sc.SchemeError, match="does NOT fit"):
            run(name, stop_if=stop_if)


@pytest.mark.parametrize("name", ["siemens_oblique", "canon_pa", "canon_ap", "uih"])
def test_real_scans(tables, name):
    """MRtrix's dwigradcheck, and the source of the scans, find z negated in canon_ap."""
    if not (path := tables.parent / f"scans/{name}.nii.gz").exists():
        pytest.skip("the folder of real scans is absent")
    found = sc.check(sc.read_gradients(path), path)
    assert np.array_equal(found.transform, np.diag([1, 1, -1 if name == "canon_ap" else 1]))
    assert verdicts(right := sc.check(found.gtab, nib.load(path))) == OK
    assert not len(right.suspect_volumes)


@pytest.mark.parametrize("name", ["siemens_oblique", "canon_pa", "uih"])
@pytest.mark.parametrize("seed", [3, 4])
def test_head_motion_does_not_make_a_right_table_wrong(tables, name, seed):
    if not (path := tables.parent / f"scans/{name}.nii.gz").exists():
        pytest.skip("the folder of real scans is absent")
    image, rng = nib.load(path), np.random.default_rng(seed)
    volumes = np.moveaxis(image.get_fdata(dtype="float32"), -1, 0)
    data = np.stack([ndimage.shift(v, rng.normal(0, 0.5, 3), order=1) for v in volumes], -1)
    found = sc.check(sc.read_gradients(path), nib.Nifti1Image(data, image.affine))
    assert "wrong" not in verdicts(found)
    assert found.orientation == "ok" or "head motion" in found.evidence["orientation"]
