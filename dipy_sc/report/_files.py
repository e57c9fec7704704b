"""Saving the figure and the web page. matplotlib is loaded only when one is asked for."""

import base64
import html
import io
import json
from importlib import resources
from pathlib import Path
from string import Template
from typing import IO

from dipy_sc.base._messages import FormatError
from dipy_sc.measure import _quality
from dipy_sc.measure._precision import CAVEAT, Precision, heading, precision_rows
from dipy_sc.report._subject import Subject

_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")


def checked_picture(path: Path, name: str) -> Path:
    """The path, if its ending names a format."""
    if path.suffix[1:].lower() not in _PICTURES:
        raise FormatError(f"the plot {path} must end in .png, .pdf, .svg or .jpg")
    return path


def checked_page(path: Path, name: str) -> Path:
    """The path, if a browser will take it for a page."""
    if not path.name.lower().endswith((".html", ".htm")):
        raise FormatError(f"the report {path} must end in .html")
    return path


def save_picture(subject: Subject, file: Path | IO[bytes], format: str) -> None:
    """Write the figure."""
    from dipy_sc.report._plot import figure_of

    figure_of(subject).savefig(file, format=format, dpi=130)


def _table(rows: _quality.Rows) -> str:
    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    return (
        "<table>" + line(rows[0], "th") + "".join(line(row, "td") for row in rows[1:]) + "</table>"
    )


def _precision_section(precision: Precision) -> str:
    rows = _table(precision_rows(precision))
    return f'<h2>{heading(precision)}</h2>\n{rows}\n<p class="note">{CAVEAT}</p>'


def save_page(
    subject: Subject,
    quality: _quality.Quality,
    title: str,
    notes: list[str],
    methods: str,
    path: Path,
) -> None:
    """Write one page that needs no other file and no network."""
    picture, harmonics = io.BytesIO(), _quality.harmonic_rows(quality)
    save_picture(subject, picture, "png")
    shells = [
        {
            "name": layer.name,
            "colour": layer.colour,
            "marker": layer.marker,
            "kept": layer.kept.round(4).tolist(),
            "dropped": layer.dropped.round(4).tolist(),
        }
        for layer in subject.layers
    ]
    verdicts = _quality.verdict_lines(quality) or [_quality.NO_FAULTS]
    assets = resources.files("dipy_sc.report")
    page = Template((assets / "page.html").read_text("utf-8")).substitute(
        title=html.escape(title),
        summary=html.escape(_quality.summary(quality)),
        notes="".join(f"<p>{html.escape(note)}</p>" for note in notes),
        precision="" if subject.precision is None else _precision_section(subject.precision),
        verdicts="".join(f"<li>{html.escape(line)}</li>" for line in verdicts),
        geometry=_table(_quality.geometry_rows(quality)),
        harmonics=_table(harmonics)
        if harmonics
        else "<p>No shell has the six directions needed.</p>",
        picture=base64.b64encode(picture.getvalue()).decode(),
        methods=html.escape(methods),
        scheme=json.dumps({"shells": shells, "antipodal": subject.scoring.antipodal}),
        script=(assets / "sphere.js").read_text("utf-8"),
    )
    path.write_bytes(page.encode(errors="replace"))
