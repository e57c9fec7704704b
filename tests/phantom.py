"""A simulated head with curved fibre bundles, in plain numpy."""

from functools import cache

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

AFFINE = np.diag([-2.0, 2, 2, 1])  # with this, FSL's axes are the voxel axes


@cache
def anatomy(shape=(36, 38, 32), seed=0):
    """Return the head, and each voxel's fibre direction, which is zero outside the bundles."""
    rng = np.random.default_rng(seed)
    places = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2
    head = np.linalg.norm(places / (0.46 * np.array(shape)), axis=-1) < 1
    fibres = np.zeros((*shape, 3))
    for _ in range(24):  # each bundle is a ring
        axis, radius = Rotation.random(random_state=rng).apply([0, 0, 1]), rng.uniform(6, 14)
        offsets = places - rng.uniform(-0.2, 0.2, 3) * shape
        tangents = np.cross(axis, offsets)
        lengths = np.linalg.norm(tangents, axis=-1)
        inside = head & (np.hypot(lengths - radius, offsets @ axis) < 1.6)
        fibres[inside] = tangents[inside] / lengths[inside, None]
    return head, fibres


def signals(bvals, bvecs, snr=30, shapes=1, isotropic=False, seed=0):
    """Return 4D data with Rician noise. `shapes` are those of the b-tensors."""
    head, fibres = anatomy()
    along = (fibres @ bvecs.T) ** 2 - fibres.any(axis=-1, keepdims=True) / 3
    clean = head[..., None] * np.exp(-bvals * (0.8e-3 + 1.3e-3 * shapes * along * (not isotropic)))
    noise = np.random.default_rng(seed).normal(0, 1 / snr, (2, *clean.shape))
    return (1000 * np.hypot(clean + noise[0], noise[1])).astype(np.float32)


def image(gtab, **options):
    return nib.Nifti1Image(signals(gtab.bvals, gtab.bvecs, **options), AFFINE)
