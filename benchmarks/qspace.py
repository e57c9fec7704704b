"""Subsets of grids in q-space, judged by dipy's SHORE fit against random subsets.

python -m benchmarks.qspace
"""

from functools import partial

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.reconst.shore import l_shore, n_shore, shore_matrix
from scipy.spatial.transform import Rotation

import dipy_sc as sc
from benchmarks.common import print_table, timed, unit, unit_seconds

RANDOM_SUBSETS, SEEDS, VOXELS, SNR, B_MAX = 100, 5, 300, 30, 5000
RADIAL_ORDER, SCALE, PENALTY = 6, 700, 1e-8  # dipy's defaults for SHORE


def grid(squared_radius, half=False):
    """The origin and the lattice points in a ball, or one of each opposite pair."""
    points = np.mgrid[-11:12, -11:12, -11:12].reshape(3, -1).T
    points = points[len(points) // 2 :] if half else points
    points = points[points.any(axis=1) & ((points**2).sum(axis=1) <= squared_radius)]
    bvals = B_MAX * (points**2).sum(axis=1) / squared_radius
    return gradient_table(np.append(0, bvals), bvecs=np.vstack([np.zeros(3), unit(points)]))


def simulated(gtab):
    """Two tensors that cross at 0 to 90 degrees, with Rician noise."""
    pairs = [[[0, 0, 1], [np.sin(a), 0, np.cos(a)]] for a in np.linspace(0, np.pi / 2, VOXELS)]
    along = (pairs @ Rotation.random(VOXELS, 0).as_matrix() @ gtab.bvecs.T) ** 2
    signal = np.exp(-gtab.bvals * (3e-4 + 1.4e-3 * along)).mean(axis=1)
    noise = np.random.default_rng(0).normal(size=(2, *signal.shape)) / SNR
    return gtab, np.hypot(signal + noise[0], noise[1])


def distance(design, data, volumes):
    """The median over the voxels of the RMS difference between the two fits' signals."""
    ridge = PENALTY * (l_shore(RADIAL_ORDER) + n_shore(RADIAL_ORDER))
    own, whole = (
        np.linalg.solve(design[rows].T @ design[rows] + ridge, design[rows].T @ data[:, rows].T)
        for rows in (volumes, slice(None))
    )
    return np.median(np.linalg.norm(design @ (own - whole), axis=0))


def rows():
    image, rng = get_fnames(name="small_101D")[0], np.random.default_rng(0)
    real = sc.read_gradients(image), nib.load(image).get_fdata().reshape(-1, 102)
    sc.subsample(real[0], 20)  # loads the kernel
    for name, (gtab, data), counts in (
        ("`small_101D`, real", real, (34, 50)),
        ("258 volumes, simulated", simulated(grid(25, half=True)), (57, 95)),
        ("515 volumes, simulated", simulated(grid(25)), (57, 95)),
    ):
        design, weighted = shore_matrix(RADIAL_ORDER, SCALE, gtab), np.arange(1, len(gtab.bvals))
        error = partial(distance, design, data / data[:, :1])
        for count in counts:
            draws = (np.append(0, rng.permutation(weighted)[:count]) for _ in range(RANDOM_SUBSETS))
            random = list(map(error, draws))
            found = [timed(partial(sc.subsample, gtab, count, rng=seed)) for seed in range(SEEDS)]
            ratios = [error(subset.indices) / np.median(random) for subset, _ in found]
            yield (
                name,
                count,
                f"{min(ratios):.2f} to {max(ratios):.2f}",
                f"{min(random) / np.median(random):.2f}",
                f"{max(seconds for _, seconds in found) / unit_seconds():.1f} Y",
            )
    large = grid(113)
    for count in (2500, 4500):
        seconds = timed(partial(sc.subsample, large, count))[1]
        yield f"{len(large.bvals):,} volumes", count, "-", "-", f"{seconds / unit_seconds():.1f} Y"


if __name__ == "__main__":
    header = ["grid", "kept", "dipy-sc", "the best random subset", "time"]
    print_table("Error over the median random subset's", header, rows())
