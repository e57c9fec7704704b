"""The web page that reports on a whole study."""

import html
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from dipy_sc.base._arrays import Ints
from dipy_sc.base._display import html_table
from dipy_sc.base._messages import SchemeError, format_message, recorded_warnings
from dipy_sc.base._options import Scoring
from dipy_sc.report import _html
from dipy_sc.report._plot_data import PlotData, ShellPoints
from dipy_sc.table._bval_groups import nominal_bval, same_bval
from dipy_sc.table._shell_labels import has_shells
from dipy_sc.table._shells import shell_name, shells_of
from dipy_sc.table._table import Table

_MAX_DRAWN = 12  # scans whose directions are shown
_MAX_PROTOCOLS = 20  # rows in the table of protocols


@dataclass(frozen=True)
class Composition:
    """The number of b0s, and each shell's b-value, kind and size; or else only a description."""

    opening: str
    shells: tuple[tuple[float, str, int], ...] = ()

    @classmethod
    def of(cls, table: Table) -> Self:
        """Describe a table by the nominal b-values of its shells."""
        if not has_shells(table.labels):
            return cls(f"{len(table)} volumes without shells")
        with recorded_warnings():  # each scan has given its own
            shells = shells_of(table)
        listed = ((nominal_bval(table.bvals[s.indices]), s.kind, len(s.indices)) for s in shells)
        return cls(f"{table.b0s.sum()} b0", tuple(listed))

    def is_like(self, other: Self) -> bool:
        """Return whether the two are the same, apart from jitter in b."""
        return (self.opening, len(self.shells)) == (other.opening, len(other.shells)) and all(
            same_bval(own[0], theirs[0]) and own[1:] == theirs[1:]
            for own, theirs in zip(self.shells, other.shells, strict=True)
        )

    def __str__(self) -> str:
        shells = (f"{size} at {shell_name(bval, kind)}" for bval, kind, size in self.shells)
        return ", ".join([self.opening, *shells])


def common_texts(compositions: Sequence[Composition | None]) -> list[str]:
    """Return each one's text, such as "2 b0, 30 at b=1000", or "" for None.

    Those that are alike get the text of the most common among them, so that jitter does not show.
    """
    usual: list[Composition] = []
    texts: dict[Composition | None, str] = {None: ""}
    for each, _ in Counter(filter(None, compositions)).most_common():
        if (model := next(filter(each.is_like, usual), None)) is None:
            usual.append(model := each)
        texts[each] = str(model)
    return [texts[each] for each in compositions]


@dataclass(eq=False)
class Entry:
    """A scan's row of the quality table, its table and kept indices, and any differences."""

    row: dict[str, str]
    table: Table | None
    indices: Ints | None
    differences: list[str] = field(default_factory=list)
    typical: "Entry | None" = None

    @property
    def name(self) -> str:
        """The scan's name, without its folder and suffix."""
        return Path(self.row["scan"]).name.rpartition("_dwi.nii")[0]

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
    def acquired(self) -> Composition | None:
        """The acquired shells, if they are known."""
        return None if self.table is None else Composition.of(self.table)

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
    kinds: dict[tuple[str, str], list[str]] = {}
    done = [entry for entry in entries if entry.ok]
    texts = common_texts([e.acquired for e in done]), common_texts([e.kept for e in done])
    for entry, acquired, kept in zip(done, *texts, strict=True):
        kinds.setdefault((acquired or "?", kept or "all"), []).append(entry.name)
    common = sorted(kinds.items(), key=lambda item: -len(item[1]))[:_MAX_PROTOCOLS]
    rows = [[names[0], str(len(names)), *kind] for kind, names in common]
    return _text_section("Protocols", ["such as", "scans", "acquired", "kept"], rows)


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
        "volumes acquired": [None if e.table is None else len(e.table) for e in measured],
    }
    figure = charts(series, [e.name for e in measured], [numbers.get(e) for e in measured])
    yield "<h2>Scan by scan</h2>"
    yield _html.embedded_figure(figure, "Each scan's separation, noise and number of volumes")
    shown = {entry: f"{numbers[entry]}: {entry.name}" for entry in outliers[:_MAX_DRAWN]}
    typical = [entry.typical for entry in shown if entry.typical] or measured[:1]
    shown = {entry: f"typical: {entry.name}" for entry in typical if entry not in shown} | shown
    panels = [(title, each.layers(scoring), each in numbers) for each, title in shown.items()]
    if panels := [panel for panel in panels if panel[1]]:
        yield "<h2>Directions</h2>"
        yield '<p class="note">View from +z. Open markers point to -z; crosses were dropped.</p>'
        yield _html.embedded_figure(
            projections(panels, scoring.antipodal), "The directions of some scans"
        )


def study_page(entries: Sequence[Entry], options: dict[str, Any], checksum: str) -> str:
    """Return the page, with failures and outliers first. `checksum` is stored in its head."""
    failures = [
        [entry.name, entry.row["status"], format_message(entry.row.get("message", ""))]
        for entry in entries
        if not entry.ok
    ]
    outliers = [entry for entry in entries if entry.differences]
    differing = [[f"{k}: {e.name}", "; ".join(e.differences)] for k, e in enumerate(outliers, 1)]
    sections = [
        _text_section("Without a result", ["scan", "status", "cause"], failures),
        _text_section("Different from the rest", ["scan", "difference"], differing),
        *_figures(entries, Scoring.of(options)),
        _protocols(entries),
        _remarks(entries),
    ]
    return _html.page(
        "study.html",
        "Quality of the subsampled scans of a study",
        mark=checksum,
        summary=html.escape(_summary(entries)),
        sections="\n".join(filter(None, sections)),
        options=html.escape(", ".join(f"{k} = {json.dumps(v)}" for k, v in options.items())),
    )
