"""With `as_raw`, the output replaces the original dataset; without it, a derivative says so."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
from studies import B0S, COMMAND, TABLE, add, group, participant, result, study, validator_errors

from dipy_sc.cli import main
from dipy_sc.interfaces import init_study_wf

ENCODING = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
REVERSED = ENCODING | {"PhaseEncodingDirection": "j"}
FIELDMAP = Path("sub-01/fmap/sub-01_dir-PA_epi.json")
T1W = Path("sub-01/anat/sub-01_T1w.nii.gz")


def add_image(name, **metadata):
    path = Path("bids", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(
        nib.Nifti1Image(np.ones((3, 4, 5), "int16"), np.diag([2.0, 2, 2, 1])), f"{path}.nii.gz"
    )
    if metadata:
        Path(f"{path}.json").write_text(json.dumps(metadata))


@pytest.fixture
def dataset(here):
    """Each participant's fieldmap is tied to the scan in another way; sub-05 has no scan."""
    ties = {
        "01": ({}, {"IntendedFor": ["dwi/sub-01_dir-AP_dwi.nii.gz"]}),
        "02": ({}, {"IntendedFor": "bids::sub-02/dwi/sub-02_dir-AP_dwi.nii.gz"}),
        "03": ({"B0FieldSource": "f", "B0FieldIdentifier": "f"}, {"B0FieldIdentifier": "f"}),
    }
    for label, (in_scan, in_fieldmap) in ties.items():
        add(f"sub-{label}_dir-AP", **in_scan)
        add_image(f"sub-{label}/fmap/sub-{label}_dir-PA_epi", **REVERSED, **in_fieldmap)
    add("sub-04_dir-AP")
    add("sub-04_dir-PA", B0S, **REVERSED)
    for k in range(1, 6):
        add_image(f"sub-0{k}/anat/sub-0{k}_T1w")
    add_image("sub-01/dwi/sub-01_dir-AP_sbref", **ENCODING)
    Path("bids/dwi.json").write_text(json.dumps(ENCODING))
    Path("bids/README").write_text("The original's own words.\n" * 9)
    Path("bids/participants.tsv").write_text(
        "participant_id\n" + "".join(f"sub-0{k}\n" for k in range(1, 6))
    )
    Path("bids/sub-01/sub-01_scans.tsv").write_text(
        f"filename\ndwi/sub-01_dir-AP_dwi.nii.gz\nanat/{T1W.name}\n"
    )
    return truth.contents(here / "bids")


def plan_of(folder):
    command = [Path(sys.executable).with_name("qsiplan"), folder]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_it_is_valid_and_qsiprep_plans_the_same_correction(dataset, here, capsys):
    assert study("--as-raw") == 0
    assert capsys.readouterr().err == ""
    assert validator_errors() == []
    original = plan_of("bids")
    assert original.count("corrected by:") == 5
    assert "no-sdc" not in original
    assert plan_of("out") == original
    assert len(truth.volumes_in("out/sub-01/dwi/sub-01_dir-AP_dwi.nii.gz")) == 14
    assert Path("out/README").read_text().startswith("The original's")
    assert Path("out", T1W).read_bytes() == Path("bids", T1W).read_bytes()
    Path("out", T1W).write_text("saved over")
    assert not Path("out", FIELDMAP).samefile(Path("bids", FIELDMAP))
    assert truth.contents(here / "bids") == dataset


def test_a_job_array_and_the_workflow_give_the_same_dataset(dataset, here):
    words = "bids out participant -n 6 --effort 0.1 --as-raw --participant-label".split()
    jobs = [subprocess.Popen([*COMMAND, *words, labels]) for labels in ("01,02", "02,03,04,05")]
    assert [job.wait() for job in jobs] == [0, 0]
    assert group() == 0
    workflow = init_study_wf("bids", "other", 6, effort=0.1, as_raw=True)
    workflow.base_dir = here / "work"
    workflow.run()
    found, expected = (
        {
            path: data
            for path, data in truth.contents(here / name).items()
            if path.parts[0] != "logs"
        }
        for name in ("out", "other")
    )
    assert found == expected


def test_a_rerun_follows_the_original_and_keeps_the_user_s_edits(dataset, capsys):
    assert study("--as-raw") == 0
    scan = Path("out/sub-01/dwi/sub-01_dir-AP_dwi.nii.gz")
    written = scan.stat().st_mtime_ns
    Path("out", FIELDMAP).write_text("{}")
    Path("bids/README").write_text("Revised.")
    Path("bids", T1W).unlink()
    assert study("--as-raw") == 0
    assert capsys.readouterr().err == ""
    assert Path("out", FIELDMAP).read_text() == "{}"
    assert Path("out/README").read_text() == "Revised."
    assert not Path("out", T1W).exists()
    assert scan.stat().st_mtime_ns == written
    Path("bids", FIELDMAP).write_text(json.dumps(REVERSED))
    assert study("--as-raw") == 0
    assert f"{FIELDMAP}, were edited" in capsys.readouterr().err
    assert study("--as-raw --force") == 0
    assert json.loads(Path("out", FIELDMAP).read_text()) == REVERSED


