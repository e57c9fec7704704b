"""Helpers for the self-contained web pages."""

import base64
import html
import io
from importlib import resources
from string import Template
from typing import Any

DPI = 130


def asset(name: str) -> str:
    """Read a text file that ships with the package."""
    return (resources.files("dipy_sc.report") / name).read_text("utf-8")


def page(template: str, title: str, mark: str | None = None, **parts: str) -> str:
    """Fill in the template of a page's body, and put it under the head that all pages share.

    The title is text, but the parts are HTML, so the caller must escape any text in them. `mark`
    identifies the data from which the page was drawn.
    """
    return Template(asset("frame.html")).substitute(
        title=html.escape(title),
        mark="" if mark is None else f'<meta name="drawn-from" content="{html.escape(mark)}">\n',
        scripts="; script-src 'unsafe-inline'" if "script" in parts else "",
        style=asset("page.css"),
        body=Template(asset(template)).substitute(parts),
    )


def embedded_figure(figure: Any, text: str) -> str:
    """Embed a matplotlib figure as a PNG image, with `text` as its alternative text."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DPI)
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(text)}" src="data:image/png;base64,{data}">'
