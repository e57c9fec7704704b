"""File names: image suffixes, stems, and the files that belong to an image."""

import os
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import takewhile
from pathlib import Path

NIFTI_SUFFIXES = (".nii.gz", ".nii.bz2", ".nii")
MRTRIX_SUFFIXES = (".mif.gz", ".mif", ".mih")
# The suffixes of images whose headers hold a gradient table, and the format of that table.
HEADERS = dict.fromkeys(MRTRIX_SUFFIXES, "mif") | {".nrrd": "nrrd", ".nhdr": "nrrd"}
_OTHER_IMAGES = (
    *HEADERS, ".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh", ".mnc", ".par", ".rec", ".dcm",
)  # fmt: skip
IMAGE_SUFFIXES = (*NIFTI_SUFFIXES, *HEADERS)  # of the images that have gradient tables

_listings = ContextVar[dict[Path, list[tuple[str, str]]] | None]("listings", default=None)


def matching_suffix(path: Path, suffixes: Iterable[str]) -> str:
    """Return the first suffix that the name ends with, ignoring case, or "" if none does."""
    return next((suffix for suffix in suffixes if path.name.lower().endswith(suffix)), "")


def strip_suffix(path: Path, suffixes: Iterable[str]) -> Path:
    """Return the path without the first of the suffixes that it ends with."""
    name = path.name[: len(path.name) - len(matching_suffix(path, suffixes))]
    return path.with_name(name) if name else path


def append_suffix(prefix: Path, suffix: str) -> Path:
    """Append text to the file name; unlike `with_suffix`, this keeps any dots in the name."""
    return prefix.parent / (prefix.name + suffix)


def is_image(path: Path) -> bool:
    """Return whether the name has an image suffix, including those of unsupported formats."""
    return bool(matching_suffix(path, NIFTI_SUFFIXES + _OTHER_IMAGES))


def header_format(path: Path) -> str | None:
    """Return the format of the gradient table in an image's header, judging by its suffix."""
    return HEADERS.get(matching_suffix(path, HEADERS))


def stem_of(image: Path) -> str:
    """Return a NIfTI or MRtrix image's name without its extension."""
    return strip_suffix(image, NIFTI_SUFFIXES + MRTRIX_SUFFIXES).name


def data_file_of(image: Path) -> Path | None:
    """Return the file in which the voxels are written, if `image` is only a header."""
    return image.with_suffix(".dat") if matching_suffix(image, [".mih"]) else None


def _is_file_or_link(path: Path) -> bool:
    """Count a broken symlink as present, so that reading it reports the problem."""
    return os.path.lexists(path) and not os.path.isdir(path)


@contextmanager
def unchanging_folders() -> Iterator[None]:
    """Within this context, list each folder only once, however many scans are read from it."""
    token = _listings.set({})
    try:
        yield
    finally:
        _listings.reset(token)


def _listing(folder: Path) -> list[tuple[str, str]]:
    """Return a folder's names in lower case, each with its own spelling, in sorted order."""
    known = _listings.get()
    if known is not None and folder in known:
        return known[folder]
    try:
        names = sorted((name.lower(), name) for name in os.listdir(folder))
    except OSError:
        names = []
    return names if known is None else known.setdefault(folder, names)


def _names_from(folder: Path, start: str) -> list[str]:
    """Return the names in a folder that have a given start, in any letter case."""
    names, start = _listing(folder), start.lower()
    following = (names[k] for k in range(bisect_left(names, (start,)), len(names)))
    return [name for _, name in takewhile(lambda each: each[0].startswith(start), following)]


def _starts_with(path: Path, prefix: Path) -> bool:
    with suppress(OSError):
        respelt = append_suffix(prefix, path.name[len(prefix.name) :])
        return respelt.name == path.name or os.path.samestat(respelt.lstat(), path.lstat())
    return False


def starting_with(prefix: Path) -> list[Path]:
    """Return the files that start with a prefix, ignoring letter case if the file system does."""
    found = map(prefix.parent.joinpath, _names_from(prefix.parent, prefix.name))
    return [path for path in found if _starts_with(path, prefix) and _is_file_or_link(path)]


def _is_of_another_scan(folder: Path, name: str, wanted: str) -> bool:
    """Return whether the stems of two names differ in case, and some file exists under both."""
    other, own = (os.path.splitext(each)[0] + "." for each in (name, wanted))
    names = _names_from(folder, own) if other != own else []
    return any(other + each[len(own) :] in names for each in names if each.startswith(own))


def first_existing(folder: Path, names: list[str]) -> Path | None:
    """Return the first of the files that exists, preferring an exact match of letter case."""
    exact = next((folder / name for name in names if _is_file_or_link(folder / name)), None)
    if exact is not None:
        return exact
    found = (
        folder / name
        for wanted in names
        for name in _names_from(folder, wanted)
        if name.lower() == wanted.lower() and not _is_of_another_scan(folder, name, wanted)
    )
    return next(filter(_is_file_or_link, found), None)


def gradients_beside(image: Path) -> Path | None:
    """Return the bvec or MRtrix table with the image's stem, or `bvecs` for HCP's data.nii.gz."""
    stem = stem_of(image)
    names = [f"{stem}.bvec", f"{stem}.bvecs", f"{stem}.b"]
    return first_existing(image.parent, [*names, "bvecs"] if stem == "data" else names)


def bval_beside(image: Path) -> Path | None:
    """Return the bval file with the image's stem, if it exists."""
    return first_existing(image.parent, [f"{stem_of(image)}.bval", f"{stem_of(image)}.bvals"])


def sidecar_beside(image: Path) -> Path | None:
    """Return the BIDS JSON sidecar with the image's stem, if it exists."""
    return first_existing(image.parent, [f"{stem_of(image)}.json"])
