"""Parsing rows of numbers with any common delimiter and optional title lines."""

import re
import statistics
from dataclasses import dataclass, field, replace
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Self

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._checks import MAX_VOLUMES
from dipy_sc.base._messages import FormatError, warn
from dipy_sc.io._files.text import Text

_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|nan|n/?a)", re.I | re.A)
_WORD = re.compile(r"[^\W\d_]{2}|^[^\W\d_]\d?$|[^\x00-\x7f]")
_NO_VALUE = re.compile(r"[+-]?inf(inity)?|null|none", re.I)
_OTHER_SEPARATOR = re.compile(r"[;|]|[\d.]\s+[-+\d.]|\"\s*,\s*\"")
_LONGEST_LINE = 60 * MAX_VOLUMES
_SPARE = 100  # for titles, names and notes
_MOST_LINES = 3 * MAX_VOLUMES + _SPARE  # Camino's oldest layout has a line for each component
_MOST_CELLS = 50 * MAX_VOLUMES
_SEPARATOR = re.compile(r"[\s,;|]+")


def _value(cell: str) -> float:
    return np.nan if cell[-1] in "aA" else float(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number or a missing value, such as NaN or n/a."""
    return _NUMBER.fullmatch(cell) is not None


def is_index_header(row: list[str]) -> bool:
    """Return whether the cells are consecutive column numbers, as in a pandas header."""
    return len(row) > 2 and any(row == [str(k + base) for k in range(len(row))] for base in (0, 1))


def is_prose(row: list[str], data_row: list[str]) -> bool:
    """Return whether a line is mostly words, and is not a data row with a trailing note."""
    if 2 * (numbers := sum(map(is_number, row))) > len(row):
        return False
    opening, usual = (len(list(takewhile(is_number, cells))) for cells in (row, data_row))
    if (opening and 2 * numbers == len(row)) or opening >= usual > 1:
        return False
    others = [cell for cell in row if not is_number(cell)]
    if any(_WORD.search(cell) and not _NO_VALUE.fullmatch(cell) for cell in others):
        return True
    # Without a word, it is a title only if no cell could be a damaged or a missing number.
    return not any(_NO_VALUE.fullmatch(cell) or re.search(r"\d", cell) for cell in row)


def _is_title(row: list[str], last_row: list[str]) -> bool:
    """Return whether a line is a title. A line that could describe a volume never is."""
    if is_prose(row, last_row) or (is_index_header(row) and row is not last_row):
        return True
    if not row[0][:1].isalpha():
        return False
    # A name such as "DTI 30 1000 2000" has no number that could be part of a direction.
    own, usual = (
        sum(abs(_value(cell)) <= 2 for cell in cells if is_number(cell))
        for cells in (row, last_row)
    )
    named = not is_number(row[0]) and not _NO_VALUE.fullmatch(row[0])
    named = named and (len(row) != len(last_row) or bool(_WORD.search(row[0])))
    return named and own == 0 and 3 <= usual <= len(last_row) <= 4


def has_decimal_commas(lines: list[str]) -> bool:
    """Return whether commas are decimal marks, which requires another delimiter between cells."""
    data = [
        line
        for line in lines
        if re.match(r"[\"'\s;,(\[]*[-+\d]", line) and not re.search(r"[b-df-mo-z]", line, re.I)
    ]
    unquoted = [re.sub(r'"\s*,\s*"', ";", line) for line in data]
    return any(map(_OTHER_SEPARATOR.search, data)) and not any(
        re.search(r"\.\d*,|,\D|,$|,\d+[,.]", line) for line in unquoted
    )


def cells_of(line: str, decimal_commas: bool) -> list[str]:
    """Split a line into cells, keeping an empty cell so that it can be reported."""
    line = re.sub(r"[\"']", "", re.sub(r'"\s*,\s*"', ";", line))
    # Strip only brackets around a whole row. Around one number, spreadsheets use them for a
    # negative value.
    if row := re.fullmatch(r"\s*[(\[]+([^()\[\]]*)[)\]]+[\s,;]*", line):
        line = row[1]
    marks = ";|" if decimal_commas else ";|,"
    line = line.strip(marks + " \t")
    return re.split(rf"\s*[{marks}]\s*|\s+", line) if line else []


def count_cells(line: str, path: Path) -> int:
    """Return about how many cells a line has, or raise if that is surely past the limit."""
    most = MAX_VOLUMES + _SPARE
    if len(line) <= _LONGEST_LINE:
        count = len(_SEPARATOR.split(line, 2 * most))
        if count <= (2 * most if "," in line else most):  # commas may be decimal marks
            return count
    raise FormatError(f"{path} has too many values in a line; the limit is {MAX_VOLUMES:,} volumes")


def refuse_too_large(text: Text) -> None:
    """Raise if a text is surely past the limit on volumes, without splitting it into cells."""
    if len(text.content) > _MOST_LINES:
        raise text.error(f"there are too many lines; the limit is {MAX_VOLUMES:,} volumes")
    counts = (count_cells(line, text.path) for line in text.content.values())
    if any(total > _MOST_CELLS for total in accumulate(counts)):
        raise text.error(f"there are too many values; the limit is {MAX_VOLUMES:,} volumes")


@dataclass(frozen=True)
class TextTable:
    """The data rows of a text as cells, with their line numbers and the title lines."""

    text: Text
    rows: list[list[str]]
    line_numbers: list[int]
    titles: list[list[str]]
    values: dict[str, float] = field(default_factory=dict)  # parsed cells, shared with slices

    @classmethod
    def of(cls, text: Text) -> Self:
        """Split a text into cells. Words are allowed above the data, and after four numbers."""
        refuse_too_large(text)
        decimal_commas = has_decimal_commas(list(text.content.values()))
        lines = {
            n: row for n, line in text.content.items() if (row := cells_of(line, decimal_commas))
        }
        rows = list(lines.values())
        titles = list(takewhile(lambda row: _is_title(row, rows[-1]), rows))
        data = list(lines)[len(titles) :]
        if not data:
            raise text.error("there are no rows of numbers")
        for number, row in zip(lines, titles, strict=False):
            is_like_data = len(row) == len(rows[-1]) and not is_index_header(row)
            if is_like_data and any(is_number(cell) and not abs(_value(cell)) > 2 for cell in row):
                warn(
                    f"{text.path}, line {number}: {text.content[number][:40]!r} is taken for a "
                    "title; if it is a volume, correct it, and if not, put # before it"
                )
        return cls(text, [lines[n] for n in data], data, titles)

    @classmethod
    def load_column(cls, path: Path, what: str) -> Self:
        """Read one row or one column of values, and return it as a column."""
        text_table = cls.of(Text.load(path))
        rows, columns = text_table.shape
        if min(rows, columns) > 1:
            raise text_table.text.error(
                f"{what} must be one row or one column, not {rows} x {columns}"
            )
        return text_table if columns == 1 else text_table.transposed()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns. Rows of unequal length are an error."""
        lengths = list(map(len, self.rows))
        usual = statistics.mode(lengths)
        for row, line in zip(self.rows, self.line_numbers, strict=True):
            if len(row) != usual:
                model = self.line_numbers[lengths.index(usual)]
                advice = "" if all(map(is_number, row)) else "; put # before a note or a title"
                raise self.text.error(
                    f"{len(row)} value(s), where line {model} has {usual}{advice}", line
                )
        if max(len(self.rows), len(self.rows[0])) > MAX_VOLUMES:
            raise self.text.error(f"too many values; the limit is {MAX_VOLUMES:,} volumes")
        return len(self.rows), len(self.rows[0])

    def part(self, first: int, end: int) -> Self:
        """Return the rows from `first` up to, but not including, `end`."""
        return replace(self, rows=self.rows[first:end], line_numbers=self.line_numbers[first:end])

    def columns(self, order: list[int]) -> Self:
        """Return the given columns, in the given order."""
        return replace(self, rows=[[row[k] for k in order] for row in self.rows])

    def transposed(self) -> Self:
        """Return the transpose. Errors in it are reported at the first data line."""
        rows = [[row[k] for row in self.rows] for k in range(self.shape[1])]
        return replace(self, rows=rows, line_numbers=self.line_numbers[:1] * len(rows))

    def numbers(self, columns: int | None = None) -> Floats:
        """Return the first `columns` columns, or all, as floats. NaN is allowed."""
        width = self.shape[1] if columns is None else min(columns, self.shape[1])
        for row, line in zip(self.rows, self.line_numbers, strict=True):
            for cell in row[:width]:
                if cell not in self.values:
                    self.values[cell] = self._number(cell, line)
        return np.array([[self.values[cell] for cell in row[:width]] for row in self.rows])

    def complete(self, allow_empty_rows: bool = False) -> Floats:
        """Return all numbers, and raise at a NaN. If allowed, a row of only NaN becomes zeros."""
        missing = np.isnan(numbers := self.numbers())
        if (bad := missing.any(axis=1) & ~(missing.all(axis=1) & allow_empty_rows)).any():
            raise self.text.error("a value is not a number", self.line_numbers[bad.argmax()])
        return np.nan_to_num(numbers)

    def _number(self, cell: str, line: int) -> float:
        if not cell:
            raise self.text.error("a value is missing", line)
        if not _NUMBER.fullmatch(cell) or abs(value := _value(cell)) > 1e30:
            raise self.text.error(f"{cell[:30]!r} is not a usable number", line)
        return value

    @property
    def is_numeric(self) -> bool:
        """Whether every cell is a number."""
        return all(is_number(cell) for row in self.rows for cell in row)

    @property
    def above(self) -> list[str]:
        """The title and comment lines before the data."""
        return [line for number, line in self.text.lines.items() if number < self.line_numbers[0]]