def test_images_are_copied_without_hard_links_and_linked_once_fetched(dataset, here, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EXDEV, "another device")

    monkeypatch.setattr(os, "link", refuse)
    Path("bids", T1W).rename("content")
    Path("bids", T1W).symlink_to(here / "annex")
    assert participant("01", "--as-raw") == 0
    assert not Path("out", T1W).exists()
    Path("content").rename("annex")
    assert participant("01", "--as-raw") == 0
    assert not Path("out", T1W).is_symlink()
    assert Path("out", T1W).read_bytes() == Path("annex").read_bytes()
    assert not Path("out/sub-02").exists()


def test_one_session_brings_the_anatomy_of_the_others():
    for session in "ab":
        add(f"sub-01_ses-{session}")
        add_image(f"sub-01/ses-{session}/fmap/sub-01_ses-{session}_dir-PA_epi")
    add_image("sub-01/ses-a/anat/sub-01_ses-a_T1w")
    assert study("--as-raw --session-label b") == 0
    folders = sorted(path.as_posix() for path in Path("out/sub-01").glob("*/*"))
    assert folders == [f"out/sub-01/{name}" for name in ("ses-a/anat", "ses-b/dwi", "ses-b/fmap")]


def test_acquired_scans_are_never_replaced(dataset, here, capsys):
    shutil.copytree("bids", "out")
    Path("out/dataset_description.json").write_text('{"GeneratedBy": [{"Name": "heudiconv"}]}')
    before = truth.contents(here / "out")
    assert study("--as-raw --force") == 2
    assert truth.contents(here / "out") == before
    shutil.rmtree("out")
    assert participant("02", "--as-raw") == 0
    Path("out/sub-01").symlink_to(here / "bids/sub-01")
    assert study("--as-raw --force") == study("--force") == 2
    assert "is a link into the study" in capsys.readouterr().err
    assert truth.contents(here / "bids") == dataset


def test_a_folder_that_is_linked_to_the_input_is_left_alone(dataset, here):
    Path("bids", T1W).rename("annex")
    Path("bids", T1W).symlink_to(here / "annex")
    assert participant("01", "--as-raw") == 0
    shutil.rmtree(Path("out", T1W).parent)
    Path("out", T1W).parent.symlink_to(here / "bids" / T1W.parent)
    assert participant("01", "--as-raw") == 0
    assert Path("bids", T1W).is_symlink()


def test_a_removed_participant_is_named_and_the_description_follows(dataset, capsys):
    assert study("--as-raw") == 0
    shutil.rmtree("bids/sub-05")
    Path("bids/dataset_description.json").write_text('{"Name": "New", "License": "CC0"}')
    assert study("--as-raw --force") == 0
    assert "no longer has" in (warning := capsys.readouterr().err)
    assert "sub-05" in warning
    description = json.loads(Path("out/dataset_description.json").read_text())
    assert (description["Name"], description["License"]) == ("New", "CC0")


def test_a_derivative_names_what_it_leaves_behind_once(dataset, capsys):
    assert study() == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert all(word in warning for word in ("anat", "fmap", "sbref", "--as-raw"))
    assert study("--as-raw --force") == 2


@pytest.mark.parametrize("as_raw", [False, True])
def test_qsiprep_s_lists_are_subsampled(as_raw, capsys):
    stem = str(add("sub-01_space-ACPC_desc-preproc")).removesuffix(".nii.gz")
    numbers = np.arange(len(TABLE.bvals))
    for ending in (".b", ".b_table.txt"):
        np.savetxt(stem + ending, np.column_stack([TABLE.bvecs, numbers]))
    Path(f"{stem}.log").write_text("Finished.\n")
    confounds = Path("sub-01/dwi/sub-01_desc-confounds_timeseries.tsv")
    Path("bids", confounds).write_text("fd\tk\n" + "".join(f"n/a\t{k}\n" for k in numbers))
    add_image("sub-01/dwi/sub-01_space-ACPC_desc-brain_mask")
    assert study("--as-raw" * as_raw) == 0
    warnings = capsys.readouterr().err
    assert "dwi.log is left behind" in warnings
    assert ("*_mask" in warnings) != as_raw == any(Path("out").rglob("*_mask.nii.gz"))
    out = stem.replace("bids", "out", 1) if as_raw else str(result("sub-01_space-ACPC", ".b"))[:-2]
    kept = truth.volumes_in(f"{out}.nii.gz")
    for ending in (".b", ".b_table.txt"):
        assert np.loadtxt(out + ending)[:, 3].tolist() == kept
    table = Path("out", confounds) if as_raw else f"{out}_confounds.tsv"
    assert np.loadtxt(table, skiprows=1, usecols=1).tolist() == kept
    Path(f"{stem}.b").unlink()
    assert study("--as-raw" * as_raw) == 0
    assert not Path(f"{out}.b").exists()


