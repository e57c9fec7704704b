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


def page(template: str, **parts: str) -> str:
    """Fill in a page template. The parts are HTML, so the caller must escape any text in them."""
    return Template(asset(template)).substitute(parts, style=asset("page.css"))


def embedded_figure(figure: Any, text: str) -> str:
    """Embed a matplotlib figure as a PNG image, with `text` as its alternative text."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DPI)
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(text)}" src="data:image/png;base64,{data}">'
