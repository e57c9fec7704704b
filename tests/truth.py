"""Scores in plain numpy, and made-up data, that owe nothing to the code under test."""

import itertools

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table


def unit(u):
    return u / np.linalg.norm(u, axis=1, keepdims=True)


def random_directions(n, seed=0):
    return unit(np.random.default_rng(seed).normal(size=(n, 3)))


def angles(u, antipodal=True):
    """The angle of every pair, in degrees."""
    i, j = np.triu_indices(len(u), 1)
    between = np.degrees(
        np.arctan2(np.linalg.norm(np.cross(u[i], u[j]), axis=1), (u[i] * u[j]).sum(1))
    )
    return np.minimum(between, 180 - between) if antipodal else between


def separation(u, antipodal=True):
    return angles(u, antipodal).min()


def blend(shells, weight=0.5, antipodal=True, shares=None):
    each = np.average(
        [separation(u, antipodal) for u in shells], weights=shares or list(map(len, shells))
    )
    return weight * each + (1 - weight) * separation(np.vstack(shells), antipodal)


def polar_energy(u):
    return np.sum(0.5 / np.sin(np.radians(angles(u, antipodal=False)) / 2))


def axis_energy(u):
    return polar_energy(u) + np.sum(0.5 / np.cos(np.radians(angles(u, antipodal=False)) / 2))


def order_score(u):
    def bound(n):
        edge = 1 / np.tan(np.pi * n / (6 * n - 6)) ** 2
        return 90 if n < 4 else np.degrees(np.arccos((edge - 1) / 2))

    return np.mean([separation(u[:n]) / bound(n) for n in range(2, len(u) + 1)])


def choices(pools, counts):
    """Every way to take counts[s] of pools[s] with no number twice."""
    for picks in itertools.product(*map(itertools.combinations, pools, counts)):
        if len(set().union(*picks)) == sum(counts):
            yield [list(pick) for pick in picks]


def sh_spectrum(u, order):
    """Eigenvalues of the normal matrix, from dipy's harmonics."""
    from dipy.reconst.shm import real_sh_descoteaux

    design = real_sh_descoteaux(
        order, np.arccos(u[:, 2]), np.arctan2(u[:, 1], u[:, 0]), legacy=False
    )[0]
    return np.linalg.eigvalsh(4 * np.pi * design.T @ design / len(u))


def shells_of(gtab):
    return [gtab.bvecs[gtab.bvals == b] for b in np.unique(gtab.bvals[gtab.bvals > 50])]


def table_of(*shells, n_b0=1, **options):
    """b0s, then the shells at b = 1000, 2000, ..."""
    bvals = np.repeat(1000.0 * np.arange(len(shells) + 1), [n_b0, *map(len, shells)])
    return gradient_table(bvals, bvecs=np.vstack([np.zeros((n_b0, 3)), *shells]), **options)


def random_table(counts, n_b0=1, seed=0):
    """Random directions in a random order."""
    gtab = table_of(*(random_directions(n, seed + k) for k, n in enumerate(counts)), n_b0=n_b0)
    order = np.random.default_rng(seed).permutation(len(gtab.bvals))
    return gradient_table(gtab.bvals[order], bvecs=gtab.bvecs[order])


def write_scan(prefix, gtab, affine=None, suffix=".nii.gz"):
    """An image whose volume k is filled with k, and its bval and bvec."""
    prefix.parent.mkdir(parents=True, exist_ok=True)
    data = np.ones((3, 4, 5, 1), np.int16) * np.arange(len(gtab.bvals), dtype=np.int16)
    nib.save(nib.Nifti1Image(data, np.eye(4) if affine is None else affine), f"{prefix}{suffix}")
    np.savetxt(f"{prefix}.bval", gtab.bvals[None])
    np.savetxt(f"{prefix}.bvec", gtab.bvecs.T)
    return prefix.with_name(prefix.name + suffix)


def volumes_in(image):
    """Which volumes of `write_scan`'s image a file holds."""
    return np.asarray(nib.load(image).dataobj)[0, 0, 0].tolist()


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def noise(u, order):
    """The variance of a harmonic fit, relative to a perfect design."""
    return np.mean(1 / np.maximum(sh_spectrum(u, order), 1e-15))


