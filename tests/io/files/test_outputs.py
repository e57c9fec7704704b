"""Writing beside other jobs, and being stopped while writing."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth

import dipy_sc as sc
from dipy_sc.cli import main
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._scans.scan import Scan
from dipy_sc.io._scans.scan_writer import ScanWriter
from dipy_sc.table._dipy import from_dipy

NAMES = [f"x.{k}" for k in range(20)]


def write_with_the_others(mark, overwrite, barrier):
    try:
        with Outputs(overwrite=overwrite) as outputs:
            for name in NAMES[:: (-1) ** mark]:
                outputs.write_lines(Path(name), [str(mark)])
            barrier.wait()
    except sc.FormatError:
        os._exit(2)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("overwrite", [False, True])
def test_jobs_that_write_one_name_at_once_are_never_mixed(here, overwrite):
    context = multiprocessing.get_context("fork")
    for _ in range(10):
        barrier = context.Barrier(4)
        jobs = [
            context.Process(target=write_with_the_others, args=(mark, overwrite, barrier))
            for mark in range(4)
        ]
        for job in jobs:
            job.start()
        for job in jobs:
            job.join()
        assert sorted(job.exitcode for job in jobs) == ([0] * 4 if overwrite else [0, 2, 2, 2])
        assert sorted(os.listdir()) == sorted(NAMES)
        (winner,) = set(truth.contents(here).values())
        assert jobs[int(winner)].exitcode == 0
        for name in NAMES:
            os.unlink(name)


def test_a_table_that_came_meanwhile_is_not_paired_with_our_result():
    outputs = Outputs().__enter__()
    table = from_dipy(sc.generate(6))
    ScanWriter(Path("x"), ["fsl"], outputs, overwrite=False).stage("", Scan(table, len(table)))
    Path("x.b").write_text("0 0 0 0\n1 0 0 1000\n")
    with pytest.raises(sc.FormatError, match="would be mistaken"):
        outputs.__exit__(None, None, None)
    assert os.listdir() == ["x.b"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize(
    "arguments",
    [
        ["-m", "dipy_sc", "take", "dwi.nii", "-i", "3,2,1,0", "-o", "x.nii.gz", "--force"],
        [
            "-c",
            "import dipy_sc as sc; sc.take_volumes('dwi.nii', 'x.nii.gz', [3, 2], overwrite=True)",
        ],
    ],
    ids=["command", "Python"],
)
def test_a_scheduler_s_signal_leaves_things_as_they_were(here, arguments, stop):
    data = np.random.default_rng(0).integers(0, 999, (200, 200, 200, 4), np.int16)
    nib.save(nib.Nifti1Image(data, np.eye(4)), "dwi.nii")
    sc.write_gradients(truth.random_table([3]), "dwi")
    Path("x.nii.gz").write_text("earlier")
    before = sorted(os.listdir())
    child = subprocess.Popen(
        [sys.executable, *arguments], preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL)
    )
    while child.poll() is None and not any(p.stat().st_size > 1000 for p in here.glob(".*.part")):
        time.sleep(0.002)
    child.send_signal(stop)
    assert child.wait() == -stop
    assert sorted(os.listdir()) == before
    assert Path("x.nii.gz").read_text() == "earlier"


def test_a_program_s_own_handler_is_left_alone():
    previous = signal.signal(signal.SIGTERM, print)
    try:
        with Outputs():
            assert signal.getsignal(signal.SIGTERM) is print
    finally:
        signal.signal(signal.SIGTERM, previous)
    sc.write_gradients(truth.random_table([3]), "dwi")
    assert signal.getsignal(signal.SIGTERM) == previous


def test_a_link_is_replaced_unless_an_input_is_read_through_it(here):
    truth.write_scan(here / "object", truth.random_table([9]))
    for suffix in (".nii.gz", ".bval", ".bvec"):
        for name, target in (("middle", "object"), ("in", "middle"), ("out", "object")):
            (here / f"{name}{suffix}").symlink_to(f"{target}{suffix}")
    before = (here / "object.bvec").read_bytes()
    for name, status in (("object", 2), ("middle", 2), ("in", 2), ("out", 0)):
        assert main(f"take in.nii.gz -i 0 1 -o {name} --force".split()) == status
    assert truth.volumes_in("out.nii.gz") == [0, 1]
    assert (here / "object.bvec").read_bytes() == before
