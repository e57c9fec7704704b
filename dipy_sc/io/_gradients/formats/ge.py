"""GE tensorNNN.dat: blocks of a count and that many vectors, whose squared lengths scale b."""

import numpy as np

from dipy_sc.base._messages import warn
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Formatted, rounded, scaled_vectors
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import Table

SUFFIXES = (".dat",)
FRAME = "ge"

_MIN_ROWS, _MAX_ROWS = 6, 300  # the range of block sizes in GE's own files


def matches_format(text_table: TextTable) -> bool:
    """Return whether the data begin with a count that is followed by a vector."""
    return [len(row) for row in text_table.rows[:2]] == [1, 3] and text_table.rows[0][0].isdecimal()


def parse(file: GradientFile) -> Parsed:
    """Parse each block as one set of vectors."""
    text_table, blocks = file.text_table, []
    heads = [k for k, row in enumerate(text_table.rows) if len(row) == 1]
    if heads[:1] != [0]:
        raise file.error("a GE table must begin with a count", text_table.line_numbers[0])
    for head, end in zip(heads, [*heads[1:], len(text_table.rows)], strict=True):
        block, count = (
            text_table.part(head + 1, end),
            text_table.part(head, head + 1).numbers()[0, 0],
        )
        if not block.rows or block.shape != (count, 3):
            raise file.error(
                f"the block announces {count:g} vectors of three numbers, but "
                f"{len(block.rows)} rows follow",
                text_table.line_numbers[head],
            )
        blocks.append(block.complete())
    return Parsed(file, FRAME, blocks, lengths="console")


def write(table: Table) -> Formatted:
    """Format a block of six zero rows, as in files known to work, and then the scheme.

    The delimiter is a space, because tabs would corrupt the DICOM output.
    """
    vectors, b_max = scaled_vectors(table)
    if not _MIN_ROWS <= len(vectors) <= _MAX_ROWS:
        warn(
            f"GE's own tables have {_MIN_ROWS} to {_MAX_ROWS} rows; "
            f"the scanner may refuse {len(vectors)}"
        )
    lines = [f"# Set {len(vectors)} directions and b = {b_max:g} at the console"]
    blocks = [np.zeros((_MIN_ROWS, 3)), vectors] if len(vectors) > _MIN_ROWS else [vectors]
    for block in blocks:
        lines += [str(len(block)), *map(rounded, block)]
    console = (
        "GE: install the file as tensorNNN.dat, where NNN is a number not yet used on your "
        "scanner. Set CV11 to NNN, "
        f"{len(vectors)} directions and b = {b_max:g}. The scanner adds its T2 images at the start."
    )
    return Formatted([lines], console)
