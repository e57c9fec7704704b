"""FSL and BIDS: three rows of components in one file, and a row of b-values in another."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_sc.algorithms._geometry import Floats
from dipy_sc.io import _lengths
from dipy_sc.io._formats import directions
from dipy_sc.io._formats.common import Written, exact
from dipy_sc.io._paths import existing
from dipy_sc.io._sheet import Sheet
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._text import Text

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


def read(text: Text, options: ReadOptions) -> Table:
    """Read a bvec file, and the bval file that is named or lies beside it."""
    path = options.bval or partner(text.path, "bvec", "bval")
    if path is None:
        if options.bvals is None and options.b_max is None:
            raise text.error("there is no bval file beside it; name one with bval, or give bvals")
        return replace(directions.read(text, options), frame=FRAME)
    vectors, bvals = directions.vectors_of(Sheet.of(text), as_rows=False), read_bvals(path)
    if len(vectors) != len(bvals):
        raise text.error(f"{len(vectors)} vectors, but {path} has {len(bvals)} b-values")
    if options.b_max is not None and not _lengths.are_unit(vectors[bvals > options.b0_threshold]):
        table = _lengths.scaled(
            text,
            np.where(bvals > options.b0_threshold, options.b_max, bvals),
            vectors,
            FRAME,
            options,
        )
    else:
        table = _lengths.checked(text, bvals, vectors, FRAME, options)
    return replace(table, files=(path,))


def write(table: Table) -> Written:
    """The table's own numbers."""
    return Written([[exact(table.bvals)], [exact(row) for row in table.bvecs.T]])
