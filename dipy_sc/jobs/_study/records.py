"""The record of each scan: how it went, and what it was made from.

Records let a run be skipped without opening an image, and let `group` report on jobs that ran
elsewhere. One is written after its scan's files, so it never vouches for half a result.
"""

import json
import zlib
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import is_image
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.jobs._study.names import LOGS
from dipy_sc.measure._quality import FORMAT_VERSION
from dipy_sc.table._table import Table

Marks = dict[str, int | None]  # by file


def read_json(path: Path) -> dict[str, Any]:
    """One of our own files; empty if it is absent or spoilt."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def write_if_changed(path: Path, text: str) -> bool:
    """Whether it was. An equal file is left alone, and stays a link if it is in an annex."""
    data = text.encode(errors="replace")
    if path.is_file() and path.read_bytes() == data:
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    with Outputs(overwrite=True) as outputs:
        outputs.stage(path).write_bytes(data)
    return True


def mark_of(path: Path) -> int | None:
    """The size of an image, or the checksum of a text; None for a link that was not fetched."""
    try:
        return path.stat().st_size if is_image(path) else zlib.crc32(path.read_bytes())
    except OSError:
        return None if path.is_symlink() else -1


def input_marks(scan: BidsScan) -> Marks:
    """Of the image, and of the files that it inherits."""
    paths = (scan.image, *scan.applying)
    return {path.relative_to(scan.root).as_posix(): mark_of(path) for path in paths}


def modified(scan: BidsScan) -> int | None:
    """The image's time, for the changes that keep its size."""
    return scan.image.stat().st_mtime_ns if scan.image.exists() else None


def agree(recorded: Marks, now: Marks) -> bool:
    """A file that is not at hand counts as unchanged: dropping it must not cost a result."""
    return recorded.keys() == now.keys() and all(now[k] in (None, recorded[k]) for k in now)


def stored_table(table: Table) -> dict[str, Any]:
    """Enough to compare protocols and to draw them."""
    return {
        "bvals": table.bvals.round(2).tolist(),
        "bvecs": table.unit.round(4).tolist(),
        "b0_threshold": table.b0_threshold,
    }


def restored_table(stored: dict[str, Any]) -> Table:
    """The reverse of `stored_table`."""
    bvals, bvecs = (np.array(stored[name], dtype=float) for name in ("bvals", "bvecs"))
    table = Table.of(bvals, bvecs, stored["b0_threshold"])
    return table.leaving_out(np.flatnonzero(table.undirected))


@dataclass(frozen=True, kw_only=True)
class Record:
    """One that was taken over from a quality table has only `row` and `options`.

    Attributes
    ----------
    row : of the quality table. Its message keeps its references to options.
    options : those that shaped the result.
    shared : a checksum of the study's one choice, and of the protocol that it is to be like.
    outputs : the files in the derivative, less the sidecar, which is the user's to edit.
    intended_for : the files of the study that the sidecar names so.
    table : the acquired one, of which `indices` were kept.
    """

    row: dict[str, str]
    options: dict[str, Any]
    shared: int | None = None
    inputs: Marks | None = None
    modified: int | None = None
    outputs: Marks = field(default_factory=dict)
    intended_for: list[str] = field(default_factory=list)
    table: dict[str, Any] | None = None
    indices: list[int] | None = None

    @staticmethod
    def path(out: Path, scan: str) -> Path:
        """Where the record of a scan is."""
        return out / LOGS / (scan.replace("_dwi.nii", "_record.nii").replace(".", "-") + ".json")

    @classmethod
    def read(cls, out: Path, scan: str) -> Self | None:
        """None if the scan has not been done."""
        stored = read_json(cls.path(out, scan))
        known = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        return cls(**known) if {"row", "options"} <= known.keys() else None

    def write(self, out: Path) -> None:
        """Whole or not at all."""
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})
        write_if_changed(self.path(out, self.row["scan"]), text + "\n")

    @property
    def ok(self) -> bool:
        """Whether the scan has a result."""
        return self.row["status"] == "ok"

    def outdated_by(
        self, scan: BidsScan, out: Path, options: dict[str, Any], shared: int | None
    ) -> str | None:
        """What has changed since, if anything."""
        if self.options != options:
            return "it was made with other options"
        if self.inputs is None:
            return None
        if self.shared != shared:
            return "it was cut by an earlier choice"
        if not agree(self.inputs, input_marks(scan)):
            return "the scan has changed since it was cut"
        if not agree(self.outputs, {name: mark_of(out / name) for name in self.outputs}):
            return "its results have been changed or removed"
        return None
