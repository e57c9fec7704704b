"""What a job made."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dipy_sc.base._messages import SchemeError
from dipy_sc.base._options import Scoring
from dipy_sc.io._scan import Scan
from dipy_sc.measure._assess import measure
from dipy_sc.measure._quality import FORMAT_VERSION, Quality
from dipy_sc.schemes._selection import Choice
from dipy_sc.table._table import Table

# Files by role: a format's name, "image", "indices", "columns", "companions", "sidecars",
# "plot", "html", or one of a job's own.
Files = dict[str, list[Path]]


@dataclass
class Made:
    """One result. A subset has a `bound`, and is drawn against the `whole` that it came from."""

    scan: Scan
    quality: Quality | None
    proven: bool | None = None
    bound: float | None = None
    whole: Table | None = None
    files: Files = field(default_factory=dict)
    console: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)  # the job's own, for JSON and nodes
    notes: list[str] = field(default_factory=list)  # the same, as sentences

    @property
    def source(self) -> str | None:
        """Of a new design."""
        return None if self.scan.table is None else self.scan.table.source

    @property
    def indices(self) -> list[int] | None:
        """Into the input, if volumes were chosen."""
        return None if self.scan.indices is None else self.scan.indices.tolist()

    @property
    def paths(self) -> list[Path]:
        """All files written."""
        return [path for paths in self.files.values() for path in paths]

    def to_dict(self) -> dict[str, Any]:
        """The quality figures, and what else is known, for JSON."""
        more = {
            "indices": self.indices,
            "proven": self.proven,
            "bound": self.bound,
            "source": self.source,
            **self.figures,
            "console": self.console or None,
            "files": list(map(str, self.paths)) or None,
        }
        figures = self.quality.to_dict() if self.quality else {"format_version": FORMAT_VERSION}
        return figures | {key: value for key, value in more.items() if value is not None}


def chosen_of(scan: Scan, choice: Choice) -> Made:
    """For the jobs that select."""
    whole = None if choice.bound is None else scan.table
    return Made(scan.cut(choice.indices), choice.quality, choice.proven, choice.bound, whole)


def measured_if_shelled(scan: Scan) -> Made:
    """For the jobs that need no shells, and so work on any table or none."""
    try:
        return Made(scan, None if scan.table is None else measure(scan.table, Scoring()))
    except SchemeError:
        return Made(scan, None)
