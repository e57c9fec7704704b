"""`evaluate` against direct fits by dipy, on a real scan and on simulated ones."""

import json
import pickle
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames, get_sphere
from dipy.direction import peak_directions
from dipy.reconst.csdeconv import AxSymShResponse, ConstrainedSphericalDeconvModel
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

TWO = truth.random_table([24, 36], n_b0=4)
QUICK = {"effort": 0.05}
ALL = np.ones((5, 4, 3), bool)


def simulated(gtab=TWO, shape=ALL.shape, snr=40, crossing=(0, 90)):
    """Two fibres in each voxel, which cross at angles that run through the given range."""
    n, rng, b = np.prod(shape), np.random.default_rng(0), gtab.bvals / 1000
    pairs = [[[0, 0, 1], [np.sin(a), 0, np.cos(a)]] for a in np.radians(np.linspace(*crossing, n))]
    along = (pairs @ Rotation.random(n, 0).as_matrix() @ gtab.bvecs.T) ** 2
    signal = (0.5 * np.exp(-2 * b * along) + 0.5 * np.exp(-b * (0.6 + 1.1 * along))).mean(axis=1)
    noise = rng.normal(size=(2, *signal.shape)) / snr
    return 1000 * np.hypot(signal + noise[0], noise[1]).reshape(*shape, -1)


DATA = simulated()


def direct(model, gtab, signals, volumes):
    table = gradient_table(gtab.bvals[volumes], bvecs=np.nan_to_num(gtab.bvecs[volumes]))
    fit = {"dti": TensorModel, "dki": DiffusionKurtosisModel}[model](table).fit(signals[:, volumes])
    found = {name: getattr(fit, name) for name in ("fa", "md", "ad", "rd")}
    found |= {name: getattr(fit, name)() for name in ("mk", "ak", "rk") if model == "dki"}
    return found, fit.evecs[..., 0]


def assert_as_dipy(found, gtab, signals, everything=slice(None)):
    whole, axes = direct(found.model, gtab, signals, everything)
    assert found.median == pytest.approx({k: np.median(v) for k, v in whole.items()}, rel=1e-5)
    for row in found.rows:
        own, own_axes = direct(found.model, gtab, signals, row.indices)
        differences = {name: own[name] - whole[name] for name in whole}
        differences["angle"] = np.degrees(np.arccos(np.abs((axes * own_axes).sum(1)).clip(max=1)))
        for figures, size in ((row.error, np.abs), (row.shift, np.asarray)):
            expected = {name: np.median(size(each)) for name, each in differences.items()}
            assert figures == pytest.approx(expected, rel=1e-3, abs=1e-10)


def test_dti_on_a_real_scan_is_dipy_s(small_64d):
    gtab, data = sc.read_gradients(small_64d[0]), nib.load(small_64d[0]).get_fdata()
    mask = np.zeros(data.shape[:3], bool)
    mask[2:9] = True
    found = sc.evaluate(gtab, data, "DTI", mask=mask, **QUICK)
    usable = mask & (data > 0).all(axis=3)
    assert (found.n_voxels, found.n_left_out) == (usable.sum(), mask.sum() - usable.sum())
    assert [(row.n_volumes, row.chosen_by) for row in found.rows] == [
        (size, name) for size in (16, 32, 49) for name in ("subsample", "random")
    ]
    assert_as_dipy(found, gtab, data[usable])
    assert "underestimate the true error" in str(found)


def test_dki_is_dipy_s_and_the_rows_are_those_of_subsample_and_plan():
    found = sc.evaluate(TWO, DATA, "dki", mask=ALL, **QUICK)
    assert_as_dipy(found, TWO, DATA[ALL])
    assert {row.n_volumes for row in found.rows} == {32, 48}  # 16 volumes cannot be fitted
    equal, plan, random = found.rows[:3]
    assert np.array_equal(equal.indices, sc.subsample(TWO, [12, 18], b0s=2, **QUICK).indices)
    assert np.array_equal(plan.indices, sc.plan(32, "dki", within=TWO, **QUICK).indices)
    assert equal.counts == random.counts == (2, 12, 18) != plan.counts
    assert sorted(TWO.bvals[random.indices]) == sorted(TWO.bvals[equal.indices])


