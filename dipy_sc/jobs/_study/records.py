"""The record of each scan, which holds its status and provenance.

Records allow a scan to be skipped without opening an image, and let the group level report on jobs
that ran elsewhere. A record is written after its scan's files, so it never describes an incomplete
result.
"""

import json
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import is_image
from dipy_sc.io._gradients import encoding_files
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.jobs._study.names import LOGS
from dipy_sc.measure._quality import FORMAT_VERSION
from dipy_sc.table._encodings import b_tensors
from dipy_sc.table._table import TIMINGS, Table

Fingerprints = dict[str, int | None]  # by file

_ENCODINGS = ("b_delta", *TIMINGS)  # the columns that are stored where a table has them


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, or return an empty dict if the file is missing or corrupt."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def write_if_changed(path: Path, text: str) -> bool:
    """Write a file if its content differs, and return whether it did.

    An identical file is left untouched, so a git-annex symlink stays a symlink.
    """
    data = text.encode(errors="replace")
    if path.is_file() and path.read_bytes() == data:
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    with Outputs(overwrite=True) as outputs:
        outputs.stage(path).write_bytes(data)
    return True


def fingerprint(path: Path) -> int | None:
    """Return an image's size or a text's checksum; None if not fetched, and -1 if missing."""
    try:
        return path.stat().st_size if is_image(path) else zlib.crc32(path.read_bytes())
    except OSError:
        return None if path.is_symlink() else -1


def input_fingerprints(scan: BidsScan) -> Fingerprints:
    """Return the fingerprints of the image and of the files that it inherits."""
    beside = (encoding_files.beside([scan.image], suffix) for suffix in encoding_files.SUFFIXES)
    paths = (scan.image, *scan.applicable_files, *scan.lists, *filter(None, beside))
    return {path.relative_to(scan.root).as_posix(): fingerprint(path) for path in paths}


def modified(scan: BidsScan) -> int | None:
    """Return the image's modification time, which detects changes that keep its size."""
    return scan.image.stat().st_mtime_ns if scan.image.exists() else None


def fingerprints_match(recorded: Fingerprints, now: Fingerprints) -> bool:
    """Compare fingerprints. An unfetched file counts as unchanged, so its results stay valid."""
    return recorded.keys() == now.keys() and all(now[k] in (None, recorded[k]) for k in now)


def stored_table(table: Table) -> dict[str, Any]:
    """Return a table as JSON values, with enough precision to compare and plot protocols."""
    columns = {name: getattr(table, name) for name in _ENCODINGS}
    known = {name: np.array(each).tolist() for name, each in columns.items() if each is not None}
    return known | {
        "common_timings": dict(table.common_timings),
        "bvals": table.bvals.round(2).tolist(),
        "bvecs": table.unit.round(4).tolist(),
        "b0_threshold": table.b0_threshold,
    }


def restored_table(stored: dict[str, Any]) -> Table:
    """Rebuild a table from the values of `stored_table`."""
    bvals, bvecs = (np.array(stored[name], dtype=float) for name in ("bvals", "bvecs"))
    columns = {name: np.array(stored[name]) for name in _ENCODINGS if name in stored}
    if "b_delta" in columns:
        columns["btens"] = b_tensors(bvals, bvecs, columns["b_delta"])
    common = stored.get("common_timings", {})
    table = Table.of(bvals, bvecs, stored["b0_threshold"], common_timings=common, **columns)
    return replace(table, trace_marks=table.undirected)


@dataclass(frozen=True)
class Shared:
    """What the results depend on besides their options and their own files.

    That is a `fingerprint` of the first shared indices or of `like`, each scan's `request`, and all
    the shared `indices`, where any of them can change.
    """

    fingerprint: int | None
    request: Callable[[BidsScan], dict[str, Any]]
    indices: list[list[int]] | None = None


@dataclass(frozen=True, kw_only=True)
class Record:
    """A scan's record, whose field names are the keys of its JSON file.

    A record that was imported from a quality table has only `row` and `options`.

    Attributes
    ----------
    row
        The scan's row of the quality table. Its message keeps its references to options.
    options
        The options that affected the result.
    shared
        A checksum of the study's shared indices, or of the protocol that `like` names.
    outputs
        The fingerprints of the results, except the sidecar, which the user may edit.
    intended_for
        The files of the study that the sidecar's IntendedFor names.
    table
        The acquired table, of which the volumes `indices` were kept.
    axes
        The matrix from that table's vectors to scanner coordinates.
    request
        The scan's own exclusions, and any common counts.
    """

    row: dict[str, str]
    options: dict[str, Any]
    shared: int | None = None
    inputs: Fingerprints | None = None
    modified: int | None = None
    outputs: Fingerprints = field(default_factory=dict)
    intended_for: list[str] = field(default_factory=list)
    table: dict[str, Any] | None = None
    indices: list[int] | None = None
    axes: list[list[float]] | None = None
    request: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def path(out: Path, scan: str) -> Path:
        """Return the path of a scan's record."""
        return out / LOGS / (scan.replace("_dwi.nii", "_record.nii").replace(".", "-") + ".json")

    @classmethod
    def read(cls, out: Path, scan: str) -> Self | None:
        """Read a scan's record, or return None if the scan has not been processed."""
        stored = read_json(cls.path(out, scan))
        known = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        return cls(**known) if {"row", "options"} <= known.keys() else None

    def write(self, out: Path) -> None:
        """Write the record atomically."""
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})
        write_if_changed(self.path(out, self.row["scan"]), text + "\n")

    @property
    def ok(self) -> bool:
        """Whether the scan has a result."""
        return self.row["status"] == "ok"

    def outdated_by(
        self, scan: BidsScan, out: Path, options: dict[str, Any], shared: Shared
    ) -> str | None:
        """Return the reason why the result is out of date, or None if it is current."""
        if self.options != options:
            return "it was made with other options"
        if self.inputs is None:
            return None
        if self.request != shared.request(scan):
            return "its exclusions or the common counts have changed"
        is_chosen = self.indices is None or shared.indices is None or self.indices in shared.indices
        if self.shared != shared.fingerprint or not is_chosen:
            return "it was subsampled with earlier shared indices"
        if not fingerprints_match(self.inputs, input_fingerprints(scan)):
            return "the scan has changed since it was subsampled"
        if not fingerprints_match(
            self.outputs, {name: fingerprint(out / name) for name in self.outputs}
        ):
            return "its results have been changed or removed"
        return None
