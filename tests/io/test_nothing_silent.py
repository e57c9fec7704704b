"""No reader skips a line or repairs a number without saying so, and remedies work."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from warned import AXES_UNCONVERTED, allow, expect

import dipy_sc as sc
from dipy_sc.cli import main

TABLE = truth.table_of(truth.random_directions(39))


@pytest.fixture
def run(here, capsys):
    truth.write_scan(here / "dwi", TABLE)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0-9\n10-19\n30\n31\n", [*range(20), 30, 31]),
        ("volumes\r\n3 - 5\r\n9\r\n", [3, 4, 5, 9]),
        ("[2, 7-8, 1]", [2, 7, 8, 1]),
        ("3.000000e+00\n1.200000e+01\n", [3, 12]),
        ("3,0;12,0", [3, 12]),
        ("3,5 7", [3, 5, 7]),
    ],
)
def test_index_files(run, text, expected):
    Path("i.txt").write_text(text)
    run("take dwi.nii.gz -i i.txt -o o")
    assert truth.volumes_in("o.nii.gz") == expected


@pytest.mark.parametrize("first", ["0:3", "1O", "O1", "2.5", "-1", "nan", "volumes of run 2"])
@pytest.mark.parametrize("row", ["", "--row 0"])
def test_a_first_line_that_could_hold_an_index_is_never_a_header(run, first, row):
    Path("i.txt").write_text(f"{first}\n5\n6\n")
    assert "line 1" in run(f"take dwi.nii.gz -i i.txt {row} -o o", 2)


@pytest.mark.parametrize(
    "first", ["O.6 O.8 O.0", "0.6-0.8-0.0", "1.0D0 0.0D0 0.0D0", "inf inf inf"]
)
def test_a_damaged_first_direction_is_never_a_title(first):
    Path("u.txt").write_text(f"{first}\n" + "1 0 0\n0 1 0\n0 0 1\n" * 2)
    with pytest.raises(sc.FormatError, match="line 1"):
        sc.read_gradients("u.txt", bvals=1000)


def test_a_title_that_resembles_a_volume_is_named():
    Path("u.txt").write_text("0.6 oops oops\n" + "1 0 0\n0 1 0\n0 0 1\n" * 2)
    with expect("line 1.* is taken for a title"):
        sc.read_gradients("u.txt", bvals=1000)


@pytest.mark.parametrize("name", ["siemens", "ge", "directions", "mrtrix", "dsistudio"])
@allow(AXES_UNCONVERTED)
def test_a_component_that_is_not_a_number_is_an_error(name):
    gtab = truth.table_of(np.vstack([[0.6, 0.8, 0], truth.random_directions(7)]))
    (path,) = sc.write_gradients(gtab, "t", format=name)
    path.write_text(path.read_text().replace("0.600000", "0.6").replace("0.6", "nan", 1))
    with pytest.raises(sc.FormatError, match=r"line \d+: a value is not a number|partly NaN"):
        sc.read_gradients(path, b_max=1000, allow_trace=True)


def test_the_nominal_b_of_a_nrrd_is_that_of_its_longest_vector():
    rows = ["0 0 0", "1 0 1", "-1 0 1", "0 1 1", "0 1 -1", "1 1 0", "-1 1 0"]
    keys = "".join(f"DWMRI_gradient_{k:04}:={row}\n" for k, row in enumerate(rows))
    Path("t.nhdr").write_text(f"NRRD0005\nDWMRI_b-value:=800\n{keys}")
    with expect("b = 1600, pass b_max=800"):
        assert sc.read_gradients("t.nhdr").bvals.tolist() == [0] + [800] * 6
    with expect("raises their b"):
        assert sc.read_gradients("t.nhdr", b_max=800).bvals.max() == 1600


def test_take_needs_no_directions_and_other_jobs_advise_no_useless_flag(run):
    traces = gradient_table(np.zeros(4), bvecs=np.zeros((4, 3)))
    traces.bvals[:] = 0, 150, 900, 1500
    truth.write_scan(Path("trace"), traces)
    assert run("take trace.nii.gz -i 0-2 -o o") == ""
    assert (truth.volumes_in("o.nii.gz"), list(np.loadtxt("o.bval"))) == ([0, 1, 2], [0, 150, 900])
    assert "volume 2 (from 0)" in run("take trace.nii.gz -i 0 2 --drop-trace -o dropped")
    message = run("assess trace.bvec", 2)
    assert "no volume has a direction" in message
    assert "--drop-trace" not in message


@pytest.mark.parametrize("options", [{}, {"lengths": "ignore"}, {"b_max": 1000}])
def test_wrapped_rows_are_never_read_as_vectors(run, options):
    np.savetxt("dwi.bvec", TABLE.bvecs.T.reshape(-1, 3))
    with pytest.raises(sc.FormatError, match="wrapped"):
        sc.read_gradients("dwi.bvec", **options)


def test_shuffled_components_get_no_remedy(run):
    np.savetxt("dwi.bvec", np.random.default_rng(0).permuted(TABLE.bvecs[1:].T, axis=1))
    np.savetxt("dwi.bval", TABLE.bvals[1:])
    assert "pass" not in run("assess dwi.bvec", 2)


@pytest.mark.parametrize(
    "text",
    [
        "DIRECTIONS\n1\n1000\n\n3\n" + "1 0 0\n0 1 0\n0 0 1\n" * 2,
        "1 0 0 0 1 0 0 0 1 0.6 0.8 0",
        "##TITLE=Parameter List\n##$PVM_DwDir=( 2, 3 )\n1 0 0 0\n1 0\n",
    ],
)
def test_an_unknown_layout_names_the_known_formats(text):
    Path("t.txt").write_text(text)
    with pytest.raises(sc.FormatError, match=r"not recognised.*fsl, mrtrix"):
        sc.read_gradients("t.txt")


def test_every_command_reads_what_a_bids_scan_inherits(run):
    image = truth.write_scan(Path("bids/sub-01/dwi/sub-01_dwi"), TABLE)
    for suffix in ("bval", "bvec"):
        image.with_name(f"sub-01_dwi.{suffix}").rename(f"bids/dwi.{suffix}")
    Path("bids/dwi.json").write_text('{"EchoTime": 0.08, "PhaseEncodingDirection": "j"}')
    image.with_name("sub-01_dwi.json").write_text('{"EchoTime": 0.09}')
    assert np.allclose(sc.read_gradients(image).bvecs, TABLE.bvecs)
    run(f"take {image} -i 0 5 -o o")
    assert np.allclose(np.loadtxt("o.bvec").T, TABLE.bvecs[[0, 5]])
    assert json.loads(Path("o.json").read_text()) == {
        "EchoTime": 0.09,
        "PhaseEncodingDirection": "j",
    }
    assert "is an input" in run(f"convert {image} -o bids/dwi --force", 2)


@pytest.mark.parametrize(
    "value", ["9" * 400, "[" * 600 + "]" * 600, '{"a":' * 600 + "1" + "}" * 600]
)
@pytest.mark.parametrize("key", ["EchoTime", "pe_scheme", "Other"])
def test_an_absurd_sidecar_gets_one_line(run, key, value):
    Path("dwi.json").write_text(f'{{"{key}": {value}}}')
    for line in ("take dwi.nii.gz -i 0 1 -o o", "join dwi.nii.gz dwi.nii.gz -o o"):
        assert len(run(line, 2).splitlines()) == 1


@pytest.mark.parametrize("text", ['{"EchoTime": [0.06, 0.09]}', '{"EchoTime": 0.06,}'])
def test_metadata_that_cannot_be_used_are_named(run, text):
    Path("dwi.json").write_text(text)
    assert "it is not used" in run("assess dwi.nii.gz")


def test_a_header_with_too_many_rows_names_the_limit(run):
    Path("t.mih").write_text("mrtrix image\n" + "dw_scheme: 1,0,0,1000\n" * 20_001 + "END\n")
    assert "20,000" in run("assess t.mih", 2)


def test_an_empty_list_excludes_nothing(run):
    for words in ("--exclude -o o", "-o o --force --exclude"):
        run(f"take dwi.nii.gz {words}")
        assert truth.volumes_in("o.nii.gz") == list(range(40))


def test_a_flat_mask_is_told_the_shape_that_it_needs(run):
    nib.save(nib.Nifti1Image(np.ones((3, 4), "uint8"), np.eye(4)), "mask.nii")
    assert "must be 3D" in run("evaluate dwi.nii.gz --model dti --mask mask.nii", 2)


def test_a_skipped_line_of_an_index_file_is_named(run):
    Path("i.txt").write_text("O\n1\n2\n")
    assert "line 1: 'O' is taken for a title" in run("take dwi.bvec -i i.txt -o o")


def test_a_descending_range_in_the_first_line_is_not_called_a_title(run):
    Path("i.txt").write_text("9-3\n12\n")
    assert "write 3-9" in (message := run("take dwi.bvec -i i.txt -o o", 2))
    assert "title" not in message
