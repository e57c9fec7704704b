"""What the checks need of an image, gathered in one pass with one volume in memory at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.base._checks import MAX_VOLUMES
from dipy_sc.table._encodings import SHAPE_GAP
from dipy_sc.table._shell_labels import has_shells
from dipy_sc.table._table import Table

Verdict = Literal["ok", "wrong", "unknown"]

_HALF, _SIXTH = np.sqrt(1 / 2), np.sqrt(1 / 6)
# An orthonormal basis of the symmetric matrices without trace, that is, of the anisotropy of a
# tensor. It equals the spherical harmonics of order 2.
BASIS = np.array(
    [
        np.diag([_HALF, -_HALF, 0]),
        np.diag([-_SIXTH, -_SIXTH, 2 * _SIXTH]),
        *(
            _HALF * (np.outer(a, b) + np.outer(b, a))
            for a, b in np.eye(3)[[[0, 1], [0, 2], [1, 2]]]
        ),
    ]
)
LEAST_B = 200  # s/mm2; below this, the signal hardly depends on the direction
_HIGHEST_IN_GRID = 4  # times the lowest b; a few terms then describe the signal's decay
_WORST_CONDITION = 20  # of the fit of a tensor's anisotropy
_MOST_VALUES, _MOST_SAMPLED = 30_000_000, 120_000  # in the sample; and its voxels, before masking
_FEWEST_FOR_MOTION, _MOST_FOR_MOTION = 1000, 10_000  # voxels; in fewer, anatomy resembles motion
# Displacements explain up to 0.09 of the variance in still heads, and imitate faults from 0.2.
_MOVED = 0.15
MOTION = (
    "The volumes seem displaced, by head motion or by eddy currents, which can imitate a "
    "wrong table. Check the image again after correcting for those."
)
_BINS, _BRIGHTEST = 128, 99  # of Otsu's histogram, and the percentile at which it ends
_LOWER = 0.8  # times Otsu's threshold, since the middle of the head is dimmer in array coils


@dataclass(frozen=True)
class Finding:
    """The verdict of one check, and the sentences that give its evidence."""

    verdict: Verdict
    evidence: str


def harmonics(u: Floats) -> Floats:
    """Return u' B u for each unit vector and each matrix B of the basis."""
    return np.einsum("aij,...i,...j->...a", BASIS, u, u, optimize=u.size > 1000)


@dataclass(frozen=True)
class Group:
    """Volumes of one encoding whose signals differ mainly by their direction.

    `isotropic` has orthonormal columns, which span their signals in isotropic tissue.
    """

    volumes: Ints
    isotropic: Floats
    is_linear: bool

    @classmethod
    def of(cls, table: Table, volumes: Ints, degree: int = 0) -> "Group":
        """Describe the isotropic signal by a polynomial in b."""
        bvals, shapes = table.bvals[volumes], table.encodings.get("shape", np.ones(len(table)))
        degree = min(degree, len(np.unique(bvals.round(-1))) - 1)
        isotropic = np.linalg.qr(np.vander(bvals / bvals.max(), degree + 1))[0]
        return cls(volumes, isotropic, bool(shapes[volumes[0]] > 1 - SHAPE_GAP))

    def anisotropic(self, values: Floats) -> Floats:
        """Return values with a row for each volume, without their isotropic part."""
        return values - self.isotropic @ (self.isotropic.T @ values)


