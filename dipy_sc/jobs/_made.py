"""What a job made."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dipy_sc.base._messages import SchemeError, warn
from dipy_sc.base._options import Scoring
from dipy_sc.io._scans.scan import Scan
from dipy_sc.measure._assess import measure
from dipy_sc.measure._precision import Modelling, Precision, precision_of
from dipy_sc.measure._quality import FORMAT_VERSION, Quality
from dipy_sc.measure._tissue import model_tissue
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
    precision: Precision | None = None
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
            "precision": self.precision and self.precision.to_dict(),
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


def with_precision(made: Made, modelling: Modelling) -> Made:
    """If a model is named. If only a subset cannot support it, that is a warning."""
    if modelling.model is None:
        return made
    table, settings = made.scan.gradients, (modelling.model, modelling.snr, model_tissue())
    if made.whole is None:
        return replace(made, precision=precision_of(table, *settings))
    whole = precision_of(made.whole, *settings)
    try:
        return replace(made, precision=replace(precision_of(table, *settings), whole=whole))
    except SchemeError as error:
        warn(f"the subset of {len(table)} volumes cannot be fitted: {error.template}")
        return made


def measured_if_shelled(scan: Scan) -> Made:
    """For the jobs that need no shells, and so work on any table or none."""
    try:
        return Made(scan, None if scan.table is None else measure(scan.table, Scoring()))
    except SchemeError:
        return Made(scan, None)
