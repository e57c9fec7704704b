"""DSI Studio's b_table.txt: b x y z."""

from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Written, exact
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import Table

SUFFIXES = ("_b_table.txt",)
FRAME = "dsistudio"


def parse(file: GradientFile) -> Parsed:
    """Vectors must have length one."""
    sheet = file.by_volume
    if sheet.shape[1] != 4:
        raise file.error(f"a DSI Studio table has four columns, not {sheet.shape[1]}")
    return columns.xyzb(
        sheet if len(columns.named(sheet)) == 4 else sheet.columns([1, 2, 3, 0]), FRAME
    )


def write(table: Table) -> Written:
    """A b0 is four zeros."""
    vectors = table.unit * (table.bvals > 0)[:, None]
    return Written(
        [[exact([b, *u]).replace(" ", "\t") for b, u in zip(table.bvals, vectors, strict=True)]]
    )
