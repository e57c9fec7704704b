"""The diffusion scans of a BIDS folder, with the files that each inherits."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.io._files.json_text import read_object
from dipy_sc.io._gradients.encoding_files import beside

_PATTERNS = [
    f"sub-*/{session}dwi/sub-*_dwi.nii{gz}" for session in ("", "ses-*/") for gz in ("", ".gz")
]
_INHERITED = ("dwi.bval", "dwi.bvec", "dwi.json")
# A scan's image, table and sidecar are read as such. Other files of its stem may list the volumes.
_READ_ENDINGS = (".nii.gz", ".nii", ".bval", ".bvec", ".bshape", ".echotime", ".json")
OWN_ENDINGS = (*_READ_ENDINGS, "_indices.txt")
_SCAN_FILE = re.compile(r"(.*_)?dwi(\..*|_indices\.txt)")
_IN_DATASET = re.compile(r"(.*/)(sub-[^/]+/(?:ses-[^/]+/)?dwi/sub-[^/]+_dwi\.[^/]+)")
_CONFOUNDS = re.compile(r"(sub-.*?)_(desc-confounds_timeseries|confounds)\.tsv")
_OF_IMAGE_ONLY = ("space", "desc", "res")  # entities that the name of a confounds table may lack


def _entities(path: Path) -> set[str]:
    return set(path.name.partition(".")[0].split("_"))


def is_scan_file(path: Path) -> bool:
    """Return whether a file has the suffix dwi, and so belongs to one or more diffusion scans."""
    return _SCAN_FILE.fullmatch(path.name) is not None


def _is_list_of(name: str, image: Path) -> bool:
    """Return whether a file beside an image may have an entry for each of its volumes."""
    stem = image.name.rpartition(".nii")[0]
    if name.startswith(f"{stem}."):
        return name.removeprefix(stem) not in _READ_ENDINGS
    match = _CONFOUNDS.fullmatch(name)
    own = set() if match is None else set(match[1].split("_"))
    lacking = {pair.partition("-")[0] for pair in _entities(image) - own - {"dwi"}}
    return bool(own) and own <= _entities(image) and lacking <= set(_OF_IMAGE_ONLY)


def merged_objects(sidecars: Sequence[Path]) -> dict[str, Any]:
    """Merge JSON sidecars, of which the last is the most specific."""
    return {key: value for path in sidecars for key, value in read_object(path).items()}


@dataclass(frozen=True)
class BidsScan:
    """A diffusion image, identified by its path relative to the dataset's root.

    `applicable_files` lists the files that apply by the BIDS inheritance principle, from the most
    general to the most specific. They are in the image's folder or above, and have no entity that
    the image lacks. `lists` holds the further files that may have an entry for each volume, such as
    QSIPrep's .b file and confounds.
    """

    root: Path
    name: str
    applicable_files: tuple[Path, ...]
    lists: tuple[Path, ...] = ()

    @property
    def participant(self) -> str:
        """The name of the participant's folder."""
        return self.folder.parts[0]

    @property
    def image(self) -> Path:
        """The image's full path."""
        return self.root / self.name

    @property
    def folder(self) -> Path:
        """The image's folder, relative to the dataset's root."""
        return Path(self.name).parent

    def entities(self, *without: str) -> list[str]:
        """Return the entities, such as ["sub-01", "dir-AP"], except those with the given keys."""
        pairs = self.image.name.rpartition("_dwi.nii")[0].split("_")
        return [pair for pair in pairs if pair.partition("-")[0] not in without]

    def inherited(self, extension: str) -> list[Path]:
        """Return the inherited files with one extension."""
        return [path for path in self.applicable_files if path.suffix == extension]

    def nearest(self, extension: str) -> Path:
        """Return the most specific bval or bvec file. Raise if it is missing or ambiguous."""
        found = self.inherited(extension)
        if not found:
            raise FormatError(f"{self.name} has no {extension} file, beside it or above")
        for other in found[:-1]:
            if other.parent == found[-1].parent and not _entities(other) < _entities(found[-1]):
                raise FormatError(f"both {other.name} and {found[-1].name} apply to {self.name}")
        return found[-1]

    def metadata(self) -> dict[str, Any]:
        """Return the merged content of the inherited JSON sidecars."""
        return merged_objects(self.inherited(".json"))


