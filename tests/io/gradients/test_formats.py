"""The rules of each format, on made-up and on real files."""

import io

import numpy as np
import pytest
import truth
import warned
from dipy.io import read_bvals_bvecs
from scipy.spatial.transform import Rotation

import dipy_sc as sc

X_Y = [[1, 0, 0], [0, 1, 0]]


def read(folder, text, name="table.txt", bval=None, **options):
    (folder / name).write_text(text)
    if bval is not None:
        (folder / name).with_suffix(".bval").write_text(bval)
    return sc.read_gradients(folder / name, **options)


@pytest.mark.parametrize(
    ("text", "options", "bvals"),
    [
        ("1 0 0 1000\n0 1 0 2000", {}, [1000, 2000]),
        ("1000 1 0 0\n2000 0 1 0", {}, [1000, 2000]),
        ("b,z,y,x\n1000,0,0,1\n2000,0,1,0", {}, [1000, 2000]),
        ("# R\tA\tS\tB\n1\t0\t0\t1000\n0\t1\t0\t2000", {}, [1000, 2000]),
        ("0,1,2,3\n1,0,0,1000\n0,1,0,2000", {}, [1000, 2000]),
        ("Gz,Gy,Gx,TE,b (s/mm2)\n0,0,1,89,1000\n0,1,0,89,2000", {}, [1000, 2000]),
        ("# z y x b\n0 0 1 1000\n0 1 0 2000", {}, [1000, 2000]),
        ("DTI 12 1000 2000\n1 0 0 1000\n0 1 0 2000", {}, [1000, 2000]),
        pytest.param(
            "0.5 0 0 4000\n0 1 0 2000", {}, [1000, 2000], marks=warned.allow("b was scaled")
        ),
        pytest.param(
            "1.02 0 0 1000\n0 1.02 0 2000",
            {},
            [1000, 2000],
            marks=warned.allow("which is not quite 1"),
        ),
        ("0 1 0 0\n1 0 1 0", {"bvals": [1000, 2000]}, [1000, 2000]),
        ("1 0 0\n0 1 0", {"bvals": 700}, [700, 700]),
        ("0 1.57079633\n1.57079633 1.57079633", {"bvals": 700}, [700, 700]),
        pytest.param(
            "VERSION: BVECTOR\n1 0 0 1e9\n0 1 0 2e9",
            {},
            [1000, 2000],
            marks=warned.allow("which is in s/m2"),
        ),
        ("1\n1 0 0\n2\n0.5 0 0\n0 1 0", {"b_max": 2000, "n_volumes": 2}, [500, 2000]),
        (
            "[directions=2]\nNormalisation=unity\nVector[0]=(2,0,0)\nVector[1]=(0,0.1,0)",
            {"b_max": 900},
            [900, 900],
        ),
        (
            "[directions=2]\nNormalization = Maximum\nVector[0]=(1,0,0)\nVector[1]=(0,2,0)",
            {"b_max": 800},
            [200, 800],
        ),
        ("1 0\n0 1\n0 0", {"name": "a.bvec", "bval": "1000\n2000"}, [1000, 2000]),
        ("0.5 0\n0 1\n0 0", {"name": "a.bvec", "bval": "2000 2000", "b_max": 2000}, [500, 2000]),
    ],
)
@warned.allow(warned.AXES_UNCONVERTED)
def test_content_decides(tmp_path, text, options, bvals):
    gtab = read(tmp_path, text, **options)
    assert gtab.bvals.tolist() == bvals
    assert np.allclose(gtab.bvecs, X_Y)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("1 0 0\n0 1 0", {}, "give bvals"),
        ("1 0 0\n0 1 0", {"name": "a.bvec"}, "no bval file"),
        ("1 1 0 0\n2 0 1 0", {"bvals": 1000}, "each of the 2 shell"),
        ("2\n1 0 0\n0 1 0", {}, "give b_max"),
        ("1\n1 0 0\n2\n1 0 0\n0 1 0", {"b_max": 1000}, "sets of 1, 2 volumes"),
        ("3\n1 0 0\n0 1 0", {"b_max": 1000}, "announces 3"),
        ("[directions=2]\nVector[0]=(1,0,0)", {"b_max": 1000}, "announces 2"),
        ("1 0 0 1000\n0 1 0", {}, "line 2"),
        ("1 O 0 1000\n0 1 0 1000", {}, "line 1: 'O'"),
        ("1 0 0 1000\n0 (1) 0 1000", {}, "line 2"),
        ("1,0,0,1000\n0,,0,1000", {}, "missing"),
        ("1 0 0 1000\n0 1 0 -1000", {}, "volume 1"),
        ("1 0 0 1000\n0 1 0 nan", {}, "volume 1"),
        ("1 0 0 500\n0 1 0 1.000", {}, "thousands"),
        ("1 (0) 0 1000\n0 1 0 1000", {}, "line 1"),
        ("Normalisation=unity\n[directions=1]\nVector[0]=(1,0,0)", {"b_max": 1000}, "must follow"),
        ("1 0 0 1\n0 1 0 2", {}, "which column"),
        ("1 0 0 1000", {"n_volumes": 2}, "not 2"),
        ("1 0 0 1000", {"bvals": 2000}, "leave that out"),
        ("1 0\n0 0.7\n0 0", {"name": "a.bvec", "bval": "1000 1000"}, "volume 1 .* length 0.7"),
        ("1 0\n0 1\n0 0", {"name": "a.bvec", "bval": "1000"}, "2 vectors, but"),
    ],
)
def test_what_is_unclear_or_wrong_is_named(tmp_path, text, options, message):
    with pytest.raises(sc.FormatError, match=message):
        read(tmp_path, text, **options)


