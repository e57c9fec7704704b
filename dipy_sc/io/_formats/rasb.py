"""dMRIPrep's table: R A S B, in world coordinates."""

from dataclasses import replace

from dipy_sc.io import _lengths
from dipy_sc.io._formats import columns
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._text import Text


def is_marked(text: Text) -> bool:
    """Whether a header, commented or not, names the columns."""
    headers = list(text.lines.values())[:10]
    return any("".join(filter(str.isalnum, line)).lower() == "rasb" for line in headers)


def read(text: Text, options: ReadOptions) -> Table:
    """Vectors must have length one."""
    bvals, vectors, extra = columns.xyzb(columns.by_volume(text))
    return replace(_lengths.checked(text, bvals, vectors, "world", options), extra=extra)
