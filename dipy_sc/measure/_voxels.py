"""Choosing the voxels to fit, while only one volume of the image is held at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dipy_sc.base._arrays import Bools, Floats
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.table._table import Table

_FAINT = 0.01  # weaker signals are scaled up, since dipy clips signals at 0.0001

Volumes = Callable[[], Iterable[np.ndarray]]  # each call starts a new pass over the image


@dataclass(frozen=True)
class Voxels:
    """The signals of a sample of the mask's voxels, and of one slice for the maps.

    `origin` is "given", "median_otsu", or "all" if there is no mask. `n_usable` and `n_left_out`
    add up to the mask's size. Data that are not 4D have no slice.
    """

    signals: Floats
    origin: str
    n_usable: int
    n_left_out: int
    slice_number: int | None
    slice_mask: Bools
    slice_signals: Floats


def as_array(value: Any, name: str) -> np.ndarray:
    """Return the real numbers of an array or a nibabel image."""
    array = np.asarray(getattr(value, "dataobj", value))
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise SchemeError(
            f"{name} must be an array of real numbers, or a nibabel image of them; load a file "
            "with nibabel.load, and take the magnitude of complex data"
        )
    return array


def _shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def checked_mask(mask: Any, shape: tuple[int, ...]) -> Bools:
    """Return the voxels above zero, if there are any and the mask has the given shape."""
    array = as_array(mask, opt("mask"))
    if array.shape not in (shape, (*shape, 1)):
        raise SchemeError(
            f"{opt('mask')} has {_shape_text(array.shape)} voxels, but the scan has "
            f"{_shape_text(shape)}; give a mask on the scan's own grid"
        )
    if not (inside := array.reshape(shape) > 0).any():
        raise SchemeError(
            f"{opt('mask')} is empty, since no voxel is above 0; give another, or leave it out"
        )
    return inside


def _brain_mask(images: Iterable[Floats]) -> Bools:
    """Return what dipy's median_otsu finds in any of the images.

    In the b0s alone its threshold may keep only the fluid, which the weighted volumes lack.
    """
    from dipy.segment.mask import median_otsu

    with np.errstate(invalid="ignore", divide="ignore"):  # an image may be constant
        masks = [median_otsu(image, median_radius=2, numpass=1)[1] for image in images]
    return np.any(masks, axis=0)


def sample_voxels(
    volumes: Volumes, shape: tuple[int, ...], table: Table, mask: Bools | None, limit: int
) -> Voxels:
    """Read the image twice: to find the usable voxels, and to gather at most `limit` of them."""
    usable, sums = np.ones(shape, bool), np.zeros((2, *shape))
    for number, volume in enumerate(volumes()):
        if not table.omitted[number]:
            positive = np.isfinite(volume) & (volume > 0)
            usable &= positive
            if not positive.any():
                raise SchemeError(
                    f"volume {number} has no value above 0; leave it out with {opt('exclude')}"
                )
            if mask is None:
                sums[int(table.b0s[number])] += np.where(positive, volume, 0)
    origin = "given"
    if mask is None:
        mask, origin = np.zeros(shape, bool), "median_otsu"
        if len(shape) == 3:
            mask = _brain_mask(image for image in sums if image.any()) & sums.any(axis=0)
        if not mask.any():
            mask, origin = np.ones(shape, bool), "all"
    usable &= mask
    if not usable.any():
        raise SchemeError(
            "every voxel to be fitted is NaN, zero or negative in some volume; leave out the "
            f"faulty volumes with {opt('exclude')}, or give another {opt('mask')}"
        )
    places = np.flatnonzero(usable)
    sample = np.sort(np.random.default_rng(0).permutation(places)[:limit])
    slice_number, slice_mask = None, np.zeros((0, 0), bool)
    if len(shape) == 3:
        slice_number = int(usable.sum(axis=(0, 1)).argmax())
        slice_mask = usable[..., slice_number]
        sample = np.append(sample, places[places % shape[2] == slice_number])
    where = np.unravel_index(sample, shape)
    signals = np.column_stack([volume[where] for volume in volumes()]).astype(float)
    if (typical := np.median(signals[:, ~table.omitted])) < _FAINT:
        signals /= typical
    size, n_left_out = min(len(places), limit), int(mask.sum()) - len(places)
    return Voxels(
        signals[:size], origin, len(places), n_left_out, slice_number, slice_mask, signals[size:]
    )
