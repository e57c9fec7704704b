"""Copying volumes of a NIfTI image byte for byte, in one pass and with bounded memory."""

import bz2
import gzip
import itertools
import math
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import FormatError
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import NIFTI_SUFFIXES, matching_suffix
from dipy_sc.io._files.text import PathLike, as_path, unreadable
from dipy_sc.io._scans.extensions import Extensions
from dipy_sc.io._scans.per_volume import Expected
from dipy_sc.table._dipy import Indices, volumes_to_take

_CHUNK = 1 << 20
_SAME_GRID = 0.005  # of a voxel; converters round positions by less than this
_MAX_OPEN = 16  # files
_GZIP_LEVEL = 1  # nibabel's default


def _nifti_suffix(path: Path) -> str:
    suffix = matching_suffix(path, NIFTI_SUFFIXES)
    if not suffix:
        raise FormatError(
            f"{path}: images must be single NIfTI files (.nii or .nii.gz); "
            "nib-convert or mrconvert can make one"
        )
    return suffix


def _load(path: Path) -> Any:
    import nibabel as nib  # imported late, so that jobs on tables start quickly

    try:
        path.open("rb").close()
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        return nib.load(path)
    except Exception as error:  # nibabel raises many exception types for a bad header
        raise FormatError(f"{path} is damaged or is no image: {error}") from None


def affine_of(path: Path) -> Floats:
    """Return the affine of any NIfTI image, including a 3D one."""
    _nifti_suffix(path)
    return np.array(_load(path).affine)


