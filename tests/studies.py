"""Small BIDS studies, and reading what became of them."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import truth
from dipy.core.gradients import gradient_table

from dipy_sc.cli import main

TABLE = truth.random_table([14, 14], n_b0=2)
B0S = gradient_table(np.zeros(3), bvecs=np.zeros((3, 3)))
COMMAND = [sys.executable, "-m", "dipy_sc", "study"]


def add(name, gtab=TABLE, suffix=".nii.gz", **metadata):
    """A scan such as "sub-01_ses-a_dir-AP", in the study "bids"."""
    folders = [pair for pair in name.split("_") if pair.startswith(("sub-", "ses-"))]
    prefix = Path("bids", *folders, "dwi", f"{name}_dwi")
    image = truth.write_scan(prefix, gtab, suffix=suffix)
    if metadata:
        Path(f"{prefix}.json").write_text(json.dumps(metadata))
    Path("bids/dataset_description.json").write_text('{"Name": "A study", "BIDSVersion": "1.10.0"}')
    return image


def result(name, ending=".nii.gz", desc="subsampled"):
    (path,) = Path("out").rglob(f"{name}_desc-{desc}_dwi{ending}")
    return path


def kept(name, **more):
    return truth.volumes_in(result(name, **more))


def sidecar(name):
    return json.loads(result(name, ".json").read_text())


def rows(folder="out"):
    lines = Path(folder, "quality.tsv").read_text().splitlines()
    return list(csv.DictReader(lines, delimiter="\t"))


def statuses():
    return [row["status"] for row in rows()]


def study(more="", level=""):
    return main(f"study bids out {level} -n 6 --effort 0.1 --plugin Linear {more}".split())


def participant(label, more=""):
    return study(f"--participant-label {label} {more}", "participant")


def group():
    return main("study bids out group".split())


def validator_errors(folder="out"):
    """By the real BIDS validator."""
    command = [Path(sys.executable).with_name("bids-validator-deno"), folder, "--format", "json"]
    report = json.loads(subprocess.run(command, capture_output=True, timeout=300).stdout)
    assert report["summary"]["subjects"]
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