def test_a_3_x_3_bvec_has_components_in_rows_unless_it_cannot(tmp_path):
    turn = Rotation.from_rotvec([0.3, 0.2, 0.1]).as_matrix()
    lopsided = np.array([[0, 0, 0], [0.6, 0.8, 0], [0.6, 0, 0.8]])
    for stored, bval, expected in [
        (turn, "900 900 900", turn.T),
        (lopsided, "0 900 900", lopsided),
    ]:
        text = "\n".join(" ".join(map(str, row)) for row in stored)
        assert np.allclose(read(tmp_path, text, "a.bvec", bval).bvecs, expected)


@pytest.mark.parametrize("nan", ["NaN", "NA", "-nan(ind)", "#N/A", "#DIV/0!"])
@warned.allow(warned.AXES_UNCONVERTED)
def test_no_spelling_of_nan_loses_a_b0(tmp_path, nan):
    b0 = f"{nan},{nan},{nan},0\n"
    assert read(tmp_path, f"{b0}1,0,0,900\n{b0}").bvals.tolist() == [0, 900, 0]


@pytest.mark.parametrize("n", [3, 6, 12])
@pytest.mark.parametrize("layout", ["transposed", "numbered", "named and numbered"])
@warned.allow(warned.AXES_UNCONVERTED)
def test_layouts_of_four_columns(tmp_path, layout, n):
    gtab = truth.table_of(truth.random_directions(n), n_b0=2)
    rows = np.column_stack([gtab.bvecs, gtab.bvals])
    header = {"transposed": "", "numbered": ",0,1,2,3", "named and numbered": ",x,y,z,b"}[layout]
    rows = np.column_stack([np.arange(len(rows)), rows]) if header else rows.T
    np.savetxt(tmp_path / "a.csv", rows, "%.9g", ",", header=header, comments="")
    assert np.allclose(sc.read_gradients(tmp_path / "a.csv").gradients, gtab.gradients, atol=1e-4)


def test_turning_four_bare_columns_is_mentioned(tmp_path):
    with pytest.warns(sc.SchemeWarning, match="if it is a Philips table"):
        read(tmp_path, "1 0 0 1000", affine=np.eye(4))


@warned.allow(warned.AXES_UNCONVERTED)
def test_a_trace_is_named_never_chosen_and_never_a_b0(tmp_path):
    text = "nan nan nan 0\n1 0 0 1000\n0 0 0 1000\n0 1 0 1000\n0 0 1 1000"
    with pytest.raises(sc.FormatError, match="volume 2"):
        read(tmp_path, text)
    gtab = read(tmp_path, text, allow_trace=True)
    assert gtab.b0s_mask.tolist() == [True, False, False, False, False]
    assert (
        sc.subsample(gtab, 3).indices.tolist() == sorted(sc.reorder(gtab).indices) == [0, 1, 3, 4]
    )
    with pytest.raises(sc.FormatError, match="volume 2"):
        sc.write_gradients(gtab, tmp_path / "out")


