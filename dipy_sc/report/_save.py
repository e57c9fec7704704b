"""Saving the figure and the web page. matplotlib is imported only when one is requested."""

import html
import json
from pathlib import Path
from typing import Any

from dipy_sc.base._messages import FormatError
from dipy_sc.measure import _quality
from dipy_sc.measure._precision import CAVEAT, Precision, heading, precision_rows
from dipy_sc.report import _html
from dipy_sc.report._plot_data import PlotData

_FIGURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_ALT_TEXT = (
    "The shells in an equal-area view, their separations, evenness along the scan, b against "
    "volume number, and any precision against the number of volumes"
)


def checked_figure(path: Path, name: str) -> Path:
    """Return the path, if its suffix names a supported figure format."""
    if path.suffix[1:].lower() not in _FIGURE_FORMATS:
        raise FormatError(f"the plot {path} must end in .png, .pdf, .svg or .jpg")
    return path


def checked_page(path: Path, name: str) -> Path:
    """Return the path, if it has an HTML suffix."""
    if not path.name.lower().endswith((".html", ".htm")):
        raise FormatError(f"the report {path} must end in .html")
    return path


def _figure(plot_data: PlotData) -> Any:
    from dipy_sc.report._plot import figure_of

    return figure_of(plot_data)


def save_figure(plot_data: PlotData, path: Path, format: str) -> None:
    """Write the figure."""
    _figure(plot_data).savefig(path, format=format, dpi=_html.DPI)


def _precision_section(precision: Precision) -> str:
    rows = _html.table(precision_rows(precision))
    return f'<h2>{heading(precision)}</h2>\n{rows}\n<p class="note">{CAVEAT}</p>'


def save_page(
    plot_data: PlotData,
    quality: _quality.Quality,
    title: str,
    notes: list[str],
    methods: str,
    path: Path,
) -> None:
    """Write the report as one self-contained web page."""
    harmonics = _quality.harmonic_rows(quality)
    shells = [
        {
            "name": layer.name,
            "colour": layer.colour,
            "marker": layer.marker,
            "kept": layer.kept.round(4).tolist(),
            "dropped": layer.dropped.round(4).tolist(),
        }
        for layer in plot_data.layers
    ]
    verdicts = _quality.verdict_lines(quality) or [_quality.NO_FAULTS]
    page = _html.page(
        "page.html",
        title=html.escape(title),
        summary=html.escape(_quality.summary(quality)),
        notes="".join(f"<p>{html.escape(note)}</p>" for note in notes),
        precision="" if plot_data.precision is None else _precision_section(plot_data.precision),
        verdicts="".join(f"<li>{html.escape(line)}</li>" for line in verdicts),
        geometry=_html.table(_quality.geometry_rows(quality)),
        harmonics=_html.table(harmonics)
        if harmonics
        else "<p>No shell has the six directions needed.</p>",
        picture=_html.embedded_figure(_figure(plot_data), _ALT_TEXT),
        methods=html.escape(methods),
        scheme=json.dumps({"shells": shells, "antipodal": plot_data.scoring.antipodal}),
        script=_html.asset("sphere.js"),
    )
    path.write_bytes(page.encode(errors="replace"))
