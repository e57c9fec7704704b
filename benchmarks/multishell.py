"""Tensor and kurtosis fits to halves and thirds of two real multi-shell scans.

    python -m benchmarks.multishell [mdt-1.2.7-py2.py3-none-any.whl]

The scans are the example data of MDT (Harms and Roebroeck, LGPL-3). Without an argument, pip
fetches its wheel into a temporary folder; nothing is installed.
"""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table

import dipy_sc as sc
from benchmarks.common import farthest_points, print_table

EXAMPLES = "mdt/data/mdt_example_data"
SCANS = ("b1k_b2k", "multishell_b6k_max")
SHARES = {"half": 2, "third": 3}
RANDOM_SUBSETS = 20
# The model and the metric of each column, and the factor that gives its unit.
COLUMNS = {
    "FA": ("dti", "fa", 1),
    "MD, µm²/ms": ("dti", "md", 1000),
    "MK": ("dki", "mk", 1),
    "RK": ("dki", "rk", 1),
}


def unpack(folder, wheel=None):
    if wheel is None:
        pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--only-binary", ":all:"]
        subprocess.run([*pip, "-d", folder, "mdt==1.2.7"], check=True)
        (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder, [n for n in archive.namelist() if n.startswith(EXAMPLES)])
    return folder / EXAMPLES


def load(folder):
    """The table, and the signals of the voxels in the brain."""
    stem = folder / folder.name
    bvals, bvecs = np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec")
    if bvals.max() > 1e6:  # s/m2
        bvals = bvals / 1e6
    gtab = gradient_table(bvals, bvecs=bvecs)
    mask = nib.load(f"{stem}_example_slices_24_38_mask.nii.gz").get_fdata() > 0
    return gtab, nib.load(f"{stem}_example_slices_24_38.nii.gz").get_fdata()[mask]


def shell_by_shell(gtab, counts, choose):
    """All b0s, and the rows that `choose(directions, count)` gives for each shell."""
    kept = [np.flatnonzero(gtab.b0s_mask)]
    for shell, count in zip(sc.find_shells(gtab), counts, strict=True):
        kept.append(shell.indices[choose(gtab.bvecs[shell.indices], count)])
    return np.sort(np.concatenate(kept))


def rows(gtab, data):
    rng = np.random.default_rng(0)
    for name, share in SHARES.items():
        counts = [-(-len(shell.indices) // share) for shell in sc.find_shells(gtab)]
        subsets = {
            objective: sc.subsample(gtab, counts, objective=objective).indices
            for objective in ("auto", "separation", "fit")
        }
        subsets["farthest point"] = shell_by_shell(gtab, counts, farthest_points)
        subsets["the first"] = shell_by_shell(gtab, counts, lambda u, n: np.arange(n))
        draws = [
            shell_by_shell(gtab, counts, lambda u, n: rng.permutation(len(u))[:n])
            for _ in range(RANDOM_SUBSETS)
        ]
        found = {
            model: sc.evaluate(gtab, data, model, subsets=[*subsets.values(), *draws]).rows
            for model in ("dti", "dki")
        }
        errors = np.transpose(
            [
                [k * row.error[metric] for row in found[model]]
                for model, metric, k in COLUMNS.values()
            ]
        )
        random = errors[len(subsets) :]
        table = dict(zip(subsets, errors, strict=False))
        table |= {"random, median": np.median(random, axis=0), "random, best": random.min(axis=0)}
        for chooser, figures in table.items():
            yield name, chooser, *(f"{figure:.4f}" for figure in figures)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        examples = unpack(Path(scratch), *sys.argv[1:])
        for scan in SCANS:
            print_table(scan, ["kept", "chosen by", *COLUMNS], rows(*load(examples / scan)))
