"""FSL and BIDS: three rows of components in one file, and a row of b-values in another."""

import re
from dataclasses import replace
from pathlib import Path

from dipy_sc.algorithms._geometry import Floats
from dipy_sc.io._formats import directions
from dipy_sc.io._formats.columns import GradientFile
from dipy_sc.io._formats.common import Written, exact
from dipy_sc.io._paths import existing
from dipy_sc.io._reading import Parsed
from dipy_sc.io._sheet import Sheet
from dipy_sc.io._text import Text
from dipy_sc.table._table import Table

SUFFIXES = (".bval", ".bvec")
FRAME = "image"


def partner(path: Path, own: str, other: str) -> Path | None:
    """The bval file beside a bvec file, or the other way round."""
    match = re.fullmatch(rf"(.*){own}(s?)(.*)", path.name, re.I)
    names = [f"{match[1]}{other}{match[2]}{match[3]}"] if match else []
    return existing(path.parent, [*names, f"{path.stem}.{other}", f"{path.stem}.{other}s"])


def read_bvals(path: Path) -> Floats:
    """One row or one column of b-values."""
    sheet = Sheet.of(Text.load(path))
    if min(sheet.shape) > 1:
        raise sheet.text.error(
            f"b-values must be one row or one column, not {sheet.shape[0]} x {sheet.shape[1]}"
        )
    return (sheet if sheet.shape[1] == 1 else sheet.transposed()).bvals(0)


def parse(file: GradientFile) -> Parsed:
    """A bvec file, and the bval file that is named or lies beside it."""
    path = file.bval or partner(file.path, "bvec", "bval")
    if path is None:
        return replace(directions.parse(file), frame=FRAME)
    vectors, bvals = directions.vectors_of(file.sheet, as_rows=False), read_bvals(path)
    if len(vectors) != len(bvals):
        raise file.error(f"{len(vectors)} vectors, but {path} has {len(bvals)} b-values")
    return Parsed(file, FRAME, [vectors], bvals, "either", bval_file=path)


def write(table: Table) -> Written:
    """The table's own numbers."""
    vectors = table.bvecs if table.as_written is None else table.as_written
    return Written([[exact(table.bvals)], [exact(row) for row in vectors.T]])
