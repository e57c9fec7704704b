"""GE tensorNNN.dat: blocks of a count and that many vectors, whose squared lengths scale b."""

import numpy as np

from dipy_sc.base._messages import warn
from dipy_sc.io._files.text_table import Sheet
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Written, as_lengths, rounded
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import Table

SUFFIXES = (".dat",)
FRAME = "ge"

_FEWEST, _MOST = 6, 300  # the blocks in GE's own files


def is_marked(sheet: Sheet) -> bool:
    """Whether the data open with a count and go on with a vector."""
    return [len(row) for row in sheet.rows[:2]] == [1, 3] and sheet.rows[0][0].isdecimal()


def parse(file: GradientFile) -> Parsed:
    """A set for each block."""
    sheet, blocks = file.sheet, []
    heads = [k for k, row in enumerate(sheet.rows) if len(row) == 1]
    if heads[:1] != [0]:
        raise file.error("a GE table must begin with a count", sheet.line_numbers[0])
    for head, end in zip(heads, [*heads[1:], len(sheet.rows)], strict=True):
        block, count = sheet.part(head + 1, end), sheet.part(head, head + 1).numbers()[0, 0]
        if not block.rows or block.shape != (count, 3):
            raise file.error(
                f"the block announces {count:g} vectors of three numbers, but "
                f"{len(block.rows)} rows follow",
                sheet.line_numbers[head],
            )
        blocks.append(np.nan_to_num(block.numbers()))
    return Parsed(file, FRAME, blocks, lengths="console")


def write(table: Table) -> Written:
    """Six zero rows, as in files known to work, then the scheme. Tabs would spoil the DICOM."""
    vectors, b_max = as_lengths(table)
    if not _FEWEST <= len(vectors) <= _MOST:
        warn(
            f"GE's own tables have {_FEWEST} to {_MOST} rows; the scanner may refuse {len(vectors)}"
        )
    lines = [f"# Set {len(vectors)} directions and b = {b_max:g} at the console"]
    blocks = [np.zeros((_FEWEST, 3)), vectors] if len(vectors) > _FEWEST else [vectors]
    for block in blocks:
        lines += [str(len(block)), *map(rounded, block)]
    console = (
        "GE: install the file as tensorNNN.dat, with an NNN that GE does not use. Set CV11 to NNN, "
        f"{len(vectors)} directions and b = {b_max:g}. The T2 images come on top, in front."
    )
    return Written([lines], console)
