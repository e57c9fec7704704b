"""Reading files of volume indices."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Ints
from dipy_sc.base._checks import MAX_FILE_BYTES
from dipy_sc.base._messages import FormatError, opt
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import TextTable, is_index_header
from dipy_sc.table._dipy import as_indices


def _subset_rows(lines: dict[int, str]) -> list[int]:
    return [number for number, line in lines.items() if re.match(r"[\W_]*\d", line)]


def _row_of(path: Path, row: int) -> TextTable:
    """Return one row of a file with a subset in each line, which may exceed the size limit."""
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        with path.open(encoding="utf-8", errors="replace") as file:
            lines = dict(islice(enumerate(map(str.strip, file), 1), row + 1))
    else:
        lines = Text.load(path).content
    rows = _subset_rows(lines)
    if row >= len(rows):
        raise FormatError(f"{path} has {len(rows)} row(s), so {opt('row')} must be lower than that")
    return TextTable.of(Text(path, {rows[row]: lines[rows[row]]}))


def read_indices(path: Path, n_volumes: int, row: int | None = None) -> Ints:
    """Read zero-based indices from one row or column, or from row `row` of a file of subsets."""
    text_table = TextTable.of(Text.load(path)) if row is None else _row_of(path, row)
    return _indices_in(text_table, n_volumes)


def _indices_in(text_table: TextTable, n_volumes: int) -> Ints:
    if min(text_table.shape) > 1 or any(map(is_index_header, text_table.titles)):
        raise text_table.text.error(
            "indices must be one row or one column; from a file of many subsets, choose one with "
            f"{opt('row')}"
        )
    numbers = text_table.numbers().ravel()
    bad = numbers[~((numbers >= 0) & (numbers < n_volumes) & (numbers == np.round(numbers)))]
    if len(bad):
        raise text_table.text.error(
            f"{bad[0]:g} is not a volume; the volumes are numbered from 0 to {n_volumes - 1}"
        )
    return as_indices(numbers, n_volumes, str(text_table.text.path))


def read_subsets(path: Path, n_volumes: int) -> list[Ints]:
    """Read one subset from a row or column of indices, or a subset from each of several rows."""
    text = Text.load(path)
    whole = TextTable.of(text)
    if min(map(len, whole.rows)) == 1:
        return [_indices_in(whole, n_volumes)]
    rows = [Text(path, {number: text.content[number]}) for number in _subset_rows(text.content)]
    return [_indices_in(TextTable.of(row), n_volumes) for row in rows]
