"""MRtrix: x y z b in world coordinates, with any further columns."""

from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import UNIT_ROUNDING, Formatted, exact
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import Table

SUFFIXES = (".b",)
FRAME = "world"


def parse(file: GradientFile) -> Parsed:
    """Parse the table. As in MRtrix, squared vector lengths scale the b-values."""
    return columns.xyzb(file.by_volume, FRAME, "scale b")


def write(table: Table) -> Formatted:
    """Format the table with unit vectors, so that MRtrix does not rescale the b-values."""
    extra = [()] * len(table.bvals) if table.extra is None else table.extra
    rows = zip(table.vectors_to_write(UNIT_ROUNDING), table.bvals, extra, strict=True)
    return Formatted([[" ".join([exact([*u, b]), *more]) for u, b, more in rows]])