@dataclass(frozen=True)
class Image:
    """The header and the data layout of a 4D NIfTI image."""

    path: Path
    header: Any
    affine: Floats
    n_volumes: int
    offset: int
    volume_bytes: int
    scaling: tuple[float, float]  # slope and intercept
    extensions: Extensions | None = None  # once it is `checked`
    following: tuple["Image", ...] = ()  # set by `join`: the images whose volumes follow

    @classmethod
    def open(cls, path: Path, allow_3d: bool = False) -> Self:
        """Read and check the header. A 3D image is one volume."""
        from nibabel import Nifti1Image

        _nifti_suffix(path)
        image = _load(path)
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
        scaling = float(proxy.slope), float(proxy.inter)
        found = cls(path, header, image.affine, int(shape[3]), offset, size, scaling)
        if _nifti_suffix(path) == ".nii" and path.stat().st_size < offset + size * shape[3]:
            raise found.damaged("it is truncated")
        return found

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one volume."""
        return tuple(self.header.get_data_shape()[:3])

    def volumes(self) -> Iterator[Floats]:
        """Read the scaled values of one volume after another."""
        dtype, (slope, intercept) = self.header.get_data_dtype(), self.scaling
        if dtype.kind not in "iuf":
            raise FormatError(f"{self.path} holds no real numbers; give a magnitude image")
        with ExitStack() as stack:
            reader = _Reader(self, stack)
            reader.copy(self.offset, [])
            for _ in range(self.n_volumes):
                values = np.frombuffer(reader.read(self.volume_bytes), dtype).astype(float)
                yield (slope * values + intercept).reshape(self.shape, order="F")

    def checked(self, expected: Expected) -> Self:
        """Return the image with its extensions parsed and checked against the scan."""
        with ExitStack() as stack:
            raw = _Reader(self, stack).read(self.offset)[self.header.sizeof_hdr :]
        extensions = Extensions.of(raw, self.header.endianness, self.path, expected)
        return replace(self, extensions=extensions)

    def _difference(self, other: "Image") -> str | None:
        grids = [" x ".join(map(str, each.shape)) for each in (self, other)]
        types = [each.header.get_data_dtype() for each in (self, other)]
        if grids[0] != grids[1]:
            return f"grid: {grids[0]} and {grids[1]} voxels; resample one"
        corners = np.array(list(itertools.product(*((0, size) for size in self.shape), [1])))
        apart = np.linalg.norm(corners @ (self.affine - other.affine).T, axis=1).max()
        if apart > _SAME_GRID * np.linalg.norm(self.affine[:3, :3], axis=0).min():
            return f"affine, by up to {apart:.3g} mm; register one to the other"
        remedy = "`mrconvert -datatype float32` makes them alike"
        if types[0].name != types[1].name:
            return f"data type: {types[0].name} and {types[1].name}; {remedy}"
        if types[0] != types[1]:
            return f"the byte order of their data type; {remedy}"
        if self.scaling != other.scaling:
            return f"scaling: slope and intercept {self.scaling} and {other.scaling}; {remedy}"
        return None

    def join(self, others: Sequence["Image"]) -> Self:
        """Append the volumes of other images. Their grid, affine, type and scaling must match."""
        for other in others:
            if difference := self._difference(other):
                raise FormatError(f"{self.path} and {other.path} differ in {difference}")
        assert self.extensions is not None
        extensions = self.extensions.join([o.extensions for o in others if o.extensions], self.path)
        return replace(self, extensions=extensions, following=tuple(others))

    def write(self, wanted: Mapping[Path, Ints], outputs: Outputs) -> None:
        """Stage an image for each path, with the given volumes in the given order."""
        _copy_volumes(self, wanted, outputs)

    def damaged(self, reason: object) -> FormatError:
        """Return the error for data that do not match the header."""
        return FormatError(f"{self.path} is damaged: {reason}")


class _Reader:
    """A sequential reader that reports read errors as a damaged image, unlike write errors."""

    def __init__(self, image: Image, stack: ExitStack) -> None:
        from nibabel.openers import Opener

        self.image, self.uncompressed = image, _nifti_suffix(image.path) == ".nii"
        self.file = stack.enter_context(Opener(str(image.path)))

    def read(self, size: int, whole: bool = True) -> bytes:
        try:
            data = self.file.read(size)
        except (OSError, EOFError, zlib.error) as error:
            raise self.image.damaged(
                "it is truncated" if isinstance(error, EOFError) else error
            ) from None
        if whole and len(data) < size:
            raise self.image.damaged("it is truncated")
        return bytes(data)

    def copy(self, size: int, sinks: list[IO[bytes]]) -> None:
        if self.uncompressed and not sinks:
            self.file.seek(size, 1)
            return
        for start in range(0, size, _CHUNK):
            data = self.read(min(_CHUNK, size - start))
            for sink in sinks:
                sink.write(data)


def _header_bytes(image: Image, raw: bytes, indices: Ints) -> bytes:
    """Return the original header with dim[4] updated, followed by the selected extensions."""
    assert image.extensions is not None
    extensions = image.extensions.take(indices)
    fields = np.frombuffer(raw, image.header.structarr.dtype).copy()
    fields["dim"][0, 0] = max(fields["dim"][0, 0], 4)
    fields["dim"][0, 4] = len(indices)
    if len(raw) + len(extensions) != image.offset:
        fields["vox_offset"] = len(raw) + len(extensions)
    return fields.tobytes() + extensions


def _open_sink(staged: Path, suffix: str, stack: ExitStack) -> Any:
    file = stack.enter_context(staged.open("wb"))
    if suffix == ".nii.gz":  # omit the name and time, so that the output is reproducible
        return stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0))
    return stack.enter_context(bz2.BZ2File(file, "wb")) if suffix == ".nii.bz2" else file


def _copy_volumes(image: Image, wanted: Mapping[Path, Ints], outputs: Outputs) -> None:
    """Copy volumes to all outputs in one pass over the input.

    Up to `_MAX_OPEN` outputs with ascending indices are streamed directly. The others are assembled
    afterwards from a temporary spool file.
    """
    size, staged = image.volume_bytes, {path: outputs.stage(path) for path in wanted}
    in_order = [path for path, indices in wanted.items() if (np.diff(indices) > 0).all()]
    members = {path: set(wanted[path].tolist()) for path in in_order[:_MAX_OPEN]}
    later = [path for path in wanted if path not in members]
    spooled = np.unique(np.concatenate([np.zeros(0, np.int64), *(wanted[p] for p in later)]))

    def begin(path: Path, stack: ExitStack) -> Any:
        sink = _open_sink(staged[path], _nifti_suffix(path), stack)
        sink.write(_header_bytes(image, raw, wanted[path]))
        return sink

    with ExitStack() as stack:
        raw, first = _Reader(image, stack).read(image.header.sizeof_hdr), 0
        sinks = [(begin(path, stack), volumes) for path, volumes in members.items()]
        if later:
            spool = stack.enter_context(tempfile.TemporaryFile(dir=later[0].parent))
            sinks.append((spool, set(spooled.tolist())))
        for run in (image, *image.following):
            reader = _Reader(run, stack)
            reader.copy(run.offset, [])
            for volume in range(first, first + run.n_volumes):
                reader.copy(size, [sink for sink, volumes in sinks if volume in volumes])
            first += run.n_volumes
            while not reader.uncompressed and reader.read(_CHUNK, whole=False):
                pass  # read to the end, where the checksum is verified
        for path in later:
            with ExitStack() as own:
                sink = begin(path, own)
                for place in np.searchsorted(spooled, wanted[path]):
                    spool.seek(int(place) * size)
                    for start in range(0, size, _CHUNK):
                        sink.write(spool.read(min(_CHUNK, size - start)))


def take_volumes(
    in_file: PathLike,
    out_file: PathLike,
    indices: Indices | None = None,
    *,
    exclude: Indices | None = None,
    overwrite: bool = False,
) -> Path:
    """Write an image with some volumes of another, bit for bit.

    The data type, scaling and affines are kept. Header extensions are cut with the volumes where
    we understand them; any other is kept, with a warning. Memory does not grow with the image.

    Parameters
    ----------
    in_file, out_file : path
        NIfTI-1 or NIfTI-2, as .nii or .nii.gz.
    indices : sequence of int, or of bool
        Volume numbers from 0, in the order wanted, or a mask.
    exclude : sequence of int, or of bool
        Volumes to leave out; without `indices`, all the others are taken.
    overwrite : bool
        The input is never overwritten.

    Returns
    -------
    Path
        `out_file`.

    Examples
    --------
    >>> import tempfile, nibabel as nib
    >>> from dipy.data import get_fnames
    >>> image = get_fnames(name="small_64D")[0]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nib.load(take_volumes(image, f"{folder}/three.nii.gz", [0, 5, 9])).shape
    (10, 10, 10, 3)
    """
    image, target = Image.open(as_path(in_file, "in_file")), as_path(out_file, "out_file")
    rows = volumes_to_take(indices, exclude, image.n_volumes)
    with Outputs([image.path], overwrite) as outputs:
        image.checked(Expected(image.n_volumes)).write({target: rows}, outputs)
    return target
