"""What real datasets hold, and whether the derivative is valid."""

import hashlib
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation
from studies import (
    B0S,
    TABLE,
    add,
    group,
    kept,
    participant,
    result,
    rows,
    sidecar,
    statuses,
    study,
    validator_errors,
)

from dipy_sc.cli import main


@pytest.mark.parametrize("more", ["", "--same-indices", "--b0s 1 --exclude 7"])
def test_runs_of_b0s_are_carried_through_even_where_they_are_the_most(more, capsys):
    add("sub-01_dir-AP")
    images = [add(f"sub-0{k}_dir-PA", B0S) for k in (1, 2)]
    images.append(add("sub-03_dir-PA", gradient_table([5], bvecs=[[1, 0, 0]]), suffix=".nii"))
    nib.save(nib.Nifti1Image(np.ones((3, 4, 5), np.int16), np.eye(4)), images[-1])
    assert study(more) == 0
    assert "warning" not in capsys.readouterr().err.replace("warning: sub-01/dwi/sub-01_dir-AP", "")
    assert [row["action"] for row in rows()] == ["cut", "copied", "copied", "copied"]
    for image in images:
        name, _, ending = image.name.partition("_dwi")
        assert result(name, ending).read_bytes() == image.read_bytes()
        assert (
            result(name, ".bvec").read_bytes() == image.with_name(f"{name}_dwi.bvec").read_bytes()
        )


def test_a_reverse_run_with_a_few_directions_is_carried_through_with_a_warning(capsys):
    add("sub-01_dir-AP")
    add("sub-01_dir-PA", truth.random_table([3], n_b0=3))
    assert study() == 0
    assert kept("sub-01_dir-PA") == list(range(6))
    assert "only 3 direction" in capsys.readouterr().err


def test_neither_damage_nor_another_unit_passes_for_a_run_of_b0s():
    image = add("sub-01", B0S)
    image.write_bytes(image.read_bytes()[:-6])
    np.savetxt(add("sub-02").with_name("sub-02_dwi.bval"), TABLE.bvals[None] / 1000)
    assert study() == 1
    assert statuses() == ["failed", "failed"]
    assert "ms/um2" in rows()[1]["message"]


def test_the_parts_and_echoes_of_a_run_get_one_choice():
    rng = np.random.default_rng(0)
    names = [f"sub-01_echo-{k}_part-{part}" for k in (1, 2) for part in ("mag", "phase")]
    tables = []
    for name in names:  # as when each was corrected for motion on its own
        jittered = Rotation.from_rotvec(rng.normal(size=(30, 3)) * 0.015).apply(TABLE.bvecs)
        tables.append(gradient_table(TABLE.bvals, bvecs=jittered))
        add(name, tables[-1])
        add(f"sub-0{len(tables) + 1}", tables[-1])
    add("sub-01_echo-3_part-mag", truth.random_table([14, 14], n_b0=2, seed=5))
    assert study() == 1
    assert len({tuple(kept(f"sub-0{k}")) for k in range(2, 6)}) > 1
    for name, table in zip(names, tables, strict=True):
        assert kept(name) == kept("sub-02")
        assert np.array_equal(np.loadtxt(result(name, ".bvec")).T, table.bvecs[kept(name)])
    (failed,) = (row for row in rows() if row["status"] == "failed")
    assert "same run" in failed["message"]


def test_scans_that_differ_only_in_desc_are_both_kept():
    add("sub-01_desc-preproc", suffix=".nii")
    assert study() == 0
    first = kept("sub-01", ending=".nii")
    add("sub-01", truth.random_table([9, 9]))
    add("sub-01_desc-denoised", truth.random_table([8, 8], n_b0=3))
    assert study() == 0
    assert kept("sub-01", ending=".nii", desc="preprocSubsampled") == first
    assert (len(kept("sub-01")), len(kept("sub-01", desc="denoisedSubsampled"))) == (13, 15)
    assert len(list(Path("out/sub-01/dwi").iterdir())) == 15
    assert validator_errors() == []


def resolved(link):
    _, dataset, path = link.split(":", 2)
    places = json.loads(Path("out/dataset_description.json").read_text())["DatasetLinks"]
    return Path(places[dataset].removeprefix("file://") if dataset else "out", path)