def test_the_result_depends_on_neither_threads_nor_the_layout_of_the_data():
    settings = {"mask": ALL, "n_volumes": 20, "max_voxels": 25, **QUICK}
    first = sc.evaluate(TWO, DATA, "dti", num_threads=1, **settings)
    image = nib.Nifti1Image(np.asfortranarray(DATA), np.eye(4))
    assert sc.evaluate(TWO, image, "dti", num_threads=2, **settings).to_dict() == first.to_dict()
    listed = sc.evaluate(TWO, DATA[ALL], "dti", **settings | {"mask": None})
    assert listed.to_dict()["rows"] == first.to_dict()["rows"]
    assert "a sample of 25 of 60 voxels" in str(pickle.loads(pickle.dumps(first)))
    assert len(sc.plot(listed).axes) == 5  # a list of voxels has no maps


def test_given_subsets_are_evaluated_as_they_are():
    half, backwards = sc.subsample(TWO, total=20, **QUICK), np.arange(64)[::-1]
    found = sc.evaluate(TWO, DATA, "dti", mask=ALL, subsets=[half, backwards, np.arange(64) < 30])
    assert [row.chosen_by for row in found.rows] == ["given"] * 3
    assert np.array_equal(found.rows[1].indices, backwards)
    assert found.rows[1].error["fa"] < 1e-9
    for one in (half, half.indices, list(half.indices)):
        alone = sc.evaluate(TWO, DATA, "dti", mask=ALL, subsets=one)
        assert [row.error for row in alone.rows] == [found.rows[0].error]
        assert_as_dipy(alone, TWO, DATA[ALL])


def test_given_subsets_need_no_shells():
    image = get_fnames(name="small_101D")[0]
    gtab = sc.read_gradients(image)
    (row,) = sc.evaluate(gtab, nib.load(image), "dti", subsets=[range(0, 102, 2)]).rows
    assert row.counts == (1, 50)
    assert 0 < row.error["fa"] < 0.2


def test_bad_voxels_are_left_out_and_counted_but_not_for_an_excluded_volume():
    data = DATA.copy()
    data[0, 0, :, 9] = np.nan, 0, -3
    data[1, 0, 0, 50], data[..., 7] = np.inf, 0
    found = sc.evaluate(TWO, data, "dti", mask=ALL, n_volumes=20, exclude=[7], **QUICK)
    assert (found.n_voxels, found.n_left_out, found.n_volumes) == (56, 4, 63)
    assert "4 voxel(s) are NaN, zero or negative" in str(found)
    usable = ALL.copy()
    usable[0, 0] = usable[1, 0, 0] = False
    assert_as_dipy(found, TWO, data[usable], np.arange(64) != 7)


def test_the_scale_of_the_signals_does_not_matter():
    usual, faint = (sc.evaluate(TWO, k * DATA[ALL], "dti", subsets=range(30)) for k in (1, 1e-9))
    assert faint.rows[0].error == pytest.approx(usual.rows[0].error)


def test_a_plan_that_drops_shells_is_pointed_out():
    found = sc.evaluate(TWO, DATA, "dti", n_volumes=20, **QUICK)
    assert found.rows[1].counts[2] == 0
    assert "row omits some shells" in str(found)


def test_without_a_mask_dipy_finds_the_brain_beside_its_brighter_fluid():
    data = np.abs(np.random.default_rng(0).normal(0, 20, (24, 24, 14, 64)))
    data[4:20, 4:20, 2:12] = simulated(shape=(16, 16, 10))
    data[4:10, 4:20, 2:12] = 5000 * np.exp(-3e-3 * TWO.bvals) + 5
    found = sc.evaluate(TWO, data, "dti", subsets=[range(40)])
    assert found.n_voxels == pytest.approx(16 * 16 * 10, rel=0.2)
    assert "median_otsu" in str(found)
    same = np.broadcast_to(DATA[0, 0, 0], (3, 3, 3, 64))
    assert sc.evaluate(TWO, same, "dti", subsets=[range(40)]).n_voxels == 27


def test_the_smallest_subset_within_a_tolerance_is_named():
    def run(most):
        subsets = [range(60), range(14), range(45)]
        return sc.evaluate(TWO, DATA, "dti", mask=ALL, subsets=subsets, max_error={"FA": most})

    large, small, middle = (row.error["fa"] for row in run(1).rows)
    assert large < middle < small
    assert [run(most).smallest.n_volumes for most in (large, middle, small)] == [60, 45, 14]
    assert "has 45 of the 64 volumes (given 2)" in str(run(middle))
    assert run(large / 2).smallest is None
    assert "None of these subsets" in str(run(large / 2))


