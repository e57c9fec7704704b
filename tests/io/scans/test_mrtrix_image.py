"""MRtrix images are subsampled as `mrconvert -coord` does it."""

import gzip
import json
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
import warned

import dipy_sc as sc
from dipy_sc.cli import main
from dipy_sc.interfaces import SubsampleDWI
from dipy_sc.io._scans import volume_data

TABLE = truth.random_table([8, 8], n_b0=2)
TIMES = [0.05 + k / 1000 for k in range(18)]


@pytest.fixture
def convert(mrtrix, here):
    """Return a function that writes an oblique scan with two phase encodings as an MRtrix image."""
    affine = np.array([[0, -2, 0.4, 5], [2.5, 0, 0, -7], [0, 0.25, 3.2, 1], [0, 0, 0, 1]])
    values = np.random.default_rng(0).uniform(0, 200, (3, 4, 5, 18)).astype("float32")
    truth.write_scan(here / "raw", TABLE)
    nib.save(nib.Nifti1Image(values, affine), "raw.nii.gz")
    np.savetxt("pe.txt", [[0, 1 if k < 12 else -1, 0, 0.05] for k in range(18)], "%g")
    tables = "-fslgrad raw.bvec raw.bval -import_pe_table pe.txt".split()
    return lambda name, *more: mrtrix("mrconvert", "raw.nii.gz", name, *tables, *more)


def voxel_bytes(name):
    content = (gzip.open if name.endswith(".gz") else open)(name, "rb").read()
    file, offset = re.search(rb"\nfile: (.*?)(?: (\d+))?\n", content).groups()
    return content[int(offset) :] if file == b"." else Path(file.decode()).read_bytes()


def assert_same(mrtrix, ours, theirs):
    queries = "-size -spacing -datatype -transform -multiplier -offset -petable -dwgrad"
    found, expected = (mrtrix("mrinfo", name, *queries.split()) for name in (ours, theirs))
    for own, other in zip(found.split(), expected.split(), strict=True):
        assert own == other or float(own) == pytest.approx(float(other), rel=1e-5, abs=1e-5)
    assert voxel_bytes(ours) == voxel_bytes(theirs)[: len(voxel_bytes(ours))]


@pytest.mark.parametrize(
    ("suffix", "strides", "options"),
    [
        (".mif", "1,2,3,4", "-datatype float32be"),
        (".mif", "2,3,4,1", "-datatype int16le -scaling 3,0.5"),
        (".mif.gz", "-3,1,4,-2", "-datatype uint16be"),
        (".mif.gz", "2,-1,3,-4", "-datatype cfloat32le"),
        (".mih", "1,-2,4,3", "-datatype uint8"),
    ],
)
def test_volumes_and_tables_equal_mrconvert_s(mrtrix, convert, suffix, strides, options):
    convert(f"dwi{suffix}", "-strides", strides, *options.split())
    for name, volumes in (("a", "0,3,4,17"), ("b", "16,2,2,9"), ("c", "12,14"), ("d", "5")):
        ours, theirs = f"{name}{suffix}", f"{name}_mrtrix{suffix}"
        assert main(["take", f"dwi{suffix}", "-i", volumes, "-o", name]) == 0
        mrtrix("mrconvert", f"dwi{suffix}", "-coord", 3, volumes, theirs, "-strides", strides,
               *options.split())  # fmt: skip
        assert_same(mrtrix, ours, theirs)
    assert mrtrix("mrinfo", f"c{suffix}", "-property", "PhaseEncodingDirection").strip()
    mrtrix("mrinfo", f"b{suffix}", "-export_grad_fsl", "m.bvec", "m.bval")
    assert np.allclose(np.loadtxt("b.bvec"), np.loadtxt("m.bvec"), atol=1e-5)


def test_a_single_slice_has_the_bvec_that_mrtrix_exports(mrtrix, convert):
    convert("a.mif", "-coord", 2, 0)
    header = re.sub(rb"layout: .*", b"layout: +2,+1,-0,+3", Path("a.mif").read_bytes(), count=1)
    Path("a.mif").write_bytes(header)
    mrtrix("mrinfo", "a.mif", "-export_grad_fsl", "m.bvec", "m.bval")
    assert np.allclose(sc.read_gradients("a.mif").bvecs, np.loadtxt("m.bvec").T, atol=1e-5)


def test_long_rows_and_many_outputs_give_the_same_volumes(mrtrix, convert, monkeypatch):
    convert("dwi.mif.gz", "-strides", "1,2,4,3")
    monkeypatch.setattr(volume_data, "_CHUNK", 100)
    monkeypatch.setattr(volume_data, "_LARGEST_ROW", 100)
    monkeypatch.setattr(volume_data, "_MAX_OPEN", 2)
    assert main("split dwi.mif.gz --parts 3 -o x.mif".split()) == 0
    for part in ("x_part1", "x_part3"):
        volumes = ",".join(Path(f"{part}_indices.txt").read_text().split())
        mrtrix("mrconvert", "dwi.mif.gz", "-coord", 3, volumes, "m.mif", "-force")
        assert_same(mrtrix, f"{part}.mif", "m.mif")


