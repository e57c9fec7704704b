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
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel

import dipy_sc as sc
from benchmarks.common import farthest_points, print_table

EXAMPLES = "mdt/data/mdt_example_data"
SCANS = ("b1k_b2k", "multishell_b6k_max")
SHARES = {"half": 2, "third": 3}
RANDOM_SUBSETS = 20
VOXEL_STEP = 3  # every third voxel of the mask
DIGITS = {"FA": 4, "MD, %": 2, "MK": 4, "left out, tensor": 2, "left out, kurtosis": 2}


def unpack(folder, wheel=None):
    if wheel is None:
        pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--only-binary", ":all:"]
        subprocess.run([*pip, "-d", folder, "mdt==1.2.7"], check=True)
        (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder, [n for n in archive.namelist() if n.startswith(EXAMPLES)])
    return folder / EXAMPLES


def load(folder):
    """The table, and the signals of voxels in the brain as shares of their mean b0."""
    stem = folder / folder.name
    bvals, bvecs = np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec")
    if bvals.max() > 1e6:  # s/m2
        bvals = bvals / 1e6
    gtab = gradient_table(bvals, bvecs=bvecs)
    mask = nib.load(f"{stem}_example_slices_24_38_mask.nii.gz").get_fdata() > 0
    data = nib.load(f"{stem}_example_slices_24_38.nii.gz").get_fdata()[mask]
    data = data[(data > 0).all(axis=1)][::VOXEL_STEP]
    return gtab, data / data[:, gtab.b0s_mask].mean(axis=1, keepdims=True)


def shell_by_shell(gtab, counts, choose):
    """All b0s, and the rows that `choose(directions, count)` gives for each shell."""
    kept = [np.flatnonzero(gtab.b0s_mask)]
    for shell, count in zip(sc.find_shells(gtab), counts, strict=True):
        kept.append(shell.indices[choose(gtab.bvecs[shell.indices], count)])
    return np.sort(np.concatenate(kept))


def fit(gtab, data, kept):
    """FA and MD of the tensor, MK, and each model's signal for every volume of the scan."""
    table = sc.take(gtab, kept)
    tensor = TensorModel(table, return_S0_hat=True).fit(data[:, kept])
    kurtosis = DiffusionKurtosisModel(table, return_S0_hat=True).fit(data[:, kept])
    with np.errstate(over="ignore"):  # a nearly singular fit predicts anything
        signals = [each.predict(gtab, S0=each.model_S0) for each in (tensor, kurtosis)]
    return tensor.fa, tensor.md, kurtosis.mk(), signals


def errors(gtab, data, whole, kept):
    """Medians over voxels, since a few wild kurtosis fits would decide a mean."""
    fa, md, mk, signals = fit(gtab, data, kept)
    by_voxel = [abs(fa - whole[0]), 100 * abs(md / whole[1] - 1), abs(mk - whole[2])]
    for signal in signals:
        missed = np.delete(signal - data, kept, axis=1)
        with np.errstate(over="ignore"):
            by_voxel.append(100 * np.sqrt(np.mean(missed**2, axis=1)))
    return np.nanmedian(by_voxel, axis=1)


def rows(gtab, data):
    whole, rng = fit(gtab, data, np.arange(len(gtab.bvals))), np.random.default_rng(0)
    for name, share in SHARES.items():
        counts = [-(-len(shell.indices) // share) for shell in sc.find_shells(gtab)]
        subsets = {
            objective: sc.subsample(gtab, counts, objective=objective).indices
            for objective in ("auto", "separation", "fit")
        }
        subsets["farthest point"] = shell_by_shell(gtab, counts, farthest_points)
        subsets["the first"] = shell_by_shell(gtab, counts, lambda u, n: np.arange(n))
        for chooser, kept in subsets.items():
            found = zip(errors(gtab, data, whole, kept), DIGITS.values(), strict=True)
            yield name, chooser, *(f"{value:.{digits}f}" for value, digits in found)

        draws = [
            shell_by_shell(gtab, counts, lambda u, n: rng.permutation(len(u))[:n])
            for _ in range(RANDOM_SUBSETS)
        ]
        found = np.array([errors(gtab, data, whole, kept) for kept in draws])
        for chooser, summary in (("random, median", np.median), ("random, best", np.min)):
            columns = zip(summary(found, axis=0), DIGITS.values(), strict=True)
            yield name, chooser, *(f"{value:.{digits}f}" for value, digits in columns)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        examples = unpack(Path(scratch), *sys.argv[1:])
        for scan in SCANS:
            gtab, data = load(examples / scan)
            title = f"{scan}, {len(data):,} voxels"
            print_table(title, ["kept", "chosen by", *DIGITS], rows(gtab, data))
