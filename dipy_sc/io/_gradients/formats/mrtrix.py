"""MRtrix: x y z b in world coordinates, with any further columns."""

from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Written, exact
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import Table

SUFFIXES = (".b",)
FRAME = "world"


def parse(file: GradientFile) -> Parsed:
    """As in MRtrix, squared lengths scale b."""
    return columns.xyzb(file.by_volume, FRAME, "scale b")


def write(table: Table) -> Written:
    """Unit vectors, so that MRtrix leaves b as it is."""
    extra = [()] * len(table.bvals) if table.extra is None else table.extra
    rows = zip(table.unit, table.bvals, extra, strict=True)
    return Written([[" ".join([exact([*u, b]), *more]) for u, b, more in rows]])
