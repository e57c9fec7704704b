"""FSL and BIDS: three rows of components in one file, and a row of b-values in another."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_sc.io._files.paths import existing
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import Sheet
from dipy_sc.io._gradients.formats import directions
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Written, exact
from dipy_sc.io._gradients.read_options import Parsed, lengths_of
from dipy_sc.table._table import B0_THRESHOLD, Table

SUFFIXES = (".bval", ".bvec")
FRAME = "image"

_DIPY_ROUNDING = 0.01


def partner(path: Path, own: str, other: str) -> Path | None:
    """The bval file beside a bvec file, or the other way round."""
    match = re.fullmatch(rf"(.*){own}(s?)(.*)", path.name, re.I)
    names = [f"{match[1]}{other}{match[2]}{match[3]}"] if match else []
    return existing(path.parent, [*names, f"{path.stem}.{other}", f"{path.stem}.{other}s"])


def bval_cells(path: Path) -> Sheet:
    """One row or one column of b-values, as a column."""
    sheet = Sheet.of(Text.load(path))
    if min(sheet.shape) > 1:
        raise sheet.text.error(
            f"b-values must be one row or one column, not {sheet.shape[0]} x {sheet.shape[1]}"
        )
    return sheet if sheet.shape[1] == 1 else sheet.transposed()


def parse(file: GradientFile) -> Parsed:
    """A bvec file, and the bval file that is named or lies beside it."""
    path = file.bval or partner(file.path, "bvec", "bval")
    if path is None:
        return replace(directions.parse(file), frame=FRAME)
    vectors, cells = directions.vectors_of(file.sheet, as_rows=False), bval_cells(path)
    bvals = cells.numbers()[:, 0]
    if len(vectors) != len(bvals):
        raise file.error(f"{len(vectors)} vectors, but {path} has {len(bvals)} b-values")
    return Parsed(file, FRAME, [vectors], bvals, "either", cells, bval_file=path)


def write(table: Table) -> Written:
    """The table's own numbers, unless dipy would refuse their lengths."""
    vectors = table.bvecs if table.as_written is None else table.as_written
    weighted = table.bvecs.any(axis=1) & (table.bvals > min(table.b0_threshold, B0_THRESHOLD))
    if (np.abs(lengths_of(vectors[weighted]) - 1) > _DIPY_ROUNDING).any():
        vectors = table.unit
    return Written([[exact(table.bvals)], [exact(row) for row in vectors.T]])
