"""The formats that are only read: image headers, b-matrices and Camino's older versions."""

import contextlib
import json
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import truth
import warned
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import dipy_sc as sc
from dipy_sc.cli import main

TABLE = truth.table_of(truth.random_directions(7), truth.random_directions(8, 1), n_b0=2)
B, U = TABLE.bvals, TABLE.bvecs
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
MATRICES = B[:, None, None] * U[:, :, None] * U[:, None, :]
UPPER, DIAGONAL_FIRST = np.triu_indices(3), ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


def text_of(rows, separator=" ", before=lambda k: ""):
    return "".join(
        before(k) + separator.join(f"{x:.9g}" for x in np.ravel(row)) + "\n"
        for k, row in enumerate(rows)
    )


def nrrd(kind="gradient", space="left-posterior-superior", longest=1.0):
    """World vectors U, as a header with an oblique measurement frame has them."""
    signs = [-1 if "left" in space else 1, -1 if "posterior" in space else 1, 1]
    g = (U * signs) @ TURN * (longest * np.sqrt(B / B.max()))[:, None]
    rows = g if kind == "gradient" else (g[:, :, None] * g[:, None, :])[:, *UPPER]
    frame = " ".join(f"({','.join(map(str, column))})" for column in TURN.T)
    head = f"NRRD0005\nspace: {space}\nsizes: 17 2 2 2\nkinds: list space space space\n"
    head += f"measurement frame: {frame}\nDWMRI_b-value:=2000\nDWMRI_NEX_0000:=2\n"
    return head + text_of(rows[1:], before=lambda k: f"DWMRI_{kind}_{k + bool(k):04}:=")


def pulses():
    strength = np.sqrt(B * 1e6 / (0.04 - 0.02 / 3)) / (2.6751525e8 * 0.02)
    return np.column_stack([U, strength, np.tile([0.04, 0.02, 0.09], (17, 1))])