def _products(u, degree):
    axes = itertools.combinations_with_replacement(range(3), degree)
    return np.column_stack([u[:, list(some)].prod(axis=1) for some in axes])


def mean_kurtosis_sd(gtab):
    """In a fit weighted by the signal, to first order, at SNR 1; over 24 voxels of two fibres.

    log S = log S0 - b d(u) + b^2 q(u) / 6, and mean kurtosis is the mean of q / d^2.
    """
    b, sphere = gtab.bvals[:, None] / 1000, random_directions(400)
    u2, u4 = _products(gtab.bvecs, 2), _products(gtab.bvecs, 4)
    design = np.hstack([np.ones_like(b), -b * u2, b**2 / 6 * u4])

    def diffusivities(u, fibres):
        """Inside and around each fibre, in um2/ms."""
        along = (u @ fibres.T) ** 2
        return np.hstack([2.1 * along, 0.7 + 0.9 * along])

    variances = []
    for fibres in random_directions(48, 1).reshape(24, 2, 3):
        each = diffusivities(sphere, fibres)
        d, q = each.mean(axis=1), 3 * each.var(axis=1)
        by_d, by_q = (-2 * q / d**3) @ _products(sphere, 2), d**-2 @ _products(sphere, 4)
        slope = np.concatenate([[0], by_d, by_q]) / len(sphere)
        signal = np.exp(-b * diffusivities(gtab.bvecs, fibres)).mean(axis=1)
        _, scales, turn = np.linalg.svd(design * signal[:, None], full_matrices=False)
        variances.append(np.sum((turn @ slope / np.maximum(scales, 1e-12)) ** 2))
    return np.sqrt(np.mean(variances))


def powder_error(u, weights=None):
    """The SD of a shell's mean signal over fibre orientations, in percent of its mean.

    The orientations are a Gauss-Legendre product rule, and the fibre has 1.7 and 0.2 um2/ms at
    b = 3000.
    """
    z, shares = np.polynomial.legendre.leggauss(24)
    z, azimuth = (grid.ravel() for grid in np.meshgrid(z, np.arange(48) * np.pi / 24))
    ring, shares = np.sqrt(1 - z * z), np.tile(shares, 48)
    fibres = np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z])
    means = np.average(np.exp(-3 * (0.2 + 1.5 * (fibres @ unit(u).T) ** 2)), 1, weights)
    mean = np.average(means, weights=shares)
    return 100 * np.sqrt(np.average((means - mean) ** 2, weights=shares)) / mean


def noddi_signal(gtab, s0, ndi, odi, fwf, axis):
    """By a sum over sticks along a spiral of axes, weighted by Watson's distribution."""
    height = (np.arange(1500) + 0.5) / 1500
    azimuth, ring = np.arange(1500) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - height**2)
    sticks = np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height])
    density = np.exp((sticks @ axis) ** 2 / (axis @ axis) / np.tan(np.pi * odi / 2))
    along, b = (gtab.bvecs @ sticks.T) ** 2, gtab.bvals / 1000
    inside = np.average(np.exp(-1.7 * b[:, None] * along), axis=1, weights=density)
    outside = np.exp(-1.7 * b * (1 - ndi + ndi * np.average(along, axis=1, weights=density)))
    return s0 * (fwf * np.exp(-3 * b) + (1 - fwf) * (ndi * inside + (1 - ndi) * outside))


def noddi_variances(gtab, tissue=(0.55, 0.2, 0.08), n_axes=8):
    """The Cramer-Rao bounds on NDI, ODI and free water at an SNR of 1, over some axes."""
    found = []
    for axis in random_directions(n_axes):
        tilts = np.linalg.svd(axis[None])[2][1:]

        def signal(p, axis=axis, tilts=tilts):
            return noddi_signal(gtab, *p[:4], axis + p[4:] @ tilts)

        point = np.r_[1, tissue, 0, 0]
        slopes = np.array([signal(point + e) - signal(point - e) for e in 1e-5 * np.eye(6)]) / 2e-5
        found.append(np.diag(np.linalg.inv(slopes @ slopes.T))[1:4])
    return np.mean(found, axis=0)