@pytest.mark.filterwarnings("ignore:The legacy descoteaux", "ignore:Number of parameters")
def test_csd_on_one_shell_is_dipy_s_model_with_a_known_response():
    gtab = sc.generate(64, 2500)
    signals = np.vstack([simulated(gtab, (30,), 60, angles) for angles in [(0, 0), (60, 90)]])
    cosines, weights = np.polynomial.legendre.leggauss(30)
    fibre = 500 * (np.exp(-5 * cosines**2) + np.exp(-2.5 * (0.6 + 1.1 * cosines**2)))
    zonal = np.polynomial.legendre.legvander(cosines, 8) * np.sqrt(np.pi * (2 * np.arange(9) + 1))
    response = AxSymShResponse(1000, ((fibre * weights) @ zonal)[::2])
    sphere, half = get_sphere(name="repulsion724").subdivide(n=2), np.arange(31)

    def peaks(volumes):
        model = ConstrainedSphericalDeconvModel(sc.take(gtab, volumes), response, sh_order_max=8)
        settings = {"relative_peak_threshold": 0.5, "min_separation_angle": 25}
        fodfs = model.fit(signals[:, volumes]).odf(sphere)
        return [peak_directions(fodf, sphere, **settings)[0] for fodf in fodfs]

    angles = [
        np.degrees(np.arccos(np.abs(whole @ own.T).max(axis=1).clip(max=1))).mean()
        for whole, own in zip(peaks(np.arange(65)), peaks(half), strict=True)
    ]
    (row,) = sc.evaluate(gtab, signals, "csd", subsets=[half]).rows
    assert row.error == {"angle": pytest.approx(np.median(angles), abs=0.4)}


def test_csd_on_several_shells_finds_the_same_fibres_without_noise_and_others_with_it():
    def errors(snr):
        data = np.vstack([simulated(TWO, (n,), snr, a) for n, a in [(10, (0, 0)), (30, (70, 90))]])
        found = sc.evaluate(TWO, data, "csd", n_volumes=[32, 56], **QUICK)
        return [row.error["angle"] for row in found.rows if row.chosen_by == "subsample"]

    assert max(errors(1e6)) < 1.5 < errors(20)[0]
    assert errors(20)[1] < errors(20)[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mask": ALL[:4]}, "mask has 4 x 4 x 3 voxels, but the scan has 5 x 4 x 3"),
        ({"mask": ~ALL}, "mask is empty"),
        ({"mask": "mask.nii"}, "nibabel.load"),
        ({"data": DATA[..., :60]}, "gtab has 64 volumes"),
        ({"data": DATA + 0j}, "magnitude"),
        ({"data": DATA * (np.arange(64) != 9)}, "volume 9 has no value above 0"),
        ({"data": DATA * (np.arange(DATA.size).reshape(DATA.shape) % 7 > 0)}, "every voxel"),
        ({"gtab": truth.random_table([60], n_b0=4), "model": "dki"}, "needs two shells"),
        ({"model": "noddi"}, "one of 'dti', 'dki', 'csd'"),
        ({"n_volumes": 65}, "has only 64"),
        ({"n_volumes": [40, 6]}, "a subset of 6 of the 64 volumes cannot be fitted"),
        ({"n_volumes": 2}, "give larger sizes"),
        ({"n_volumes": 12, "model": "csd"}, "CSD needs 15 distinct directions"),
        ({"subsets": []}, "empty"),
        (
            {"subsets": [range(30), TWO.bvals == 1000]},
            r"subset 1 \(from 0\) of subsets cannot be fitted",
        ),
        ({"subsets": [[0, 64]]}, "run from 0 to 63"),
        ({"subsets": [range(30)], "exclude": [5]}, "volume 5, which is excluded"),
        ({"max_error": {"mk": 0.1}}, "each metric in max_error must be one of"),
        ({"max_error": {"md": 0.02}}, "give 2e-05"),
        ({"max_error": 0.02}, "must map metrics"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sc.SchemeError, match=message):
        sc.evaluate(**{"gtab": TWO, "data": DATA, "model": "dti", **QUICK} | change)


@pytest.fixture
def files():
    """A scan that is stored as scaled integers, and a mask. Returns the signals in the mask."""
    image, mask = nib.Nifti1Image(DATA, np.eye(4), dtype=np.int16), np.indices(ALL.shape)[0] > 0
    nib.save(image, "dwi.nii.gz")
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4)), "mask.nii")
    sc.write_gradients(TWO, "table")
    for suffix in (".bval", ".bvec"):
        Path(f"table{suffix}").rename(f"dwi{suffix}")
    return nib.load("dwi.nii.gz").get_fdata()[mask]


