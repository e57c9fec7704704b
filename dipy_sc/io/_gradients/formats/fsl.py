"""FSL and BIDS: three rows of components in one file, and a row of b-values in another."""

import re
from dataclasses import replace
from pathlib import Path

from dipy_sc.io._files.paths import first_existing
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.formats import directions
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Formatted, exact
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import B0_THRESHOLD, Table

SUFFIXES = (".bval", ".bvec")
FRAME = "image"

_DIPY_ROUNDING = 0.01


def paired_file(path: Path, own: str, other: str) -> Path | None:
    """Return the bval file beside a bvec file, or the bvec file beside a bval file."""
    match = re.fullmatch(rf"(.*){own}(s?)(.*)", path.name, re.I)
    names = [f"{match[1]}{other}{match[2]}{match[3]}"] if match else []
    return first_existing(path.parent, [*names, f"{path.stem}.{other}", f"{path.stem}.{other}s"])


def bval_cells(path: Path) -> TextTable:
    """Read one row or one column of b-values, and return it as a column."""
    return TextTable.load_column(path, "b-values")


def parse(file: GradientFile) -> Parsed:
    """Parse a bvec file with the bval file that was named or that lies beside it."""
    path = file.bval or paired_file(file.path, "bvec", "bval")
    if path is None:
        return replace(directions.parse(file), frame=FRAME)
    vectors, cells = directions.vectors_of(file.text_table, as_rows=False), bval_cells(path)
    bvals = cells.numbers()[:, 0]
    if len(vectors) != len(bvals):
        raise file.error(f"{len(vectors)} vectors, but {path} has {len(bvals)} b-values")
    return Parsed(file, FRAME, [vectors], bvals, "either", cells, bval_file=path)


def write(table: Table) -> Formatted:
    """Format the vectors as they were read, or normalised if dipy would reject their lengths."""
    vectors = table.vectors_to_write(_DIPY_ROUNDING, min(table.b0_threshold, B0_THRESHOLD))
    return Formatted([[exact(table.bvals)], [exact(row) for row in vectors.T]])