def test_a_nested_derivative_links_relatively_and_a_correction_stays(capsys):
    add("sub-01")
    line = "study bids bids/derivatives/sc -n 6 --effort 0.1 --plugin Linear"
    assert main(line.split()) == 0
    Path("bids").rename("moved")
    path = Path("moved/derivatives/sc/dataset_description.json")
    assert json.loads(path.read_text())["DatasetLinks"] == {"raw": "../../"}
    for link in ("../..", "doi:10.18112/openneuro.ds000001.v1.0.0"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"DatasetLinks": {"raw": link}}))
        assert main(line.replace("bids", "moved").split()) == 0
        assert json.loads(path.read_text())["DatasetLinks"] == {"raw": link}
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "more", ["--nprocs 1 -w work", "--n_cpus 1 --skip_bids_validator --as-raw"]
)
def test_macos_files_are_ignored_and_other_bids_apps_flags_accepted(more, capsys):
    add("sub-01")
    for _ in range(2):
        Path("out").mkdir(exist_ok=True)
        for path in [*Path("bids").rglob("[!.]*"), *Path("out").rglob("[!.]*"), Path("out/x")]:
            path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
        assert study(more) == 0
    printed = capsys.readouterr()
    assert (printed.err, printed.out.count("1 of 1 scans done")) == ("", 2)


def test_links_are_made_only_on_request_and_a_rerun_replaces_them(dataset, capsys):
    assert study("--link") == 2
    assert study("--as-raw --link") == 0
    assert "changes the original too" in capsys.readouterr().err
    assert Path("out", T1W).samefile(Path("bids", T1W))
    assert study("--as-raw") == 0
    assert not Path("out", T1W).samefile(Path("bids", T1W))
    assert Path("out", T1W).read_bytes() == dataset[T1W]


def test_files_that_are_not_fetched_are_counted(dataset, capsys):
    Path("bids", T1W).unlink()
    Path("bids", T1W).symlink_to("../../.git/annex/objects/key")
    Path("bids/sub-02/anat/sub-02_T1w.nii.gz").write_text("/annex/objects/MD5E-s1--0.nii.gz\n")
    assert study("--as-raw") == 0
    assert "2 file(s) of the study" in capsys.readouterr().err


def test_the_description_follows_the_original_but_keeps_edits(dataset):
    def change(folder, **keys):
        path = Path(folder, "dataset_description.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | keys))

    change("bids", License="CC0", Authors=["A"])
    assert study("--as-raw") == 0
    change("bids", License="CC-BY-4.0", Name="Renamed")
    change("out", Authors=["A", "B"])
    assert study("--as-raw") == 0
    found = json.loads(Path("out/dataset_description.json").read_text())
    assert (found["License"], found["Name"], found["Authors"]) == (
        "CC-BY-4.0",
        "Renamed",
        ["A", "B"],
    )


def test_a_rerun_on_an_annexed_output_changes_nothing_and_says_so(dataset, here, capsys):
    assert study("--as-raw") == 0
    (here / "objects").mkdir()
    files = [path for path in (here / "out").rglob("*") if path.is_file()]
    for number, path in enumerate(files):  # as `git annex add` does
        path.symlink_to(path.rename(here / "objects" / str(number)))
    capsys.readouterr()
    assert study("--as-raw") == 0
    assert "nothing to do" in capsys.readouterr().out
    assert {path for path in (here / "out").rglob("*") if path.is_symlink()} == set(files)


def test_one_session_names_no_file_of_another_until_that_is_added():
    scans = [f"ses-{each}/dwi/sub-01_ses-{each}_dwi.nii.gz" for each in "ab"]
    for each in "ab":
        add(f"sub-01_ses-{each}", **ENCODING)
    fieldmap = "sub-01/ses-a/fmap/sub-01_ses-a_dir-PA_epi"
    add_image(fieldmap, **REVERSED, IntendedFor=scans)
    for count, label in enumerate("ab", 1):
        assert study(f"--as-raw --session-label {label}") == 0
        assert json.loads(Path(f"out/{fieldmap}.json").read_text())["IntendedFor"] == scans[:count]
        assert validator_errors() == []


@pytest.mark.parametrize("target", ["..", ".", "again"])
def test_a_loop_of_links_is_named_before_anything_is_written(dataset, capsys, target):
    Path("bids/sub-03/anat/again").symlink_to(target)
    assert study("--as-raw") == 2
    assert "anat/again leads back to itself" in capsys.readouterr().err
    assert not Path("out").exists()
