"""DSI Studio's b_table.txt: b x y z."""

from dipy_sc.io import _lengths
from dipy_sc.io._formats import columns
from dipy_sc.io._formats.common import Written, exact
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._text import Text

SUFFIXES = ("_b_table.txt",)
FRAME = "dsistudio"


def read(text: Text, options: ReadOptions) -> Table:
    """Vectors must have length one."""
    sheet = columns.by_volume(text)
    if sheet.shape[1] != 4:
        raise text.error(f"a DSI Studio table has four columns, not {sheet.shape[1]}")
    sheet = sheet if len(columns.named(sheet)) == 4 else sheet.columns([1, 2, 3, 0])
    return _lengths.checked(text, sheet.bvals(3), sheet.numbers(3), FRAME, options)


def write(table: Table) -> Written:
    """A b0 is four zeros."""
    vectors = table.unit * (table.bvals > 0)[:, None]
    return Written(
        [[exact([b, *u]).replace(" ", "\t") for b, u in zip(table.bvals, vectors, strict=True)]]
    )