FILES = {
    "a.mih": "mrtrix image\ndim: 2,2,2,17\n"
    + text_of(np.column_stack([U, B]), ",", lambda k: "dw_scheme: ")
    + "END\n",
    "lps.nhdr": nrrd(),
    "ras.nhdr": nrrd(space="right-anterior-superior"),
    "matrices.nhdr": nrrd("B-matrix", "left-anterior-superior"),
    "tortoise.bmtxt": text_of(MATRICES[:, *UPPER] * [1, 2, 2, 1, 2, 1]),
    "tortoise.txt": text_of(MATRICES[:, *UPPER] * [1, 2, 2, 1, 2, 1]),
    "afni.txt": text_of(MATRICES[:, *DIAGONAL_FIRST]),
    "rows.txt": text_of(MATRICES[:, *UPPER].T),
    "lower.txt": "Bxx Bxy Byy Bxz Byz Bzz\n" + text_of(MATRICES[:, *np.tril_indices(3)]),
    "whole.txt": text_of(MATRICES),
    "one.scheme": "VERSION: 1\n" + text_of(pulses()),
    "two.scheme": "VERSION: 2\n" + text_of(np.column_stack([U, 1e6 * B])),
    "none.scheme": text_of([0.04, 17, *(U * np.sqrt(B * 1e6 / 0.04)[:, None]).ravel()]),
}
SIGNLESS = (
    "matrices.nhdr",
    "tortoise.bmtxt",
    "tortoise.txt",
    "afni.txt",
    "rows.txt",
    "lower.txt",
    "whole.txt",
)
SAVED_AS = {
    "as it is": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", " \r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "comments": lambda text: text.replace("\n", "\n\n# Müller\n").encode("cp1252"),
    "tabs": lambda text: text.replace(" ", "\t").replace("t\tf", "t f").encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("name", FILES)
@warned.allow(warned.AXES_UNCONVERTED, "which is in s/m2")
def test_each_reads_as_the_table_however_it_is_saved(name, way):
    Path(name).write_bytes(SAVED_AS[way](FILES[name]))
    with warned.expect("polarity", when=name in SIGNLESS):
        gtab = sc.read_gradients(name)
    signs = np.sign((gtab.bvecs * U).sum(axis=1))[:, None] if name in SIGNLESS else 1
    assert np.allclose(gtab.bvals, B, atol=0.05)
    assert np.allclose(gtab.bvecs * signs, U, atol=1e-6)


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.sampled_from([0, 1, 3, 30, 300]),
            st.sampled_from(
                [
                    b"",
                    b"\n",
                    b" ",
                    b",",
                    b":",
                    b"-",
                    b"nan",
                    b"1e999",
                    b"\0",
                    b"\xff",
                    b"#",
                    b"0",
                    b"(",
                    b"9" * 400,
                ]
            ),
        ),
        min_size=1,
        max_size=3,
    )
)
@warned.allow(warned.AXES_UNCONVERTED)
def test_a_mutated_file_gives_a_table_or_our_error(name, edits):
    data = FILES[name].encode()
    for place, length, piece in edits:
        at = int(place * len(data))
        data = data[:at] + piece + data[at + length :]
    Path(name).write_bytes(data)
    with contextlib.suppress(sc.SchemeError), warned.allow_naming(name):
        gtab = sc.read_gradients(name)
        assert np.isfinite(gtab.gradients).all()
        assert np.allclose(np.linalg.norm(gtab.bvecs[~gtab.b0s_mask], axis=1), 1)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.mih", FILES["a.mih"].replace("2,17", "2,18"), "18 volumes"),
        ("a.mih", "mrtrix image\ndim: 2,2,2\nEND\n", "no dw_scheme"),
        ("a.nhdr", nrrd().replace("17 2", "18 2"), "18 volumes"),
        ("a.nhdr", nrrd().replace("_0005", "_0055"), "0005 is missing"),
        ("a.nhdr", nrrd().replace("_0005", "_0004"), "twice"),
        ("a.scheme", "VERSION: 3\n1 0 0 1 1 1 1 1 1 1 1 1\n", "one pair of pulses"),
        ("a.bmtxt", "300 0 0 300 0 0\n" * 7, "b-tensors"),
        ("a.bmtxt", FILES["tortoise.bmtxt"] + "333 0 0 333 0 333\n", "volume 17 .* b-tensors"),
        ("a.nhdr", "NRRD0005\nDWMRI_b-value:=900\nDWMRI_B-matrix_0000:=1 0 0 1 0 0\n", "b-tensors"),
    ],
    ids=range(9),
)
def test_what_is_wrong_is_named(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(sc.FormatError, match=message):
        sc.read_gradients(name)


@warned.allow(warned.AXES_UNCONVERTED)
def test_a_nrrd_without_a_unit_vector_has_both_readings():
    Path("a.nrrd").write_bytes(nrrd(longest=0.5).encode() + b"\n\x00\xff\n" * 9000)
    with pytest.warns(sc.SchemeWarning, match="pass b_max=8000"):
        assert np.allclose(sc.read_gradients("a.nrrd").bvals, B / 4)
    assert np.allclose(sc.read_gradients("a.nrrd", b_max=8000).bvals, B)


@pytest.mark.parametrize("name", ["-my scan's.mif", "a.mih", "a.mif.gz"])
def test_mrtrix_images_are_read_as_by_mrinfo_and_cut_by_our_command(mrtrix, here, name, capsys):
    affine = np.eye(4)
    affine[:3, :3] = TURN * [2, -2, 3]
    truth.write_scan(here / "dwi", TABLE, affine)
    mrtrix("mrconvert", "dwi.nii.gz", f"./{name}", "-fslgrad", "dwi.bvec", "dwi.bval")
    theirs = np.loadtxt(mrtrix("mrinfo", f"./{name}", "-dwgrad").splitlines())
    assert np.allclose(sc.read_gradients(name).bvals, theirs[:, 3], atol=1e-5)
    assert np.allclose(sc.read_gradients(name).bvecs, U, atol=1e-5)
    assert np.allclose(sc.read_gradients(name, affine=affine).bvecs, U, atol=1e-5)
    assert main(["subsample", "dwi.nii.gz", f"--like={name}", "-o", "same"]) == 0

    capsys.readouterr()
    assert main(["subsample", "-n", "6", "-o", "small", "--json", "--", name]) == 0
    report = json.loads(capsys.readouterr().out)
    subprocess.run(report["command"], shell=True, check=True, capture_output=True)
    mrtrix("mrconvert", "small.mif", "check.nii")
    assert truth.volumes_in("check.nii") == report["indices"]
    cut = np.loadtxt(mrtrix("mrinfo", "small.mif", "-dwgrad").splitlines())
    assert np.allclose(cut, np.loadtxt("small.b"), atol=1e-5)


def test_a_nrrd_s_command_ends_in_a_take_with_the_nrrd_s_own_gradients(here, capsys):
    Path("a.nhdr").write_text(nrrd())
    assert main("take a.nhdr -i 5 2-3 -o x --json".split()) == 0
    convert, take = map(shlex.split, json.loads(capsys.readouterr().out)["command"].split("&&"))
    assert convert[convert.index("--outputVolume") + 1] == "x_all.nii.gz"
    affine = np.eye(4)
    affine[:3, :3] = TURN
    truth.write_scan(here / "x_all", truth.random_table([len(B) - 1], n_b0=1, seed=9), affine)
    assert main(take[1:]) == 0
    assert truth.volumes_in("x_cut.nii.gz") == [5, 2, 3]
    expected = sc.read_gradients("a.nhdr", affine=affine).bvecs[[5, 2, 3]]
    assert np.allclose(np.loadtxt("x_cut.bvec").T, expected, atol=1e-5)


def test_a_sidecar_s_dw_scheme_stands_in_for_a_bvec(mrtrix, here):
    truth.write_scan(here / "raw", TABLE, np.diag([-2.0, -2, 2, 1]))
    mrtrix("mrconvert", "raw.nii.gz", "a.mif", "-fslgrad", "raw.bvec", "raw.bval")
    mrtrix("mrconvert", "a.mif", "dwi.nii", "-json_export", "dwi.json")
    assert np.allclose(sc.read_gradients("dwi.nii").bvecs, U, atol=1e-5)
    assert main("take dwi.nii -i 4 3 2 1 -o x".split()) == 0
    assert np.allclose(np.loadtxt("x.bvec").T, U[[4, 3, 2, 1]], atol=1e-5)
