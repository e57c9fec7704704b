"""The web page that reports on a whole study."""

import html
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dipy_sc.base._arrays import Ints
from dipy_sc.base._display import html_table
from dipy_sc.base._messages import SchemeError, format_message, recorded_warnings
from dipy_sc.base._options import Scoring
from dipy_sc.report import _html
from dipy_sc.report._plot_data import PlotData, ShellPoints
from dipy_sc.table._bval_groups import nominal_bval
from dipy_sc.table._composition import Composition, common_texts
from dipy_sc.table._table import Table

_MAX_DRAWN = 12  # scans whose directions are shown
_MAX_PROTOCOLS = 20  # rows in the table of protocols


@dataclass(eq=False)
class Entry:
    """A scan's row of the quality table, its table and kept indices, and any differences."""

    row: dict[str, str]
    table: Table | None
    indices: Ints | None
    differences: list[str] = field(default_factory=list)
    typical: "Entry | None" = None
    protocol: tuple[int, str] | None = None  # its number and description

    @property
    def name(self) -> str:
        """The scan's name, without its folder and suffix, and without bytes that are no text."""
        name = Path(self.row["scan"]).name.rpartition("_dwi.nii")[0]
        return name.encode(errors="replace").decode()

    @property
    def ok(self) -> bool:
        """Whether the scan has a result."""
        return self.row["status"] == "ok"

    @property
    def copied(self) -> bool:
        """Whether the scan was copied without subsampling."""
        return self.row.get("action") == "copied"

    def _numbers(self, column: str) -> list[float]:
        return [float(word) for word in self.row.get(column, "").split() if word != "n/a"]

    @property
    def objective(self) -> float | None:
        """The separation objective in degrees."""
        return max(self._numbers("objective"), default=None)

    @property
    def noise(self) -> float | None:
        """The largest noise amplification of the SH fit in any shell."""
        return max(self._numbers("shell_noises"), default=None)

    @cached_property
    def kept(self) -> Composition | None:
        """The kept shells, if the scan was subsampled."""
        if self.copied or not self.ok:
            return None
        if not (counts := self._numbers("shell_counts")):
            return Composition(f"{self.row.get('n_volumes', '?')} volumes")
        shells = zip(self._numbers("shell_bvals"), counts, strict=False)
        listed = tuple((nominal_bval(np.array([bval])), "", int(size)) for bval, size in shells)
        return Composition(f"{self.row.get('n_b0', '?')} b0", listed)

    def layers(self, scoring: Scoring) -> list[ShellPoints]:
        """Return the shells to plot, or an empty list if the scan cannot be plotted."""
        with suppress(SchemeError), recorded_warnings():
            if self.table is not None and self.indices is not None:
                plot_data = PlotData(self.table, self.indices, scoring)
                return [] if plot_data.shelled.in_qspace else plot_data.layers
        return []


def _count(number: int, one: str, several: str) -> str:
    return f"{number} {one if number == 1 else several}"


def _summary(entries: Sequence[Entry]) -> str:
    kinds = Counter("copied whole" if e.copied else e.row["status"] for e in entries)
    parts = [f"{n} {'subsampled' if kind == 'ok' else kind}" for kind, n in kinds.most_common()]
    outliers = sum(bool(entry.differences) for entry in entries)
    verdict = (
        f"{_count(outliers, 'differs', 'differ')} from the rest" if outliers else "None stands out"
    )
    return f"{_count(len(entries), 'scan', 'scans')}: {', '.join(parts)}. {verdict}."


def _text_section(title: str, header: list[str], rows: list[list[str]]) -> str:
    return f"<h2>{title}</h2>\n{html_table([header, *rows], 'words')}" if rows else ""


def _protocols(entries: Sequence[Entry]) -> str:
    members: dict[tuple[int, str], list[Entry]] = {}
    for entry in entries:
        if entry.protocol is not None:
            members.setdefault(entry.protocol, []).append(entry)
    rows = []
    for (number, acquired), own in sorted(members.items())[:_MAX_PROTOCOLS]:
        kept = Counter(common_texts([entry.kept for entry in own])).most_common(1)[0][0]
        rows.append([str(number), str(len(own)), own[0].name, acquired, kept or "all"])
    return _text_section("Protocols", ["protocol", "scans", "such as", "acquired", "kept"], rows)


