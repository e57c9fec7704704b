"""The diffusion scans of a BIDS folder, with the files that each inherits."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dipy_sc.base._messages import FormatError
from dipy_sc.io._text import read_text

_PATTERNS = [
    f"sub-*/{session}dwi/sub-*_dwi.nii{gz}" for session in ("", "ses-*/") for gz in ("", ".gz")
]


def _entities(path: Path) -> set[str]:
    return set(path.name.partition(".")[0].split("_"))


@dataclass(frozen=True)
class BidsScan:
    """An image by its path within the folder."""

    root: Path
    name: str

    @property
    def image(self) -> Path:
        """The image's full path."""
        return self.root / self.name

    def inherited(self, extension: str) -> list[Path]:
        """The files that apply to the image, from the most general to the most specific.

        One applies if it lies in the image's folder or above, and has only entities of the image.
        """
        found = []
        for folder in reversed(Path(self.name).parents):
            named = (self.root / folder).glob(f"*dwi{extension}")
            applying = [path for path in named if _entities(path) <= _entities(self.image)]
            found += sorted(applying, key=lambda path: (len(_entities(path)), path.name))
        return found

    def nearest(self, extension: str) -> Path:
        """The one bval or bvec file that counts."""
        found = self.inherited(extension)
        if not found:
            raise FormatError(f"{self.name} has no {extension} file, beside it or above")
        for other in found[:-1]:
            if other.parent == found[-1].parent and not _entities(other) < _entities(found[-1]):
                raise FormatError(f"both {other.name} and {found[-1].name} apply to {self.name}")
        return found[-1]

    def metadata(self) -> dict[str, Any]:
        """The inherited JSON sidecars, merged."""
        merged: dict[str, Any] = {}
        for path in self.inherited(".json"):
            text = read_text(path)
            try:
                merged |= json.loads(text)
            except (ValueError, TypeError) as error:
                raise FormatError(f"{path} is not a JSON object: {error}") from None
        return merged

    def to_dict(self) -> dict[str, Any]:
        """As plain values, which change whenever one of its files does."""
        files = [
            self.image,
            *(p for kind in (".bval", ".bvec", ".json") for p in self.inherited(kind)),
        ]
        stats = [(path, path.stat()) for path in files if os.path.exists(path)]
        stamps = [f"{path.relative_to(self.root)} {s.st_size} {s.st_mtime_ns}" for path, s in stats]
        return {"root": str(self.root), "name": self.name, "stamps": stamps}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """The reverse of `to_dict`."""
        return cls(Path(values["root"]), values["name"])


def find_scans(root: Path) -> list[BidsScan]:
    """Every diffusion image, in the order of their names."""
    if not root.is_dir():
        raise FormatError(f"there is no folder {root}")
    names = sorted(path.relative_to(root).as_posix() for p in _PATTERNS for path in root.glob(p))
    if not names:
        raise FormatError(f"{root} has no scans like sub-*/[ses-*/]dwi/sub-*_dwi.nii.gz")
    return [BidsScan(root, name) for name in names]
