"""The levels and labels of a BIDS App, jobs side by side, and the report on the group."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation
from studies import (
    B0S,
    COMMAND,
    TABLE,
    add,
    group,
    kept,
    participant,
    result,
    rows,
    statuses,
    study,
)

from dipy_sc.cli import main


def moved(seed):
    """The protocol under a tilted slab, and corrected for motion."""
    rng = np.random.default_rng(seed)
    turns = Rotation.from_rotvec(rng.normal(size=(30, 3)) * 0.012 + rng.normal(size=3) * 0.1)
    return gradient_table(TABLE.bvals, bvecs=turns.apply(TABLE.bvecs))


def done():
    return sorted(path.name.partition("_desc")[0] for path in Path("out").rglob("*.nii.gz"))


def test_labels_pick_scans_and_group_tells_what_is_missing(capsys):
    for name in ("01_ses-a", "01_ses-b", "010_ses-a", "02_ses-b", "03"):
        add(f"sub-{name}")
    Path("bids/sub-04/anat").mkdir(parents=True)
    assert study("--participant_label sub-01 03 --session_label ses-a", "participant") == 0
    assert done() == ["sub-01_ses-a"]
    assert sorted(path.name for path in Path().iterdir()) == ["bids", "out"]
    assert not Path("out/quality.tsv").exists()
    assert participant("04") == 0
    assert "no diffusion scan" in capsys.readouterr().err
    assert participant("02,03") == 0
    assert group() == 1
    assert statuses() == ["ok", "missing", "missing", "ok", "ok"]
    assert "--participant-label 010" in capsys.readouterr().err
    assert study("--participant-label 010") == 0
    assert statuses() == ["ok"] * 4


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("participant -n 6 --participant-label 1", "takes 01"),
        ("participant -n 6 --session-label a", "leave out --session-label"),
        ("participant -n 6 --n-procs 0", "--n-procs"),
        ("participant", "--n-dirs"),
        ("session -n 6", "participant"),
        ("group", "participant level first"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(line, words, capsys):
    add("sub-01")
    assert main(f"study bids out {line}".split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert not Path("out").exists()


def test_jobs_side_by_side_make_what_one_job_makes():
    for k in range(1, 6):
        add(f"sub-0{k}_dir-AP", moved(k))
        add(f"sub-0{k}_dir-PA", B0S, IntendedFor=f"dwi/sub-0{k}_dir-AP_dwi.nii.gz")
    assert study("--same-indices") == 0
    Path("out").rename("alone")
    line = "bids out participant -n 6 --effort 0.1 --same-indices --force --participant-label"
    labels = ["01", "02", "03", "04", "05", "01"]  # one twice, as when a job is requeued
    jobs = [subprocess.Popen([*COMMAND, *line.split(), label]) for label in labels]
    assert [job.wait(timeout=300) for job in jobs] == [0] * 6
    assert group() == 0
    assert truth.contents(Path("out")) == truth.contents(Path("alone"))
    assert len({tuple(kept(f"sub-0{k}_dir-AP")) for k in range(1, 6)}) == 1


def test_the_one_choice_outlasts_its_scan_and_yields_only_to_force():
    first = add("sub-05", moved(5))
    assert participant("05", "--same-indices") == 0
    chosen = kept("sub-05")
    first.unlink()
    for k in (1, 2, 3):
        add(f"sub-0{k}", moved(k))
        assert participant(f"0{k}", "--same-indices --force") == 0
        assert kept(f"sub-0{k}") == chosen
    for k in range(11, 15):
        add(f"sub-{k}", truth.random_table([12, 12]))
    assert study("--same-indices") == 1
    assert statuses() == ["ok"] * 3 + ["failed"] * 4
    assert study("--same-indices --force") == 1
    assert statuses() == ["failed"] * 3 + ["ok"] * 4


def test_results_made_otherwise_are_neither_lost_nor_passed_off(capsys):
    add("sub-01")
    add("sub-02")
    image = add("sub-03")
    assert study() == 0
    assert participant("01", "-n 7") == 2
    assert "had --n-dirs set to [6]" in capsys.readouterr().err
    assert participant("01 03", "-n 7 --force") == 0
    np.savetxt(image.with_name("sub-03_dwi.bvec"), -TABLE.bvecs.T)
    assert group() == 1
    assert statuses() == ["ok", "outdated", "outdated"]
    assert (len(kept("sub-01")), len(kept("sub-02"))) == (16, 14)
    assert participant("02 03", "-n 7") == group() == 0
    result("sub-01").unlink()
    assert group() == 1


def test_the_group_report_names_the_scans_that_differ_and_no_others():
    for k in range(1, 9):
        add(f"sub-0{k}_acq-a", moved(k))
        add(f"sub-0{k}_acq-b", truth.random_table([9, 9]))
        add(f"sub-0{k}_dir-PA", B0S)
    swapped, bunched = TABLE.bvecs.copy(), TABLE.bvecs * [0.25, 0.25, 1]
    pair = np.flatnonzero(TABLE.bvals == 1000)[:2]
    swapped[pair] = swapped[pair[::-1]]
    bunched[TABLE.bvals > 0] = truth.unit(bunched[TABLE.bvals > 0])
    odd = {
        "sub-00_acq-a": (TABLE.bvals, TABLE.bvecs * [1, -1, 1], "mirrored"),
        "sub-11_acq-a": (TABLE.bvals[:-4], TABLE.bvecs[:-4], "where most have"),
        "sub-12_acq-a": (TABLE.bvals * 1.2, TABLE.bvecs, "b=1200"),
        "sub-13_acq-a": (TABLE.bvals, swapped, "another direction"),
        "sub-<b>$x^$_acq-a": (TABLE.bvals, bunched, "noise"),
        "sub-15_dir-PA": ([0], [[0, 0, 0]], "1 b0, where most have 3 b0"),
    }
    for name, (bvals, bvecs, _) in odd.items():
        add(name, gradient_table(bvals, bvecs=np.array(bvecs)))
    assert study() == 0
    found = {Path(row["scan"]).name.partition("_dwi")[0]: row["differences"] for row in rows()}
    assert {name for name, text in found.items() if text != "n/a"} == set(odd)
    assert all(words in found[name] for name, (*_, words) in odd.items())
    page = Path("out/quality.html").read_text()
    assert "6 differ from the rest" in page
    assert "sub-&lt;b&gt;" in page
    assert "<b>" not in page
    assert len(re.findall(r'src="data:image/png', page)) == page.count("src=") == 2


def test_each_acquisition_gets_its_one_choice_even_if_it_comes_later():
    other = truth.random_table([15, 15], seed=5)
    for k in (1, 2, 3):
        add(f"sub-0{k}_acq-a", moved(k))
    assert study("--same-indices") == 0
    before = result("sub-01_acq-a").stat().st_mtime_ns
    add("sub-01_acq-b", other)
    add("sub-02_acq-b", other)
    add("sub-03_acq-b", truth.random_table([15, 15], seed=9))
    assert study("--same-indices") == 1
    assert statuses() == ["ok"] * 5 + ["failed"]
    assert kept("sub-01_acq-b") == kept("sub-02_acq-b")
    assert other.bvals[kept("sub-01_acq-b")].tolist().count(2000) == 6
    assert result("sub-01_acq-a").stat().st_mtime_ns == before


def test_short_runs_do_not_decide_the_choice():
    for k in (1, 2, 3):
        add(f"sub-0{k}_dir-PA", truth.random_table([6]))
        add(f"sub-0{k}_acq-short", truth.random_table([8]))
    add("sub-01_dir-AP")
    assert study("--same-indices -n 10") == 1
    assert [row["action"] for row in rows()[:3]] == ["n/a", "cut", "copied"]


def test_odd_tables_stand_out_even_among_many_odd_ones():
    for k in range(4):
        add(f"sub-0{k}", moved(k))
        add(f"sub-1{k}", truth.random_table([14, 14], n_b0=2, seed=10 + max(k, 1)))
    assert study() == 0
    assert ["usual table" in row["differences"] for row in rows()] == [False] * 4 + [True] * 4


def test_results_of_a_scan_that_is_gone_stay_and_are_named(capsys):
    add("sub-01")
    gone = add("sub-02")
    assert study() == 0
    gone.unlink()
    assert study() == 0
    assert "sub-02_desc-subsampled" in capsys.readouterr().err
    assert done() == ["sub-01", "sub-02"]


def test_another_study_s_derivative_is_refused_but_a_moved_study_goes_on(capsys):
    add("sub-01")
    assert study() == 0
    shutil.copytree("bids", "copy")
    line = "study copy out -n 6 --effort 0.1 --plugin Linear".split()
    Path("copy/dataset_description.json").write_text('{"Name": "Another"}')
    assert main(line) == 2
    assert "another study" in capsys.readouterr().err
    shutil.copy("bids/dataset_description.json", "copy")
    assert main(line) == 0
    assert "links now lead to" in capsys.readouterr().err


def test_force_spares_a_raw_dataset_and_what_others_have_described(capsys):
    add("sub-01")
    shutil.copytree("bids", "out")
    before = truth.contents(Path("out"))
    assert study("--force") == 2
    assert "raw dataset" in capsys.readouterr().err
    assert truth.contents(Path("out")) == before
    description = Path("out/dataset_description.json")
    description.write_text('{"Name": "Mine", "License": "CC0", "GeneratedBy": [{"Name": "other"}]}')
    assert study("--force") == study("-n 7 --force") == study("-n 7") == 0
    found = json.loads(description.read_text())
    assert (found["Name"], found["License"]) == ("Mine", "CC0")
    assert [maker["Name"] for maker in found["GeneratedBy"]] == ["dipy-sc", "other"]