def _every_scan(entries: Sequence[Entry]) -> str:
    titles = {"n_excluded": "excluded", "n_volumes": "kept", "orientation": "orientation"}
    titles |= {"pairing": "pairing", "bvals": "b-values"}
    columns = [name for name in titles if any(name in entry.row for entry in entries)]
    rows = [
        [
            entry.name,
            str(entry.protocol[0]) if entry.protocol else "-",
            *(entry.row.get(name, "-") for name in columns),
            f"{entry.noise:.2f}" if entry.noise else "-",
        ]
        for entry in entries
    ]
    header = ["scan", "protocol", *map(titles.__getitem__, columns), "noise amplification"]
    return f"<h2>Every scan</h2>\n{html_table([header, *rows])}"


def _remarks(entries: Sequence[Entry]) -> str:
    """Tabulate each distinct verdict or warning once, since most apply to many scans."""
    scans: dict[str, list[str]] = {}
    for entry in filter(lambda entry: entry.ok, entries):
        for column in ("verdicts", "message"):
            for text in format_message(entry.row.get(column, "n/a")).split(" | "):
                scans.setdefault(text, []).append(entry.name)
    scans.pop("n/a", None)
    rows = [
        [", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else ""), text]
        for text, names in sorted(scans.items(), key=lambda item: -len(item[1]))
    ]
    return _text_section("Verdicts and warnings", ["scans", "remark"], rows)


def _figures(entries: Sequence[Entry], scoring: Scoring) -> Iterator[str]:
    from dipy_sc.report._study_plot import charts, projections

    outliers = [entry for entry in entries if entry.differences]
    numbers = {entry: number for number, entry in enumerate(outliers, 1)}
    measured = [entry for entry in entries if entry.objective is not None]
    if not measured:
        return
    series: dict[str, list[float | None]] = {
        "separation objective (degrees)": [entry.objective for entry in measured],
        "noise amplification of the worst shell": [entry.noise for entry in measured],
        "volumes excluded": [max(e._numbers("n_excluded"), default=0) for e in measured],
        "volumes acquired": [None if e.table is None else len(e.table) for e in measured],
    }
    if not any(series["volumes excluded"]):
        del series["volumes excluded"]
    figure = charts(series, [e.name for e in measured], [numbers.get(e) for e in measured])
    yield "<h2>Scan by scan</h2>"
    yield _html.embedded_figure(figure, "Each scan's separation, noise and number of volumes")
    shown = {entry: f"{numbers[entry]}: {entry.name}" for entry in outliers[:_MAX_DRAWN]}
    typical = [entry.typical for entry in shown if entry.typical] or measured[:1]
    shown = {entry: f"typical: {entry.name}" for entry in typical if entry not in shown} | shown
    panels = [(title, each.layers(scoring), each in numbers) for each, title in shown.items()]
    if panels := [panel for panel in panels if panel[1]]:
        yield "<h2>Directions</h2>"
        yield '<p class="note">View from +z. Open markers point to -z; crosses were not kept.</p>'
        yield _html.embedded_figure(
            projections(panels, scoring.antipodal), "The directions of some scans"
        )


def study_page(
    entries: Sequence[Entry], options: dict[str, Any], notes: list[str], checksum: str
) -> str:
    """Return the page, with failures and outliers first. `checksum` is stored in its head."""
    failures = [
        [entry.name, entry.row["status"], format_message(entry.row.get("message", ""))]
        for entry in entries
        if not entry.ok
    ]
    outliers = [entry for entry in entries if entry.differences]
    differing = [[f"{k}: {e.name}", "; ".join(e.differences)] for k, e in enumerate(outliers, 1)]
    sections = [
        *(f"<p>{html.escape(note)}</p>" for note in notes),
        _text_section("Without a result", ["scan", "status", "cause"], failures),
        _text_section("Different from the rest", ["scan", "difference"], differing),
        *_figures(entries, Scoring.of(options)),
        _protocols(entries),
        _remarks(entries),
        _every_scan(entries),
    ]
    return _html.page(
        "study.html",
        "Quality of the subsampled scans of a study",
        mark=checksum,
        summary=html.escape(_summary(entries)),
        sections="\n".join(filter(None, sections)),
        options=html.escape(", ".join(f"{k} = {json.dumps(v)}" for k, v in options.items())),
    )
