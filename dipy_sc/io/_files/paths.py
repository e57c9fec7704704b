"""File names: image suffixes, stems, and the files that belong to an image."""

import os
from collections.abc import Iterable
from pathlib import Path

NIFTI_SUFFIXES = (".nii.gz", ".nii.bz2", ".nii")
MRTRIX_SUFFIXES = (".mif.gz", ".mif", ".mih")
# The suffixes of images whose headers hold a gradient table, and the format of that table.
HEADERS = dict.fromkeys(MRTRIX_SUFFIXES, "mif") | {".nrrd": "nrrd", ".nhdr": "nrrd"}
_OTHER_IMAGES = (
    *HEADERS, ".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh", ".mnc", ".par", ".rec", ".dcm",
)  # fmt: skip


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


def first_existing(folder: Path, names: list[str]) -> Path | None:
    """Return the first of the files that exists, preferring an exact match of letter case."""
    exact = next((folder / name for name in names if _is_file_or_link(folder / name)), None)
    if exact is not None or not os.access(folder, os.R_OK) or not os.path.isdir(folder):
        return exact
    present = {name.lower(): folder / name for name in sorted(os.listdir(folder))}
    found = (present[name.lower()] for name in names if name.lower() in present)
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
