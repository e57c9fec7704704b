"""Showing a result as aligned text in a terminal, and as tables in a notebook."""

import html
import textwrap
from typing import Any

Rows = list[list[str]]  # a table, whose first row is the header
Blocks = list[str | Rows]  # lines of text and tables

_LONGEST_HEADLINE = 250  # characters


def aligned(rows: Rows) -> list[str]:
    """Format rows as lines, with the first column aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def as_text(blocks: Blocks) -> str:
    """Format lines and tables for a terminal."""
    parts = ([each] if isinstance(each, str) else aligned(each) for each in blocks)
    return "\n".join(line for lines in parts for line in lines).rstrip()


def html_table(rows: Rows, style: str = "figures") -> str:
    """Format rows as an HTML table."""

    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "\n".join(line(row, "td") for row in rows[1:])
    return f'<table class="{style}">{line(rows[0], "th")}\n{body}</table>'


class Displayed:
    """A result that `print`, IPython and Jupyter show as text and tables."""

    def _blocks(self) -> Blocks:
        raise NotImplementedError

    def _headline(self) -> str:
        """Return the words that follow the name of the class in `repr`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {textwrap.shorten(self._headline(), _LONGEST_HEADLINE)}>"

    def __str__(self) -> str:
        return as_text(self._blocks())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<div>{html.escape(each) or '&nbsp;'}</div>"
            if isinstance(each, str)
            else html_table(each)
            for each in self._blocks()
        )
