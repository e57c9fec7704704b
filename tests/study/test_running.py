import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import studies
import truth
import warned
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation
from studies import TABLE, rows, study, wait_until

import dipy_sc as sc
from dipy_sc.cli import main
from nipype_interfaces import init_study_wf

SCANS = [
    "sub-01/dwi/sub-01",
    "sub-02/ses-a/dwi/sub-02_ses-a_run-1",
    "sub-02/ses-a/dwi/sub-02_ses-a_run-2",
    "sub-03/dwi/sub-03",
]

RECORDED = (  # by version 0.1, for the command in `study`
    '{"antipodal": true, "b0_threshold": 50, "b0s": "all", "drop_trace": false, "effort": 0.1, '
    '"method": "auto", "n_dirs": [6], "objective": "separation", "rng": 0, "same_indices": false, '
    '"shell_weights": "count", "weight": 0.5}'
)


@pytest.fixture
def bids(here):
    """sub-01 has its own table, turned as by a tilted slab; the others inherit theirs."""
    root = here / "bids"
    turned = gradient_table(TABLE.bvals, bvecs=Rotation.from_rotvec([0.4, 0, 0]).apply(TABLE.bvecs))
    truth.write_scan(root / f"{SCANS[0]}_dwi", turned)
    for name in SCANS[1:]:
        truth.write_scan(root / f"{name}_dwi", TABLE)
        for suffix in (".bval", ".bvec"):
            (root / f"{name}_dwi{suffix}").replace(root / f"dwi{suffix}")
    (root / "dwi.json").write_text('{"EchoTime": 0.1, "FlipAngle": 90}')
    (root / f"{SCANS[3]}_dwi.json").write_text('{"EchoTime": 0.2}')
    return root


def output(name, ending):
    return Path(f"out/{name}_desc-subsampled_dwi{ending}")


def test_a_study_becomes_a_derivative_and_one_bad_scan_costs_nothing(bids, capsys):
    bad = bids / f"{SCANS[1]}_dwi.nii.gz"
    whole = bad.read_bytes()
    bad.write_bytes(whole[:-20])
    before = truth.contents(bids)
    assert study() == 1
    assert "run-1" in capsys.readouterr().err
    assert [row["status"] for row in rows()] == ["ok", "failed", "ok", "ok"]
    assert truth.contents(bids) == before
    indices = truth.volumes_in(output(SCANS[3], ".nii.gz"))
    assert np.array_equal(np.loadtxt(output(SCANS[3], ".bvec")).T, TABLE.bvecs[indices])
    assert not np.allclose(np.loadtxt(output(SCANS[0], ".bvec")).T, TABLE.bvecs[indices])
    sidecar = json.loads(output(SCANS[3], ".json").read_text())
    assert (sidecar["EchoTime"], sidecar["FlipAngle"]) == (0.2, 90)
    assert (
        json.loads(Path("out/dataset_description.json").read_text())["DatasetType"] == "derivative"
    )

    cached = output(SCANS[3], ".bvec")
    stamp = cached.stat().st_mtime_ns
    bad.write_bytes(whole)
    assert study() == 0
    assert cached.stat().st_mtime_ns == stamp
    assert study("--seed 1") == 2
    bad.unlink()
    assert study("--seed 1 --force") == 0
    assert not output(SCANS[1], ".nii.gz").exists()


@pytest.mark.parametrize(
    "option",
    [
        "--b0s some",
        "--method foo",
        "--weight 7",
        "--sh-order-max 3",
        "--max-noise 0.5",
        "--solver X",
        "--plugin X",
    ],
)
def test_a_bad_option_is_one_mistake_and_no_failed_scan(bids, capsys, option):
    assert study(option) == 2
    assert capsys.readouterr().err.count("\n") == 1
    assert not Path("out").exists()


def test_same_indices_go_only_to_scans_of_the_same_protocol(bids):
    swapped = TABLE.bvecs.copy()
    pair = np.flatnonzero(TABLE.bvals == 1000)[:2]
    swapped[pair] = swapped[pair[::-1]]
    truth.write_scan(bids / "sub-00/dwi/sub-00_dwi", gradient_table(TABLE.bvals, bvecs=swapped))
    assert study("--same-indices") == 1
    assert "another direction" in rows()[0]["message"]
    assert len({tuple(truth.volumes_in(output(name, ".nii.gz"))) for name in SCANS}) == 1


@pytest.mark.parametrize("out", ["bids", ".", "bids/sub-01/more"])
def test_the_raw_data_are_no_place_for_results(bids, out):
    with pytest.raises(sc.SchemeError, match="raw data"):
        init_study_wf(bids, out, 6, overwrite=True)


@warned.allow(warned.ILL_CONDITIONED)  # the subset that maximises separation alone
def test_a_derivative_from_version_0_1_goes_on_with_the_objective_that_it_recorded(bids, capsys):
    late = bids / f"{SCANS[3]}_dwi.nii.gz"
    late.rename("late")
    assert study("--objective separation") == 0
    description = json.loads(Path("out/dataset_description.json").read_text())
    description["GeneratedBy"] = [{"Name": "dipy-sc", "Version": "0.1.0", "Description": RECORDED}]
    Path("out/dataset_description.json").write_text(json.dumps(description, indent=2) + "\n")
    before = truth.contents(Path("out"))
    Path("late").rename(late)

    assert study("--objective auto") == study("--seed 1") == 2
    assert study() == 0
    assert "continued with" in capsys.readouterr().err
    after = truth.contents(Path("out"))
    assert {name.stem for name in before if after[name] != before[name]} == {"quality"}
    widest, default = (
        sc.subsample(TABLE, 6, objective=name, effort=0.1).indices.tolist()
        for name in ("separation", "auto")
    )
    assert truth.volumes_in(output(SCANS[3], ".nii.gz")) == widest != default
    assert study("--objective auto --force") == 0
    assert truth.volumes_in(output(SCANS[3], ".nii.gz")) == default