@warned.allow(warned.AXES_UNCONVERTED)
def test_further_columns_travel_with_their_rows(tmp_path):
    gtab = read(tmp_path, "1 0 0 1000 AP 0.050\n0 1 0 1000 PA 0.060")
    (path,) = sc.write_gradients(sc.take(gtab, [1, 0]), tmp_path / "out.b")
    assert path.read_text() == "0 1 0 1000 PA 0.060\n1 0 0 1000 AP 0.050\n"


def test_dipy_reads_what_we_write(tmp_path):
    gtab = truth.random_table([5, 6])
    bvals, bvecs = read_bvals_bvecs(*map(str, sc.write_gradients(gtab, tmp_path / "a")))
    assert np.array_equal(bvals, gtab.bvals)
    assert np.array_equal(bvecs, gtab.bvecs)


@pytest.mark.parametrize("handedness", [1, -1])
def test_frames_agree_with_mrinfo_on_oblique_images(mrtrix, tmp_path, handedness):
    gtab, affine = truth.random_table([5, 6]), np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.9, -0.4, 0.6]).as_matrix() * [1.5 * handedness, 2, 3]
    image = truth.write_scan(tmp_path / "dwi", gtab, affine)
    bval, bvec = sc.write_gradients(gtab, tmp_path / "ours")
    theirs = np.loadtxt(io.StringIO(mrtrix("mrinfo", image, "-fslgrad", bvec, bval, "-dwgrad")))
    (path,) = sc.write_gradients(gtab, tmp_path / "ours.b", affine=affine)
    assert np.allclose(np.loadtxt(path), theirs, atol=1e-5)
    mrtrix(
        "mrinfo", image, "-grad", path, "-export_grad_fsl", tmp_path / "x.bvec", tmp_path / "x.bval"
    )
    assert np.allclose(np.loadtxt(tmp_path / "x.bvec").T, gtab.bvecs, atol=1e-5)
    assert np.allclose(sc.read_gradients(path, affine=affine).bvecs, gtab.bvecs)


def test_without_an_image_the_axes_stay_and_we_say_so(tmp_path):
    gtab = truth.table_of(np.eye(3))
    with pytest.warns(sc.SchemeWarning, match="vectors were not converted"):
        (path,) = sc.write_gradients(gtab, tmp_path / "a.b")
    assert np.array_equal(np.loadtxt(path)[:, :3], gtab.bvecs)
    (path,) = sc.write_gradients(gtab, tmp_path / "lps.b", affine=np.diag([-1, -1, 1, 1]))
    assert np.array_equal(np.loadtxt(path)[1:, :3], np.diag([1, -1, 1]))


@warned.allow(warned.AXES_UNCONVERTED)
def test_philips_rules(tmp_path):
    (path,) = sc.write_gradients(sc.generate(10, n_b0=5), tmp_path / "a", format="philips")
    rows = np.loadtxt(path, skiprows=1)
    assert rows[0, 3] == 0
    assert len(np.unique(rows, axis=0)) == 15
    assert np.allclose(np.linalg.norm(rows[:, :3], axis=1), 1, atol=1e-5)
    for indices, message in [([1, 0], "first row"), ([0, 1, 1], "volumes 1 and 2")]:
        with pytest.raises(sc.FormatError, match=message):
            sc.write_gradients(
                sc.take(truth.table_of(np.eye(3)), indices), tmp_path / "b", format="philips"
            )


def test_ge_has_blocks_and_spaces_and_b_as_length_squared(tmp_path):
    gtab = sc.generate(6, [1000, 4000])
    text = sc.write_gradients(gtab, tmp_path / "tensor7.dat")[0].read_text()
    lines = [line for line in text.splitlines() if line[0] != "#"]
    assert (lines[0], lines[7], "\t" in text) == ("6", "13", False)
    assert np.allclose(4000 * np.sum(np.loadtxt(lines[8:]) ** 2, axis=1), gtab.bvals, atol=0.02)


