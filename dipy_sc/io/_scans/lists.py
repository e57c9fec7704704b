"""Text with a row, or else a column, for each volume, such as eddy's outlier map or index.txt."""

import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from dipy_sc.base._messages import FormatError, warn
from dipy_sc.io._files.text import (
    COMMENT_MARKS,
    LINE_END,
    normalise_text,
    read_with_codec,
    refuse_many_lines,
)
from dipy_sc.io._files.text_table import (
    cells_of,
    count_cells,
    has_decimal_commas,
    is_index_header,
    is_number,
    is_prose,
)
from dipy_sc.io._scans.per_volume import Entries, TextFile, VolumeListing

_LINE = re.compile(r"[^\r\n\ufeff\0\x1a][^\r\n\0\x1a]*")
_WITH_HEADER = (".tsv", ".csv")


@dataclass(frozen=True)
class _Line:
    """A line that is not a comment, with its span in the text and its cells."""

    start: int
    end: int
    cells: list[str]


def _lines(text: str, n_volumes: int) -> tuple[list[_Line], bool]:
    """Return the lines with content, and whether their commas are decimal marks."""
    found = {match.span(): normalise_text(match[0]).strip() for match in _LINE.finditer(text)}
    bare = {
        span: re.sub(r"\s#.*", "", line)
        for span, line in found.items()
        if not line.startswith(COMMENT_MARKS)
    }
    rows = list(bare.values())
    decimal_commas = has_decimal_commas(rows) or bool(rows and re.search(r"[^,][;\t].", rows[-1]))
    lines = [_Line(*span, cells_of(line, decimal_commas)) for span, line in bare.items()]
    filled = [line for line in lines if line.cells]
    # A row of empty cells counts as a volume only if the number of volumes requires it. Otherwise
    # it is spreadsheet padding.
    empty = [
        line for line in lines if line.cells or re.search("[,;\t]", text[line.start : line.end])
    ]
    needed = bool(filled) and len(filled) <= n_volumes == len(empty) - 1
    return empty if needed else filled, decimal_commas


def _names_columns(row: list[str], data_row: list[str]) -> bool:
    """Return whether a line is a header, which has words where the data have numbers."""
    if len(row) != len(data_row):
        return bool(row) and is_prose(row, data_row)
    above_numbers = [cell for cell, datum in zip(row, data_row, strict=True) if is_number(datum)]
    return bool(above_numbers) and is_prose(above_numbers, data_row)


def _header_size(text: str, lines: list[_Line], path: Path, n_volumes: int) -> int:
    rows = [line.cells for line in lines]
    last = next(row for row in reversed(rows) if row)
    if any(map(is_number, last)):
        size = len(list(takewhile(lambda row: _names_columns(row, last), rows[:-1])))
        by_pandas = is_index_header(rows[size]) or (
            text[lines[size].start] in ",\t" and rows[size][:1] == ["0"]
        )
        return size + (len(rows) - size == n_volumes + 1 and by_pandas)
    # Without numbers, only the file's suffix distinguishes a header from a surplus row.
    if path.suffix.lower() in _WITH_HEADER and len(rows) == n_volumes:
        warn(
            f"{path} has {n_volumes} lines of text, so its first line is taken as a volume, not as "
            "a header"
        )
    return int(len(rows) == n_volumes + 1 and path.suffix.lower() in _WITH_HEADER)


def _by_row(text: str, rows: list[_Line]) -> VolumeListing:
    """Parse a list with a row for each volume. A comment between rows belongs to the next row."""
    line_end = match[0] if (match := LINE_END.search(text)) else "\n"
    spans = [(rows[0].start, rows[0].end)]
    for row in rows[1:]:
        following = _LINE.search(text, spans[-1][1])
        spans.append((row.start if following is None else following.start(), row.end))
    entries = Entries.at("the list", text, spans, line_end)
    return VolumeListing([text[: spans[0][0]], entries, text[spans[-1][1] :]])


def _cell_spans(text: str, line: _Line, decimal_commas: bool) -> list[tuple[int, int]]:
    marks = ";|" if decimal_commas else ";|,"
    note = re.compile(r"\s#(?!N/A)").search(text, line.start, line.end)
    cell = re.compile(rf'"[^"]*"|[^\s{marks}()\[\]]+')
    return [m.span() for m in cell.finditer(text, line.start, note.start() if note else line.end)]


def _by_column(
    text: str, lines: list[_Line], header: int, n_volumes: int, decimal_commas: bool
) -> VolumeListing | None:
    """Parse a list with a column for each volume and optional row names, or return None."""
    pieces: list[str | Entries] = []
    done = 0
    for number, line in enumerate(lines):
        spans = _cell_spans(text, line, decimal_commas)
        if not line.cells:
            return None
        named = not is_number(line.cells[0]) and (number < header or is_number(line.cells[-1]))
        if len(spans) == n_volumes + 1 and named:
            spans = spans[1:]
        elif len(spans) != n_volumes or (named and number >= header):
            if number < header:
                continue
            return None
        pieces += [text[done : spans[0][0]], Entries.at("the list", text, spans, " ")]
        done = spans[-1][1]
    return VolumeListing([*pieces, text[done:]])


def open_list(path: Path, n_volumes: int) -> TextFile:
    """Read a list. Raise if it has neither a row nor a column for each volume."""
    text, codec = read_with_codec(path)
    refuse_many_lines(text, path)
    for line in _LINE.findall(text):
        count_cells(line, path)
    lines, decimal_commas = _lines(text, n_volumes)
    if not lines:
        raise FormatError(f"{path} has no entries; it needs one for each of {n_volumes} volumes")
    header = _header_size(text, lines, path, n_volumes)
    rows = lines[header:]
    by_column = _by_column(text, lines, header, n_volumes, decimal_commas)
    is_bvec = "bvec" in path.name.lower() and len(rows) == 3
    if by_column is not None and (len(rows) != n_volumes or is_bvec):
        return TextFile(path, by_column, codec)
    if len(rows) != n_volumes:
        raise FormatError(
            f"{path}: {len(rows)} x {len(rows[-1].cells)} values"
            f"{f' under {header} line(s) of header' if header else ''}, which is not one entry for "
            f"each of {n_volumes} volumes"
        )
    if by_column is not None and n_volumes > 1 and not header:
        warn(f"{path} is {n_volumes} x {n_volumes}; its rows, not its columns, are the volumes")
    if any(str(n_volumes) in re.findall(r"\d+", " ".join(line.cells)) for line in lines[:header]):
        warn(
            f"the header of {path} is copied unchanged, but seems to count the {n_volumes} volumes"
        )
    return TextFile(path, _by_row(text, rows), codec)