def command(line):
    return main(f"evaluate dwi.nii.gz --effort 0.05 {line}".split())


def test_the_command_writes_indices_that_take_applies(files, capsys):
    line = "--model dki --mask mask.nii -n 40 --max-error fa=1 --max-error mk=1 -o e --json"
    assert command(f"{line} --plot e.png --html e.html") == 0
    report = json.loads(capsys.readouterr().out)
    expected = sc.evaluate(TWO, files, "dki", n_volumes=40, **QUICK)
    assert report["max_error"] == {"fa": 1, "mk": 1}
    assert report["indices"] == report["rows"][report["smallest"]]["indices"]
    for row, other in zip(report["rows"], expected.rows, strict=True):
        assert row["error"] == pytest.approx(other.error, rel=1e-3)
        name = f"e_40_{row['chosen_by']}_indices.txt"
        assert main(f"take dwi.nii.gz --indices {name} -o t --force".split()) == 0
        assert np.array_equal(np.loadtxt("t.bval"), TWO.bvals[row["indices"]])
    page = Path("e.html").read_text()
    assert f"<td>{expected.rows[0].error['mk']:.3f}</td>" in page
    assert "underestimate the true error" in page
    assert Path("e.png").read_bytes().startswith(b"\x89PNG")
    truth.write_scan(Path("other"), truth.random_table([60], n_b0=4, seed=1))
    assert main(f"take other.nii.gz --indices {name} -o u".split()) == 0
    assert "for which the indices were chosen" in capsys.readouterr().err
    assert command(line) == 2
    assert "exists" in capsys.readouterr().err


def test_index_files_hold_one_subset_or_one_in_each_row(files, capsys):
    np.savetxt("one.txt", range(20), "%d")
    Path("many.txt").write_text("\n".join(" ".join(map(str, range(0, 64, k))) for k in (2, 3)))
    assert command("--model dti --subsets one.txt many.txt --json") == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert [row["indices"][:2] for row in rows] == [[0, 1], [0, 2], [0, 3]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--mask dwi.nii.gz", "--mask must be 3D"),
        ("--mask absent.nii", "no such file"),
        ("--mask small.nii", "--mask has 2 x 2 x 2 voxels"),
        ("--max-error fa", "like fa=0.02"),
        ("--bvec short.bvec", "has 11 volumes, but dwi.nii.gz has 64"),
        ("--html nowhere/e.html", "no folder"),
    ],
)
def test_the_command_gives_one_message_and_writes_nothing(files, here, line, message, capsys):
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)), "small.nii")
    sc.write_gradients(truth.random_table([10]), "short")
    before = truth.contents(here)
    assert command(f"--model dti -o e {line}") == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert truth.contents(here) == before


def test_a_mask_in_another_orientation_gets_a_warning(files, capsys):
    nib.save(nib.Nifti1Image(ALL.astype(np.uint8), np.diag([-1, 1, 1, 1])), "flipped.nii")
    assert command("--model dti -n 20 --mask flipped.nii") == 0
    assert "another affine" in capsys.readouterr().err


def test_the_maps_are_those_of_dipy_in_the_largest_slice():
    mask = ALL.copy()
    mask[0, 0, [0, 2]] = False
    figure = sc.plot(sc.evaluate(TWO, DATA, "dti", mask=mask, subsets=[range(40)]))
    maps = [axes.images[0].get_array().T for axes in figure.axes if axes.images][:3]
    whole, own = (
        direct("dti", TWO, DATA[:, :, 1].reshape(-1, 64), slice(n))[0]["fa"].reshape(5, 4)
        for n in (64, 40)
    )
    assert np.allclose(maps, [whole, own, own - whole])


def test_the_node_passes_the_smallest_subset_on(files):
    node = nodes.EvaluateSubsets(in_file="dwi.nii.gz", mask="mask.nii", model="dti", html=True)
    node.inputs.trait_set(n_volumes=[20, 40], max_error={"fa": 1}, out_prefix="cost", **QUICK)
    outputs = node.run().outputs
    assert len(outputs.indices) == 20
    assert np.loadtxt(outputs.out_index_files[outputs.smallest]).tolist() == outputs.indices
    assert json.loads(Path(outputs.out_report).read_text())["rows"] == outputs.rows
    assert Path(outputs.out_html).name == "cost.html"
    node.inputs.trait_set(
        max_error={"fa": 1e-9}, subsets=outputs.out_index_files[0], out_prefix="b"
    )
    assert node.run().outputs.indices == []
