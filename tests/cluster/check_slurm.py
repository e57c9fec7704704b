"""Studies on a real SLURM. Not collected by default: pytest -n0 tests/cluster/check_slurm.py"""

import json
import re
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from studies import COMMAND, add, group, kept, statuses, validator_errors, wait_until

from nipype_interfaces import init_study_wf

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "study.md"
SCANS = ["sub-01", "sub-02", "sub-03", "sub-04"]


@pytest.fixture(autouse=True)
def _study():
    for name in SCANS:
        add(name)


def start(plugin="SLURM", sbatch_args="--time=10 --mem=1G"):
    words = ["bids", "out", "-n", "6", "--same-indices", "--plugin", plugin]
    words += ["--plugin-args", json.dumps({"sbatch_args": sbatch_args})]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    return subprocess.Popen([*COMMAND, *words], stderr=subprocess.PIPE, text=True, preexec_fn=heed)


def ended(process):
    errors = process.communicate(timeout=300)[1]
    assert "Traceback" not in errors
    return process.returncode, errors


def finished():
    return {path: path.stat().st_mtime_ns for path in Path("out").glob("sub-*/dwi/*.nii.gz")}


def assert_complete():
    assert statuses() == ["ok"] * len(SCANS)
    assert len(kept(SCANS[0])) == 14
    assert all(kept(name) == kept(SCANS[0]) for name in SCANS)
    assert validator_errors() == []


def test_plugin(slurm):
    # Nipype takes "-e" in "--export" for a file of errors.
    assert ended(start(sbatch_args="--export=ALL --open-mode=append")) == (0, "")
    assert_complete()
    assert sorted(path.name for path in Path().iterdir()) == ["bids", "out", "out-work"]


def test_workflow(slurm, here):
    workflow = init_study_wf("bids", "out", 6, same_indices=True)
    workflow.base_dir = here / "work"
    workflow.run("SLURM")
    assert_complete()


def test_graph_plugin(slurm):
    assert ended(start("SLURMGraph")) == (0, "")
    slurm.drain()
    assert_complete()


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_a_refused_job_is_reported(slurm, plugin):
    status, errors = ended(start(plugin, "--partition=absent"))
    assert status == 2
    assert "invalid partition" in errors.lower()


def test_a_cancelled_job_is_reported_and_resumed(slurm):
    process = start()
    wait_until(lambda: slurm.jobs("RUNNING"))
    slurm.cancel(slurm.jobs("RUNNING")[0])
    status, errors = ended(process)
    assert (status, sorted(statuses())) == (1, ["missing", "ok", "ok", "ok"])
    assert "cancelled" in errors
    before = finished()
    assert ended(start()) == (0, "")
    assert_complete()
    assert len(before) == 3
    assert before.items() < finished().items()


def test_a_cancelled_job_of_a_graph_leaves_none_waiting(slurm):
    assert ended(start("SLURMGraph")) == (0, "")
    slurm.cancel(min(slurm.jobs(), key=int))
    slurm.drain()
    assert (group(), sorted(statuses())) == (1, ["missing", "ok", "ok", "ok"])
    assert ended(start("SLURMGraph")) == (0, "")
    slurm.drain()
    assert_complete()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_stopping_the_command_cancels_its_jobs(slurm, stop):
    process = start(sbatch_args="--hold")
    wait_until(lambda: len(slurm.jobs()) == len(SCANS))
    process.send_signal(stop)
    assert ended(process)[0] != 0
    assert slurm.jobs() == []


def test_the_manual_s_job_array_with_a_cancelled_task(slurm, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    blocks = re.findall(r"```bash\n(.*?)```", MANUAL.read_text(), re.S)
    script, submit = (block.replace("-n 30", "-n 6") for block in blocks)
    Path("subsample.sh").write_text(script)

    subprocess.run(["bash", "-ec", submit], check=True)
    wait_until(lambda: slurm.jobs("RUNNING"))
    slurm.cancel(slurm.jobs("RUNNING")[0])
    slurm.drain()
    assert sorted(statuses()) == ["missing", "ok", "ok", "ok"]
    assert group() == 1

    before = finished()
    subprocess.run(["bash", "-ec", submit], check=True)
    slurm.drain()
    assert_complete()
    assert before.items() < finished().items()
