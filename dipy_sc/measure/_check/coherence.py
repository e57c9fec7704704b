"""Fibre coherence: fibres continue along their own direction (Schilling et al. 2019).

Let q be a voxel's principal direction as five coefficients, weighted by its anisotropy. Let m be
the same coefficients of the directions in which its neighbours resemble it. If T corrects the
table, then T turns q towards m. The sum of m q' over the voxels is a 5 x 5 matrix, from which any T
is scored without another pass over the image.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.measure._check.signals import BASIS, Signals, harmonics
from dipy_sc.table._alignment import AXIS_CHANGES

ROTATIONS = AXIS_CHANGES[np.linalg.det(AXIS_CHANGES) > 0]  # T and -T give the same fibres

_ANISOTROPIC = 0.4  # the fraction of the mask that is scored
_MOST_SCORED = 40_000  # voxels
_HIGHEST = 95  # the percentile of anisotropy at which weights end, so that artefacts count no more
_STEP = 1.25  # voxels, to the neighbours
_BLOCK = 5  # voxels; blocks of this width are about independent
_SEARCH_STEPS = np.radians([24, 12, 12, 6, 6, 3, 3, 1.5, 1.5])


def principal(anisotropy: Floats) -> tuple[Floats, Floats]:
    """Return the principal direction, and the difference of the two largest eigenvalues."""
    values, vectors = np.linalg.eigh(np.tensordot(anisotropy, BASIS, 1))
    return vectors[..., 2], values[..., 2] - values[..., 1]


def _stencil(sizes: Floats) -> tuple[Ints, Floats]:
    """Return offsets, and their weights in the harmonics of an image on a sphere around a voxel.

    The image is interpolated linearly, so that voxels need not be cubes.
    """
    cube = np.array(list(itertools.product(range(-4, 5), repeat=3)), float)
    cube = cube[np.abs(np.linalg.norm(cube, axis=1) - 4) <= 0.6]
    u = cube / np.linalg.norm(cube, axis=1, keepdims=True)
    points = u * min(_STEP * np.prod(sizes) ** (1 / 3), 2 * _STEP * sizes.min()) / sizes
    reach = np.ceil(np.abs(points).max(axis=0)).astype(int)
    offsets = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    shares = np.maximum(1 - np.abs(offsets[:, None] - points), 0).prod(axis=2)
    used = offsets.any(axis=1) & (shares.sum(axis=1) > 1e-3 * len(u))
    return offsets[used], shares[used] @ harmonics(u) / len(u)


def _acting(transforms: Floats) -> Floats:
    """Return the 25 elements of the matrix by which each transform acts on the coefficients."""
    turned = transforms[:, None] @ BASIS @ transforms[:, None].swapaxes(2, 3)
    return np.einsum("aij,nbij->nab", BASIS, turned).reshape(len(transforms), -1)


def turns(axes: Floats, angle: float) -> Floats:
    """Return the rotations by an angle in radians about unit vectors, by Rodrigues' formula."""
    cross = np.cross(np.eye(3), axes[:, None, :])
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


@dataclass(frozen=True)
class Coherence:
    """The matrix of each block of the image, in the table's frame, as a row of 25 elements."""

    blocks: Floats

    @classmethod
    def of(cls, signals: Signals, sizes: Floats, to_voxels: Floats) -> "Coherence":
        """Measure an image, given its voxel sizes and the matrix from the table to its axes."""
        assert signals.anisotropy is not None
        mean = signals.mean[signals.mask]
        relative = signals.anisotropy[signals.mask] / (mean + np.median(mean))[:, None]
        norms = np.linalg.norm(relative, axis=1)
        scored = norms > np.quantile(norms, 1 - _ANISOTROPIC)
        if not scored.any():
            return cls(np.zeros((0, 25)))
        places, (u, weights) = np.argwhere(signals.mask)[scored], principal(relative[scored])
        weights = np.minimum(weights / max(np.percentile(weights, _HIGHEST), 1e-12), 1)
        q = np.vstack([weights[:, None] * harmonics(u), np.zeros(len(BASIS))]).astype(np.float32)

        offsets, stencil = _stencil(sizes)
        margin = np.abs(offsets).max()
        rows = np.full(np.add(signals.mask.shape, 2 * margin), -1, np.int32)
        flat = np.ravel_multi_index((places + margin).T, rows.shape)
        rows.flat[flat] = np.arange(len(places))
        own = np.arange(len(places))[:: -(-len(places) // _MOST_SCORED)]
        steps, centres, flat = (
            offsets @ (np.array(rows.strides) // rows.itemsize),
            q[own],
            flat[own],
        )
        alike = [np.einsum("na,na->n", centres, q[rows.take(flat + step)]) for step in steps]
        m = np.einsum("on,oa->na", alike, stencil)
        # Blurring and the faces of a slab favour some directions in all voxels alike.
        m -= np.outer(weights[own] ** 2, m.sum(axis=0) / max((weights[own] ** 2).sum(), 1e-12))
        m = m @ _acting(to_voxels[None]).reshape(5, 5)

        width = _BLOCK * np.prod(sizes) ** (1 / 3)
        centred = (places[own] - (np.array(signals.mask.shape) - 1) / 2) * sizes
        cells = np.rint(centred / width).astype(np.int64)
        block = np.unique(cells @ [1, 1 << 20, 1 << 40], return_inverse=True)[1]
        products = (m[:, :, None] * harmonics(u[own])[:, None]).reshape(len(m), -1)
        return cls(np.column_stack([np.bincount(block, column) for column in products.T]))

    def scores(self, transforms: Floats) -> Floats:
        """Return the coherence after each transform."""
        return _acting(transforms) @ self.blocks.sum(axis=0)

    def leads(self, transform: Floats, others: Floats) -> Floats:
        """Return by how many standard errors a transform scores higher than each of the others."""
        gains = self.blocks @ (_acting(transform[None]) - _acting(others)).T
        return gains.sum(axis=0) / np.sqrt((gains**2).sum(axis=0) + 1e-30)

    def best_rotation(self) -> Floats:
        """Return the transform with the highest coherence, searching from every axis change."""
        found, axes = ROTATIONS, np.vstack([np.eye(3), -np.eye(3)])
        for angle in _SEARCH_STEPS.repeat(2):
            tried = np.concatenate([np.eye(3)[None], turns(axes, angle)])[:, None] @ found
            scores = self.scores(tried.reshape(-1, 3, 3)).reshape(tried.shape[:2])
            found = tried[scores.argmax(axis=0), np.arange(len(found))]
        return found[self.scores(found).argmax()]
