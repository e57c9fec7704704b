"""File names: images, stems, and the files that belong together."""

import os
from collections.abc import Iterable
from pathlib import Path

NIFTI_SUFFIXES = (".nii.gz", ".nii.bz2", ".nii")
# Images whose headers hold a gradient table, with the format of that.
HEADERS = {".mif": "mif", ".mif.gz": "mif", ".mih": "mif", ".nrrd": "nrrd", ".nhdr": "nrrd"}
_OTHER_IMAGES = (
    *HEADERS, ".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh", ".mnc", ".par", ".rec", ".dcm",
)  # fmt: skip


def suffix_among(path: Path, suffixes: Iterable[str]) -> str:
    """The first of the suffixes that the name ends with, in any letter case; else ""."""
    return next((suffix for suffix in suffixes if path.name.lower().endswith(suffix)), "")


def without(path: Path, suffixes: Iterable[str]) -> Path:
    """The path less the first of the suffixes that it ends with."""
    name = path.name[: len(path.name) - len(suffix_among(path, suffixes))]
    return path.with_name(name) if name else path


def plus(prefix: Path, suffix: str) -> Path:
    """The prefix with more characters; unlike `with_suffix`, it keeps any dots."""
    return prefix.parent / (prefix.name + suffix)


def is_image(path: Path) -> bool:
    """Whether the name is an image's, even of a kind that we refuse."""
    return bool(suffix_among(path, NIFTI_SUFFIXES + _OTHER_IMAGES))


def header_format(path: Path) -> str | None:
    """The format of the table in an image's header, by the image's name."""
    return HEADERS.get(suffix_among(path, HEADERS))


def stem_of(image: Path) -> str:
    """An image's name without its extension."""
    return without(image, NIFTI_SUFFIXES).name


def _is_there(path: Path) -> bool:
    """A link that leads nowhere counts, so that reading it can tell of it."""
    return os.path.lexists(path) and not os.path.isdir(path)


def existing(folder: Path, names: list[str]) -> Path | None:
    """The first of the files that exists, in the same letter case if possible."""
    exact = next((folder / name for name in names if _is_there(folder / name)), None)
    if exact is not None or not os.access(folder, os.R_OK) or not os.path.isdir(folder):
        return exact
    present = {name.lower(): folder / name for name in sorted(os.listdir(folder))}
    found = (present[name.lower()] for name in names if name.lower() in present)
    return next(filter(_is_there, found), None)


def gradients_beside(image: Path) -> Path | None:
    """The bvec or MRtrix table with the image's name; for HCP's data.nii.gz, `bvecs`."""
    stem = stem_of(image)
    names = [f"{stem}.bvec", f"{stem}.bvecs", f"{stem}.b"]
    return existing(image.parent, [*names, "bvecs"] if stem == "data" else names)


def sidecar_beside(image: Path) -> Path | None:
    """The BIDS JSON file with the image's name."""
    return existing(image.parent, [f"{stem_of(image)}.json"])