@pytest.mark.parametrize(
    ("name", "options", "counts"),
    [
        ("fsl/hcp_ya_288_jittered.bval", {}, [18, 90, 90, 90]),
        ("fsl/abcd_siemens_103.bvec", {}, [7, 6, 15, 15, 60]),
        ("fsl/two_averages_62.bvec", {}, [2, 60]),
        ("fsl/commas_nonunit_32.bvec", {}, [2, 30]),
        ("fsl/crlf_65.bvec", {}, [1, 64]),
        ("fsl/philips_tiny_b0_17.bvec", {}, [5, 12]),
        ("fsl/zero_vectors_b1000_5.bvec", {"allow_trace": True}, [1]),
        ("siemens/hcp_ya_3sets_95_96_97.txt", {"b_max": 3000, "n_volumes": 97}, [6, 30, 31, 30]),
        ("philips/hash_name_ivim.txt", {"b0_threshold": 0}, [6] * 10),
        ("ge/tensor1127_adni3.dat", {"b_max": 2000, "n_volumes": 126}, [12, 6, 48, 60]),
        ("mrtrix/directions_azel_20.txt", {"bvals": 1000}, [0, 20]),
        ("mrtrix/directions_cartesian_60.txt", {"bvals": 1000}, [0, 60]),
        ("camino/stejskaltanner_hcp_288.scheme", {}, [18, 90, 90, 90]),
        ("other/dhcp_300_protocol.txt", {}, [20, 64, 88, 128]),
        ("other/web_tool_samples_64.txt", {"bvals": [1000, 2000, 3000]}, [0, 5, 18, 41]),
    ],
)
@warned.allow(warned.AXES_UNCONVERTED)
def test_real_files(tables, name, options, counts):
    gtab = sc.read_gradients(tables / name, **options)
    assert [gtab.b0s_mask.sum(), *(len(shell.indices) for shell in sc.find_shells(gtab))] == counts


def test_real_files_of_one_scheme_agree(tables):
    siemens = sc.read_gradients(tables / "siemens/lowercase_compact_62.dvs", b_max=2000)
    philips = sc.read_gradients(tables / "philips/named_62.txt")
    assert np.allclose(siemens.gradients, philips.gradients, atol=0.5)
    ge = sc.read_gradients(tables / "ge/tensor_roundtrip_64.dat", b_max=3000)
    scanned = sc.read_gradients(tables / "fsl/ge_roundtrip_dcm2niix.bvec")
    assert np.allclose(ge.gradients * [-1, 1, 1], scanned.gradients[1:], atol=0.5)


@pytest.mark.parametrize(
    "first",
    ["0 0 1 1000 s/mm2", "0 0 1 1000 the first volume of this run", "first 0 0 1 1000", "0 0 1 b"],
)
def test_a_first_row_with_a_note_is_named_and_never_a_title(tmp_path, first):
    (tmp_path / "a.b").write_text(f"{first}\n1 0 0 1000\n0 1 0 1000\n")
    with pytest.raises(sc.FormatError, match="line 1: "):
        sc.read_gradients(tmp_path / "a.b")


@pytest.mark.parametrize("affine", [np.eye(4), np.diag([-2.0, -2, 2, 1])])
def test_with_an_image_dsi_studio_s_y_is_negated_as_by_itself(tmp_path, affine):
    gtab = truth.random_table([7])
    np.savetxt(tmp_path / "b_table.txt", np.column_stack([gtab.bvals, gtab.bvecs * [1, -1, 1]]))
    with pytest.warns(sc.SchemeWarning, match="y was negated .* assumes"):
        read = sc.read_gradients(tmp_path / "b_table.txt", affine=affine)
    assert np.allclose(read.bvecs, gtab.bvecs)
    with pytest.warns(sc.SchemeWarning, match="y was negated"):
        (back,) = sc.write_gradients(gtab, tmp_path / "back", format="dsistudio", affine=affine)
    assert np.allclose(np.loadtxt(back), np.loadtxt(tmp_path / "b_table.txt"))
