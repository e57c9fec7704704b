"""The reports on a whole study: a TSV table and a web page."""

import csv
import io
import json
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dipy_sc.base._messages import format_message
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.jobs._study.names import PAGE, TABLE
from dipy_sc.jobs._study.outliers import mark_outliers
from dipy_sc.jobs._study.records import Record, restored_table, write_if_changed
from dipy_sc.measure._check.result import NAMES
from dipy_sc.report._study import Entry, study_page

_COLUMNS = [
    "scan", "status", "n_volumes", "n_b0", "objective", "proven", "order_score", "separation",
    "largest_gap", "shell_bvals", "shell_counts", "shell_separations", "verdicts", "message",
    "shell_noises", "action", "differences", "shell_powder_errors", "protocol", "n_excluded",
    "noise_amplification",
]  # fmt: skip


def _table(rows: Sequence[dict[str, str]]) -> str:
    text = io.StringIO()
    columns = _COLUMNS + [name for name in NAMES if any(name in row for row in rows)]
    writer = csv.DictWriter(
        text, columns, "n/a", extrasaction="ignore", delimiter="\t", lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(row | {"message": format_message(row.get("message", "n/a"))} for row in rows)
    return text.getvalue()


def _row_of(entry: Entry) -> dict[str, str]:
    more = {
        "differences": "; ".join(entry.differences),
        "protocol": entry.protocol and str(entry.protocol[0]),
        "noise_amplification": entry.noise and f"{entry.noise:.3f}",
    }
    return entry.row | {name: text for name, text in more.items() if text}


def write_reports(
    out: Path, scans: Sequence[BidsScan], records: Sequence[Record], notes: list[str]
) -> list[dict[str, str]]:
    """Write the table and the page, and return the rows, with their differences."""
    entries = [
        Entry(
            record.row,
            None if record.table is None else restored_table(record.table),
            None if record.indices is None else np.array(record.indices),
        )
        for record in records
    ]
    options = records[0].options if records else {}
    mark_outliers(scans, records, entries, options)
    rows = [_row_of(entry) for entry in entries]
    write_if_changed(out / TABLE, _table(rows))
    # Plotting dominates the time of a rerun, so the page stores a checksum of its data and is
    # redrawn only when that changes.
    shown = [[r.row, r.options, r.table, r.indices, r.axes] for r in records] + [notes]
    checksum = f"{zlib.crc32(json.dumps(shown).encode()):08x}"
    if (
        not (out / PAGE).is_file()
        or f'content="{checksum}"'.encode() not in (out / PAGE).read_bytes()
    ):
        write_if_changed(out / PAGE, study_page(entries, options, notes, checksum))
    return rows
