"""MRtrix: x y z b in world coordinates, with any further columns."""

import warnings
from dataclasses import replace

from dipy_sc._errors import SchemeWarning
from dipy_sc.io import _lengths
from dipy_sc.io._formats import columns
from dipy_sc.io._formats.common import Written, exact
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._text import Text

SUFFIXES = (".b",)
FRAME = "world"

_ROUNDING = 0.005  # past this, MRtrix takes the lengths to encode b


def read(text: Text, options: ReadOptions) -> Table:
    """As MRtrix does, except that one length near 1 on every vector leaves b alone."""
    bvals, vectors, extra = columns.xyzb(columns.by_volume(text))
    weighted = vectors[bvals > options.b0_threshold]
    encodes_b = not _lengths.are_unit(weighted, _ROUNDING)
    table = (_lengths.scaled if encodes_b else _lengths.checked)(
        text, bvals, vectors, FRAME, options
    )
    if abs(table.bvecs - table.unit)[bvals > options.b0_threshold].max(initial=0) > _ROUNDING:
        message = (
            f"{text.path}: all vectors have one length, not quite 1; unlike MRtrix, we "
            "leave b as it is"
        )
        warnings.warn(message, SchemeWarning, stacklevel=2)
    return replace(table, extra=extra)


def write(table: Table) -> Written:
    """Unit vectors, so that MRtrix leaves b as it is."""
    extra = [()] * len(table.bvals) if table.extra is None else table.extra
    rows = zip(table.unit, table.bvals, extra, strict=True)
    return Written([[" ".join([exact([*u, b]), *more]) for u, b, more in rows]])
