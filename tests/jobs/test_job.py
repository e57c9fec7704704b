"""A job and its options are declared once, and the command and the node follow from that."""

import subprocess
import sys

import truth

# In a process of its own, since the front ends are made when they are imported.
SCRIPT = """
from dataclasses import dataclass

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._options import Options, option
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._job import job
from dipy_sc.jobs._result import measured_if_shelled
from dipy_sc.jobs._target import Target, Writer


@dataclass(frozen=True, kw_only=True)
class HeadOptions(Options):
    n_first: int = option(2, "int", "volumes to keep", _checks.whole)


@job("head", "keep a few", node="Head", node_prefix="head", result_kind="selection", examples=[])
def head(source: Source, options: HeadOptions, target: Target):
    scan = source.load()
    result = measured_if_shelled(scan.take(np.arange(options.n_first)))
    return Writer(target, scan, selects=True).write([result])


from dipy_sc.cli import main
from nipype_interfaces import Head

assert main("head dwi.nii.gz --n-first 3 -o command".split()) == 0
assert main("head dwi.nii.gz --n-first 0 -o never".split()) == 2
Head(in_file="dwi.nii.gz", n_first=4).run()
"""


def test_a_declared_job_has_a_command_and_a_node(here):
    truth.write_scan(here / "dwi", truth.random_table([10]))
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--n-first must be a whole number of 1 or more" in done.stderr
    assert truth.volumes_in("command.nii.gz") == [0, 1, 2]
    assert truth.volumes_in("head.nii.gz") == [0, 1, 2, 3]
