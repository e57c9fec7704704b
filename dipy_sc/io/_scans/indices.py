"""Files of volume numbers."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Ints
from dipy_sc.base._checks import MAX_FILE_BYTES
from dipy_sc.base._messages import FormatError, opt
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import Sheet, counts_up
from dipy_sc.table._dipy import as_indices


def _row_of(path: Path, row: int) -> Sheet:
    """In a file with a subset in each line. One of ours may be past the limit for a table."""
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        with path.open(errors="replace") as file:
            lines = dict(islice(enumerate(map(str.strip, file), 1), row + 1))
    else:
        lines = Text.load(path).content
    rows = [number for number, line in lines.items() if re.match(r"[\W_]*\d", line)]
    if row >= len(rows):
        raise FormatError(f"{path} has {len(rows)} row(s), so {opt('row')} must be under that")
    return Sheet.of(Text(path, {rows[row]: lines[rows[row]]}))


def read_indices(path: Path, n_volumes: int, row: int | None = None) -> Ints:
    """One row or one column of volume numbers, from 0; or one row of many."""
    sheet = Sheet.of(Text.load(path)) if row is None else _row_of(path, row)
    if min(sheet.shape) > 1 or any(map(counts_up, sheet.titles)):
        raise sheet.text.error(
            f"indices must be one row or one column; of many subsets, choose one with {opt('row')}"
        )
    numbers = sheet.numbers().ravel()
    bad = numbers[~((numbers >= 0) & (numbers < n_volumes) & (numbers == np.round(numbers)))]
    if len(bad):
        raise sheet.text.error(f"{bad[0]:g} is no volume; they run from 0 to {n_volumes - 1}")
    return as_indices(numbers, n_volumes, str(path))