def test_gradients_beside_an_image_and_echo_times_in_its_header(mrtrix, convert):
    convert("dwi.mif", "-set_property", "EchoTime", ",".join(map(str, TIMES)))
    mrtrix("mrconvert", "dwi.mif", "bare.mif", "-clear_property", "dw_scheme")
    assert main("take bare.mif --bvec raw.bvec -i 7 3 -o x".split()) == 0
    assert np.allclose(np.loadtxt("x.bvec").T, TABLE.bvecs[[7, 3]])
    assert mrtrix("mrinfo", "x.mif", "-property", "EchoTime").strip() == f"{TIMES[7]},{TIMES[3]}"


@pytest.mark.parametrize("matrix", [np.diag([1, -1, 1]), [[1, 0.05, 0], [-0.05, 1, 0], [0, 0, 1]]])
def test_corrected_gradients_replace_those_of_the_header(mrtrix, convert, matrix):
    convert("dwi.mif")
    vectors = TABLE.bvecs @ matrix
    np.savetxt("new.bvec", (vectors / np.linalg.norm(vectors, axis=1).clip(0.1)[:, None]).T)
    assert main("take dwi.mif --bvec new.bvec --bval raw.bval -i 9 4 7 -o x".split()) == 0
    mrtrix(
        "mrconvert", "dwi.mif", "-fslgrad", "new.bvec", "raw.bval", "-coord", 3, "9,4,7", "m.mif"
    )
    assert_same(mrtrix, "x.mif", "m.mif")


def test_a_header_that_contradicts_the_given_table_is_refused(convert, here, capsys):
    convert("dwi.mif")
    truth.write_scan(here / "other", truth.random_table([8, 8], n_b0=2, seed=5))
    assert main("take dwi.mif --bvec other.bvec -i 7 3 -o x".split()) == 2
    assert "dw_scheme is not the scan's gradient table" in capsys.readouterr().err


@pytest.mark.parametrize("strides", ["1,2,3,4", "2,3,4,1"])
@pytest.mark.parametrize(("name", "data"), [("a.mif",) * 2, ("a.mif.gz",) * 2, ("a.mih", "a.dat")])
def test_a_truncated_image_is_refused_and_nothing_is_written(
    convert, here, name, data, strides, capsys
):
    convert(name, "-strides", strides)
    Path(data).write_bytes(Path(data).read_bytes()[:-40])
    before = truth.contents(here)
    assert main(["take", name, "-i", "0-3", "-o", "x"]) == 2
    assert "is damaged" in capsys.readouterr().err
    assert truth.contents(here) == before


def test_a_header_alone_is_assessed_and_its_data_file_is_never_overwritten(convert, capsys):
    convert("a.mih")
    Path("a.mih").rename("b.mih")
    assert main("take b.mih -i 0-3 -o a --force".split()) == 2
    assert "a.dat is an input" in capsys.readouterr().err
    Path("a.dat").unlink()
    assert main("assess b.mih --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["n_b0"] == 2


def test_images_are_not_converted_between_formats(convert, capsys):
    convert("a.mif")
    assert main("take a.mif -i 0-3 -o x.nii.gz".split()) == 0
    assert "the result is x.mif" in capsys.readouterr().err
    with pytest.raises(sc.FormatError, match=r"not as y\.nii"):
        sc.take_volumes("a.mif", "y.nii", [1])


@warned.allow("phase encoding")
@pytest.mark.parametrize("name", ["a.mif", "a.mih"])
def test_the_node_returns_an_image_that_mrtrix_reads(mrtrix, convert, here, name):
    convert(name)
    outputs = SubsampleDWI(in_file=here / name, n_dirs=6).run().outputs
    mrtrix("mrconvert", name, "-coord", 3, ",".join(map(str, outputs.indices)), "m.mif")
    assert_same(mrtrix, outputs.out_file, "m.mif")


@pytest.mark.parametrize("layout", ["+0,+1,+2,+3", "+1,+2,+3,+0", "+0,+1,+3,+2"])
def test_memory_does_not_grow_with_the_image(layout):
    header = f"mrtrix image\ndim: 500,500,2,200\nvox: 1,1,1,1\nlayout: {layout}\n"
    with Path("big.mif").open("wb") as file:  # a sparse file of 400 MB
        file.write(f"{header}datatype: Float32LE\nfile: . 256\nEND\n".encode())
        file.truncate(256 + 400_000_000)
    script = (
        "import dipy_sc, re; dipy_sc.take_volumes('big.mif', 'x.mif', [9, 2, 150]); "
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    if sys.platform != "linux":
        pytest.skip("the peak memory is read from /proc")
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 150_000