def test_the_derivative_is_valid_and_its_links_resolve(capsys):
    for session in "ab":
        add(f"sub-01_ses-{session}_dir-AP", PhaseEncodingDirection="j-", TotalReadoutTime=0.05)
    broken = add("sub-01_ses-a_acq-broken")
    whole = broken.read_bytes()
    broken.write_bytes(whole[:-9])
    Path("bids/sub-01/ses-a/func").mkdir()
    Path("bids/sub-01/ses-a/func/sub-01_ses-a_task-x_bold.nii").touch()
    intended = [
        "bids::sub-01/ses-a/dwi/sub-01_ses-a_dir-AP_dwi.nii.gz",
        "ses-b/dwi/sub-01_ses-b_dir-AP_dwi.nii",  # the older form, and compressed since
        "bids::sub-01/ses-a/dwi/sub-01_ses-a_acq-broken_dwi.nii.gz",
        "ses-a/func/sub-01_ses-a_task-x_bold.nii",
        "ses-a/dwi/never_dwi.nii",
    ]
    add("sub-01_ses-a_dir-PA", B0S, IntendedFor=intended)
    add("sub-02_part-mag", SkullStripped=True)
    add("sub-02_part-phase", Units="rad")

    assert participant("01", "--session-label a") == 1
    assert "never_dwi.nii" in capsys.readouterr().err
    links = sidecar("sub-01_ses-a_dir-PA")["IntendedFor"]
    assert [link.split(":")[1] for link in links] == ["", "raw", "raw", "raw"]
    assert all(resolved(link).is_file() for link in links)
    broken.write_bytes(whole)
    assert study() == 0
    metadata = sidecar("sub-01_ses-a_dir-PA")
    assert [link.split(":")[1] for link in metadata["IntendedFor"]] == ["", "", "", "raw"]
    assert all(resolved(link).is_file() for link in metadata["IntendedFor"] + metadata["Sources"])
    assert sidecar("sub-02_part-mag")["SkullStripped"] is True
    assert validator_errors() == []

    result("sub-01_ses-b_dir-AP").unlink()
    assert validator_errors()  # so it does follow the links
    Path("out").rename("first")
    assert main("study first out -n 5 --plugin Linear".split()) == 0
    assert all(
        resolved(link).is_file() for link in sidecar("sub-01_ses-a_dir-PA")["IntendedFor"][2:]
    )


def test_a_derivative_from_version_0_1_becomes_valid_as_it_is():
    stored = Path(__file__).parents[1] / "release/stored_0.1"
    shutil.copytree(stored / "bids", "bids")
    shutil.copytree(stored / "derivative", "out")
    (before,) = rows()
    assert validator_errors()
    assert group() == 0
    assert before.items() <= rows()[0].items()
    assert truth.contents(Path("out/sub-01")) == truth.contents(stored / "derivative/sub-01")
    assert validator_errors() == []


def annex(*folders):
    """As git-annex does: each file becomes a link to a read-only object named by its content."""
    Path("objects").mkdir(exist_ok=True)
    for path in [p for folder in folders for p in Path(folder).rglob("*") if p.is_file()]:
        if not path.is_symlink():
            key = Path("objects", hashlib.sha256(path.read_bytes()).hexdigest()).absolute()
            path.replace(key)
            key.chmod(0o444)
            path.symlink_to(key)


def test_links_into_an_annex_are_replaced_and_their_targets_left_alone():
    add("sub-01_dir-AP")
    add("sub-01_dir-PA", B0S)
    assert study() == 0
    annex("bids", "out")
    objects = truth.contents(Path("objects"))
    assert study() == 0
    assert all(path.is_symlink() for path in Path("out/sub-01/dwi").iterdir())
    assert study("-n 7 --force") == 0
    assert len(kept("sub-01_dir-AP")) == 16
    assert truth.contents(Path("objects")) == objects


def test_a_result_outlives_the_dropping_of_its_scan(capsys):
    image = add("sub-01")
    assert study() == 0
    chosen = kept("sub-01")
    for dropped in (image, add("sub-02")):
        dropped.unlink()
        dropped.symlink_to("nowhere")
    assert study() == 1
    assert statuses() == ["ok", "failed"]
    assert "datalad get" in capsys.readouterr().err
    assert kept("sub-01") == chosen


def test_what_the_user_has_added_stays():
    add("sub-01")
    Path("out/logs").mkdir(parents=True)
    Path("out/logs/slurm-1.out").touch()
    assert study() == 0
    description = json.loads(Path("out/dataset_description.json").read_text()) | {"License": "CC0"}
    Path("out/dataset_description.json").write_text(json.dumps(description))
    Path("out/.bidsignore").write_text("notes/\n")
    add("sub-02")
    assert study() == 0
    assert json.loads(Path("out/dataset_description.json").read_text()) == description
    assert Path("out/.bidsignore").read_text().startswith("notes/\n")
