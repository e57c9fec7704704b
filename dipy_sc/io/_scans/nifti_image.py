"""NIfTI images: their header, reading their values, and writing some of their volumes."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import FormatError
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import NIFTI_SUFFIXES, matching_suffix
from dipy_sc.io._files.text import unreadable
from dipy_sc.io._scans.extensions import Extensions
from dipy_sc.io._scans.per_volume import Expected
from dipy_sc.io._scans.volume_data import Copy, Reader, VolumeData, copy_volumes, real_values

_SAME_GRID = 0.005  # of a voxel; converters round positions by less than this


def _check_suffix(path: Path) -> None:
    if not matching_suffix(path, NIFTI_SUFFIXES):
        raise FormatError(
            f"{path} must be a single NIfTI file (.nii or .nii.gz); "
            "nib-convert or mrconvert converts between formats"
        )


def load_nifti(path: Path) -> Any:
    """Open a NIfTI image of any dimension with nibabel."""
    import nibabel as nib  # imported late, so that jobs on tables start quickly

    _check_suffix(path)
    try:
        path.open("rb").close()
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        return nib.load(path)
    except Exception as error:  # nibabel raises many exception types for a bad header
        raise FormatError(f"{path} is damaged or is not an image: {error}") from None


@dataclass(frozen=True)
class NiftiImage:
    """The header and the data layout of a 4D NIfTI image."""

    path: Path
    header: Any
    affine: Floats
    data: VolumeData
    scaling: tuple[float, float]  # slope and intercept
    extensions: Extensions | None = None  # once it is `checked`
    following: tuple["NiftiImage", ...] = ()  # set by `join`: the images whose volumes follow

    @classmethod
    def open(cls, path: Path, allow_3d: bool = False) -> Self:
        """Read and check the header. A 3D image is one volume."""
        from nibabel import Nifti1Image

        image = load_nifti(path)
        proxy = image.dataobj
        header, shape = image.header, image.shape
        if allow_3d and len(shape) == 3:
            shape = (*shape, 1)
        if (
            not isinstance(image, Nifti1Image)
            or len(shape) < 4
            or set(shape[4:]) - {1}
            or min(shape) < 1
        ):
            raise FormatError(f"{path} is {len(shape)}D with shape {shape}; a 4D image is needed")
        _checks.volumes(shape[3], str(path))
        offset = max(int(proxy.offset), header.single_vox_offset)
        size = math.prod(shape[:3]) * image.get_data_dtype().itemsize
        data = VolumeData(path, offset, int(shape[3]), size)
        data.check_size()
        return cls(path, header, image.affine, data, (float(proxy.slope), float(proxy.inter)))

    @property
    def n_volumes(self) -> int:
        """The size of the fourth axis."""
        return self.data.n_volumes

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one volume."""
        return tuple(self.header.get_data_shape()[:3])

    def volumes(self) -> Iterator[Floats]:
        """Read the scaled values of one volume after another."""
        return real_values(self.data, self.header.get_data_dtype(), self.scaling, self.shape)

    def checked(self, expected: Expected) -> Self:
        """Return the image with its extensions parsed and checked against the scan."""
        with ExitStack() as stack:
            raw = Reader(self.data, stack).read(self.data.offset)[self.header.sizeof_hdr :]
        extensions = Extensions.of(raw, self.header.endianness, self.path, expected)
        return replace(self, extensions=extensions)

    def _difference(self, other: "NiftiImage") -> str | None:
        grids = [" x ".join(map(str, each.shape)) for each in (self, other)]
        types = [each.header.get_data_dtype() for each in (self, other)]
        if grids[0] != grids[1]:
            return f"grid: {grids[0]} and {grids[1]} voxels; resample one"
        corners = np.array(list(itertools.product(*((0, size) for size in self.shape), [1])))
        apart = np.linalg.norm(corners @ (self.affine - other.affine).T, axis=1).max()
        if apart > _SAME_GRID * np.linalg.norm(self.affine[:3, :3], axis=0).min():
            return f"affine, by up to {apart:.3g} mm; register one to the other"
        remedy = "`mrconvert -datatype float32` gives them the same type"
        if types[0].name != types[1].name:
            return f"data type: {types[0].name} and {types[1].name}; {remedy}"
        if types[0] != types[1]:
            return f"the byte order of their data type; {remedy}"
        if self.scaling != other.scaling:
            return f"scaling: slope and intercept {self.scaling} and {other.scaling}; {remedy}"
        return None

    def join(self, others: Sequence["NiftiImage"]) -> Self:
        """Append the volumes of other images. Their grid, affine, type and scaling must match."""
        for other in others:
            if difference := self._difference(other):
                raise FormatError(f"{self.path} and {other.path} differ in {difference}")
        assert self.extensions is not None
        extensions = self.extensions.join([o.extensions for o in others if o.extensions], self.path)
        return replace(self, extensions=extensions, following=tuple(others))

    def _header_bytes(self, raw: bytes, indices: Ints) -> bytes:
        """Return the original header with dim[4] updated, followed by the selected extensions."""
        assert self.extensions is not None
        extensions = self.extensions.take(indices)
        fields = np.frombuffer(raw, self.header.structarr.dtype).copy()
        fields["dim"][0, 0] = max(fields["dim"][0, 0], 4)
        fields["dim"][0, 4] = len(indices)
        if len(raw) + len(extensions) != self.data.offset:
            fields["vox_offset"] = len(raw) + len(extensions)
        return fields.tobytes() + extensions

    def write(self, wanted: Mapping[Path, Ints], outputs: Outputs) -> None:
        """Stage an image for each path, with the given volumes in the given order."""
        with ExitStack() as stack:
            raw, copies = Reader(self.data, stack).read(self.header.sizeof_hdr), []
        for path, indices in wanted.items():
            _check_suffix(path)
            copies.append(
                Copy(path, outputs.stage(path), self._header_bytes(raw, indices), indices)
            )
        copy_volumes([run.data for run in (self, *self.following)], copies)
