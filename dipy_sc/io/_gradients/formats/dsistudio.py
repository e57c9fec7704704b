"""DSI Studio's b_table.txt: b x y z."""

from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import UNIT_ROUNDING, Formatted, exact
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import Table

SUFFIXES = ("_b_table.txt",)
FRAME = "dsistudio"


def parse(file: GradientFile) -> Parsed:
    """Parse a table whose vectors must have unit length."""
    text_table = file.by_volume
    if text_table.shape[1] != 4:
        raise file.error(f"a DSI Studio table has four columns, not {text_table.shape[1]}")
    return columns.xyzb(
        text_table if len(columns.named(text_table)) == 4 else text_table.columns([1, 2, 3, 0]),
        FRAME,
    )


def write(table: Table) -> Formatted:
    """Format the table with tabs. A volume with b = 0 is written as four zeros."""
    vectors = table.vectors_to_write(UNIT_ROUNDING) * (table.bvals > 0)[:, None]
    return Formatted(
        [[exact([b, *u]).replace(" ", "\t") for b, u in zip(table.bvals, vectors, strict=True)]]
    )