SCRIPT = """
import sys, dipy_sc as sc
from nipype_interfaces import init_study_wf
if __name__ == "__main__":
    assert sc.subsample(sc.generate(21), 9, max_noise=9).proven  # a search and a MILP solve
    workflow = init_study_wf("bids", sys.argv[1], {2000: 6}, objective="separation")
    workflow.base_dir = sys.argv[1] + "-work"
    workflow.run("MultiProc", {"n_procs": 2, "mp_context": sys.argv[2]})
"""


def start(folder, context):
    Path("script.py").write_text(SCRIPT)
    return subprocess.Popen([sys.executable, "script.py", folder, context], start_new_session=True)


def finish(child):
    try:
        assert child.wait(timeout=120) == 0
    finally:
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)


def test_multiproc_by_spawn_by_fork_and_after_a_kill_gives_the_same_files(bids):
    finish(start("spawned", "spawn"))
    assert [row["proven"] for row in rows("spawned")] == ["true"] * 4
    child = start("forked", "fork")
    wait_until(lambda: child.poll() is not None or any(Path("forked").glob("sub-*/**/*.bvec")))
    os.killpg(child.pid, signal.SIGKILL)
    assert child.wait() == -signal.SIGKILL
    finish(start("forked", "fork"))
    forked, spawned = (truth.contents(Path(folder)) for folder in ("forked", "spawned"))
    assert {name: data for name, data in forked.items() if name.suffix != ".part"} == spawned


def start_and_find_workers():
    """A study that is busy for a long time, and its worker processes."""
    line = "-m dipy_sc study bids out -n 6 --n-procs 2 --effort 1e5"
    child = subprocess.Popen(
        [sys.executable, *line.split()], stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    wait_until(lambda: child.poll() is not None or len(list(Path("out").rglob(".*_record*"))) > 2)
    lists = Path(f"/proc/{child.pid}/task").glob("*/children")
    return child, [int(pid) for each in lists for pid in each.read_text().split()]


@pytest.mark.skipif(sys.platform != "linux", reason="it finds the workers through /proc")
@pytest.mark.parametrize("victim", ["a worker", "the study", "the study, by SIGKILL"])
def test_a_killed_process_leaves_none_waiting_and_a_rerun_finishes(bids, victim):
    child, workers = start_and_find_workers()
    try:
        if victim == "a worker":
            os.kill(workers[0], signal.SIGKILL)
        else:
            child.send_signal(signal.SIGKILL if "SIGKILL" in victim else signal.SIGTERM)
        message = child.communicate(timeout=120)[1]  # it ends only when every worker has
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
    if victim == "a worker":
        assert child.returncode == 2
        assert "a worker process was killed" in message
    assert study() == 0
    assert [row["status"] for row in rows()] == ["ok"] * 4


def test_more_threads_than_processes(bids):
    assert study("--plugin MultiProc --n-procs 1 --num-threads 2") == 0


def test_a_rerun_redoes_just_what_has_changed(bids):
    assert study() == 0
    whole = truth.contents(Path("out"))
    script = "import sys; from studies import study; study(); print('nipype' in sys.modules)"
    tests = {"PYTHONPATH": str(Path(studies.__file__).parent)}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, env=os.environ | tests
    )
    assert done.stdout.split()[-1] == b"False"

    output(SCANS[0], ".nii.gz").unlink()
    output(SCANS[1], ".json").unlink()
    bvec = output(SCANS[2], ".bvec")
    bvec.write_text(bvec.read_text().replace("1", "2"))
    assert study() == 0
    assert truth.contents(Path("out")) == whole

    np.savetxt(bids / "dwi.bvec", -TABLE.bvecs.T)
    assert study() == 0
    indices = truth.volumes_in(output(SCANS[3], ".nii.gz"))
    assert np.array_equal(np.loadtxt(output(SCANS[3], ".bvec")).T, -TABLE.bvecs[indices])


def test_the_workflow_takes_labels_and_looks_afresh_each_time_that_it_runs(bids):
    workflow = init_study_wf(bids, "out", [6, 7], participant_label="02", effort=0.1)
    workflow.base_dir = Path("work").absolute()
    for _ in range(2):
        (last,) = (node for node in workflow.run("Linear").nodes if node.name == "publish")
        assert [row["shell_counts"] for row in last.result.outputs.rows] == ["6 7"] * 2
        assert len(last.result.outputs.rows[0]["shell_powder_errors"].split()) == 2
        assert Path(last.result.outputs.out_table).samefile("out/quality.tsv")
        output(SCANS[1], ".nii.gz").unlink()
    assert study("-n 6 7") == 0  # the command records the same options


def test_another_protocol_that_changes_is_followed(bids):
    for volumes in (range(12), range(12, 24)):
        sc.write_gradients(sc.take(TABLE, list(volumes)), "other.bvec", overwrite=True)
        assert main("study bids out --like other.bvec --b0s none --plugin Linear".split()) == 0
        weighted = [k for k in volumes if TABLE.bvals[k]]
        assert truth.volumes_in(output(SCANS[3], ".nii.gz")) == weighted


@pytest.mark.parametrize("folder", ["my work", "it's"])
def test_a_folder_that_a_job_script_would_misread_is_refused(bids, capsys, folder):
    assert main([*"study bids out -n 6 --plugin SGE --work-dir".split(), folder]) == 2
    assert "--work-dir" in capsys.readouterr().err
    assert not Path("out").exists()