def _inheritable(folder: Path) -> list[Path]:
    paths = [folder / name for name in os.listdir(folder) if name.endswith(_INHERITED)]
    return sorted(paths, key=lambda path: (len(_entities(path)), path.name))


def _applicable(root: Path, name: Path, listed: Callable[[Path], list[Path]]) -> tuple[Path, ...]:
    above = (path for folder in reversed(name.parents) for path in listed(root / folder))
    return tuple(path for path in above if _entities(path) <= _entities(name))


def scan_at(path: Path) -> BidsScan | None:
    """Return the scan to which an image or a table belongs, if it lies in a BIDS dataset."""
    match = _IN_DATASET.fullmatch(Path(os.path.abspath(path)).as_posix())
    if match is None:
        return None
    root, name = Path(match[1]), Path(match[2])
    try:
        return BidsScan(root, name.as_posix(), _applicable(root, name, _inheritable))
    except OSError:  # reading the file itself reports a missing folder
        return None


def sidecars_of(path: Path) -> list[Path]:
    """Return the JSON sidecars of an image or a table: any that it inherits, and then its own."""
    scan, own = scan_at(path), beside([path], ".json")
    inherited = [] if scan is None else scan.inherited(".json")
    if own is None:
        return inherited
    return [each for each in inherited if each != Path(os.path.abspath(own))] + [own]


def find_scans(root: Path) -> list[BidsScan]:
    """Return every diffusion image of a dataset, sorted by name."""
    inheritable = cache(_inheritable)  # the root folder is large, and is searched for every scan

    def scan(name: Path) -> BidsScan:
        lists = [p for p in sorted((root / name).parent.iterdir()) if _is_list_of(p.name, name)]
        return BidsScan(root, name.as_posix(), _applicable(root, name, inheritable), tuple(lists))

    if not root.is_dir():
        raise FormatError(f"there is no folder {root}")
    scans = [scan(path.relative_to(root)) for pattern in _PATTERNS for path in root.glob(pattern)]
    if not scans:
        raise FormatError(f"{root} has no scans like sub-*/[ses-*/]dwi/sub-*_dwi.nii.gz")
    return sorted(scans, key=lambda scan: scan.name)


def folder_names(labels: Sequence[str], key: str) -> set[str]:
    """Return the folder names for labels that are given with or without their key."""
    return {f"{key}-{label.removeprefix(key + '-').rstrip('/')}" for label in labels}


def _folders(labels: Sequence[str], key: str, present: set[str], name: str) -> set[str]:
    wanted = folder_names(labels, key)
    if unknown := sorted(wanted - present):
        known = [folder.removeprefix(f"{key}-") for folder in sorted(present)]
        listing = ", ".join(known[:8]) + (", ..." if len(known) > 8 else "")
        raise FormatError(
            f"the study has no {', '.join(unknown)}; "
            + (f"{opt(name)} takes {listing}" if known else f"leave out {opt(name)}")
        )
    return wanted


def filter_by_label(
    scans: list[BidsScan], participants: Sequence[str], sessions: Sequence[str]
) -> list[BidsScan]:
    """Return the scans of the given participants and sessions; no labels select all.

    An unknown label is an error. A label without a diffusion scan gets only a warning, because a
    job array runs over all participants.
    """
    root = scans[0].root
    for labels, key, pattern, depth, name in (
        (participants, "sub", "sub-*/", 0, "participant_label"),
        (sessions, "ses", "sub-*/ses-*/", 1, "session_label"),
    ):
        if labels:
            wanted = _folders(labels, key, {path.name for path in root.glob(pattern)}, name)
            scans = [scan for scan in scans if scan.folder.parts[depth] in wanted]
            for without_scan in sorted(wanted - {scan.folder.parts[depth] for scan in scans}):
                warn(f"there is no diffusion scan in {without_scan}")
    return scans


def scan_groups(scans: Sequence[BidsScan]) -> list[list[BidsScan]]:
    """Group the parts and echoes of each acquisition, with the magnitude first."""
    groups: dict[tuple[Path | str, ...], list[BidsScan]] = {}
    for scan in scans:
        groups.setdefault((scan.folder, *scan.entities("part", "echo")), []).append(scan)
    derived = {"part-phase", "part-real", "part-imag"}
    return [
        sorted(group, key=lambda scan: not derived.isdisjoint(scan.entities()))
        for group in groups.values()
    ]