def groups_of(table: Table, most: int = MAX_VOLUMES) -> list[Group]:
    """Return each shell that has directions, in parts of at most `most`, or else inner q-space."""
    shapes = table.encodings.get("shape", np.ones(len(table)))
    usable = table.weighted & ~table.undirected & (table.bvals >= LEAST_B)
    usable &= np.abs(shapes) > SHAPE_GAP
    groups = []
    for label in np.unique(table.labels[usable], axis=0):
        volumes = np.flatnonzero(usable & (table.labels == label).all(axis=1))
        if has_shells(table.labels):
            parts = np.array_split(volumes, -(-len(volumes) // most))
            groups += [Group.of(table, part) for part in parts]
        else:
            bvals = table.bvals[volumes]
            highest = max(_HIGHEST_IN_GRID * bvals.min(), np.median(bvals))
            groups.append(Group.of(table, volumes[bvals <= highest][:most], 3))
    return groups


def _anisotropy_weights(table: Table) -> Floats | None:
    """Return each volume's weights in a least-squares fit of the signal's anisotropy, if any."""
    design = np.zeros((len(table), len(BASIS)))
    for group in groups_of(table):
        if group.is_linear:
            design[group.volumes] = group.anisotropic(harmonics(table.unit[group.volumes]))
    values = np.linalg.svd(design, compute_uv=False)
    if len(values) < len(BASIS) or values[-1] * _WORST_CONDITION <= max(values[0], 1):
        return None
    return -np.linalg.pinv(design).T.astype(float)  # the signal is lowest along a fibre


def _otsu(image: Floats) -> float:
    """Return the threshold that best divides the values in two (Otsu 1979)."""
    top = np.percentile(image[image > 0], _BRIGHTEST)
    counts, edges = np.histogram(np.minimum(image, top), _BINS, (0, top))
    share, moment = np.cumsum(counts) / image.size, np.cumsum(counts * edges[1:]) / image.size
    between = (moment[-1] * share - moment) ** 2 / np.maximum(share * (1 - share), 1e-12)
    return float(edges[1:][between[:-1].argmax()])


def _eroded(mask: Bools) -> Bools:
    """Remove the voxels at the surface, where motion and eddy currents imitate anisotropy."""
    padded, inner = np.pad(mask, 1, "edge"), mask.copy()
    for axis in range(3):
        for step in (-1, 1):
            inner &= np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1]
    return inner


def _moved_share(sample: np.ndarray, mean: Floats, places: Ints, table: Table) -> float:
    """Return the fraction of the variance within shells that small affine displacements explain."""
    step = -(-len(places) // _MOST_FOR_MOTION)
    sample, at = sample[:, ::step], np.unravel_index(places[::step], mean.shape, order="F")
    slopes = [np.gradient(mean, axis=axis)[at] for axis in range(3) if mean.shape[axis] > 1]
    factors = (1, *(each - each.mean() for each in at))
    fields = np.array([mean[at], *(slope * by for slope in slopes for by in factors)], float).T
    moved = total = 0.0
    for group in groups_of(table):
        values = group.anisotropic(sample[group.volumes]).T
        values -= np.outer(fields[:, 0], fields[:, 0] @ values) / (fields[:, 0] ** 2).sum()
        moved += ((fields @ np.linalg.lstsq(fields, values, rcond=None)[0]) ** 2).sum()
        total += (values**2).sum()
    return moved / max(total, 1e-30)


@dataclass(frozen=True)
class Signals:
    """An image's tissue mask, its mean over the volumes, and the signals of a sample of its voxels.

    Attributes
    ----------
    anisotropy
        Each voxel's five coefficients in the table's frame, or None if the table cannot give them.
    sample
        The signals in the mask, with a row for each volume.
    background
        The typical signal outside the mask, or 0 if nothing is outside.
    has_moved
        Whether much of the differences between a shell's volumes is due to displacements.
    """

    mask: Bools
    mean: Floats
    anisotropy: np.ndarray | None
    sample: np.ndarray
    background: float
    has_moved: bool


def gather(
    volumes: Iterable[np.ndarray], shape: tuple[int, ...], table: Table, mask: Bools | None
) -> Signals:
    """Read the volumes once. Without a mask, the tissue is found in their mean."""
    weights, size = _anisotropy_weights(table), int(np.prod(shape))
    places = np.arange(size) if mask is None else np.flatnonzero(mask.ravel("F"))
    if len(places) > (most := min(_MOST_SAMPLED, _MOST_VALUES // len(table))):
        places = np.sort(np.random.default_rng(0).choice(places, most, replace=False))
    sample = np.zeros((len(table), len(places)), np.float32)
    sums = np.zeros((1 + len(BASIS), size), np.float32)
    for number, volume in enumerate(volumes):
        values = np.asarray(volume).ravel("F").astype(np.float32)
        values[~np.isfinite(values)] = 0
        sample[number] = values[places]
        sums[0] += values
        for total, weight in zip(
            sums[1:], () if weights is None else weights[number], strict=False
        ):
            total += np.float32(weight) * values
    mean = sums[0].reshape(shape, order="F") / len(table)
    if mask is None and mean.max() > 0:
        mask = _eroded(mean > _LOWER * _otsu(mean))
    mask = mean > 0 if mask is None else mask & (mean > 0)
    anisotropy = None if weights is None else sums[1:].T.reshape((*shape, -1), order="F")
    background = float(np.median(mean[~mask])) if not mask.all() else 0.0
    inside = mask.ravel("F")[places]
    sample = sample[:, inside]
    has_moved = (
        inside.sum() >= _FEWEST_FOR_MOTION
        and _moved_share(sample, mean, places[inside], table) > _MOVED
    )
    return Signals(mask, mean, anisotropy, sample, background, bool(has_moved))
