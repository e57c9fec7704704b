"""File names: images, stems, and the files that belong together."""

import os
from collections.abc import Iterable
from pathlib import Path

NIFTI_SUFFIXES = (".nii.gz", ".nii.bz2", ".nii")
_OTHER_IMAGES = (
    ".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh", ".mif", ".mif.gz", ".mih",
    ".nrrd", ".nhdr", ".mnc", ".par", ".rec", ".dcm",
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


def existing(folder: Path, names: list[str]) -> Path | None:
    """The first of the files that exists, in the same letter case if possible."""
    exact = next((folder / name for name in names if os.path.isfile(folder / name)), None)
    if exact is not None or not os.access(folder, os.R_OK) or not os.path.isdir(folder):
        return exact
    present = {path.name.lower(): path for path in sorted(folder.iterdir()) if os.path.isfile(path)}
    return next((present[name.lower()] for name in names if name.lower() in present), None)


def gradients_beside(image: Path) -> Path | None:
    """The bvec or MRtrix table with the image's name; for HCP's data.nii.gz, `bvecs`."""
    stem = without(image, NIFTI_SUFFIXES).name
    names = [f"{stem}.bvec", f"{stem}.bvecs", f"{stem}.b"]
    return existing(image.parent, [*names, "bvecs"] if stem == "data" else names)


def sidecar_beside(image: Path) -> Path | None:
    """The BIDS JSON file with the image's name."""
    return existing(image.parent, [f"{without(image, NIFTI_SUFFIXES).name}.json"])
