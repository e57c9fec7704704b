"""Plain lists of directions: x y z, or MRtrix's azimuth and inclination in radians."""

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Formatted, rounded
from dipy_sc.io._gradients.read_options import Parsed, are_unit
from dipy_sc.table._shell_labels import has_shells
from dipy_sc.table._table import Table

SUFFIXES = ("_directions.txt",)
FRAME = "free"


def vectors_of(text_table: TextTable, as_rows: bool) -> Floats:
    """Return an (n, 3) array from a table of either orientation.

    A 3 x 3 table is read as `as_rows` says, unless only its transpose has unit vectors.
    """
    text_table = columns.arranged(text_table)
    numbers = text_table.numbers()
    if 3 not in numbers.shape:
        raise text_table.text.error(
            f"vectors must be 3 x n or n x 3, not {numbers.shape[0]} x {numbers.shape[1]}"
        )
    if len(numbers) > 3 and not are_unit(numbers) and are_unit(numbers.reshape(3, -1).T):
        raise text_table.text.error(
            "its lines are not vectors, but seem to be the rows of x, y and z, wrapped after three "
            f"numbers; put the numbers on three lines of {len(numbers)}"
        )
    if numbers.shape != (3, 3):
        return numbers if numbers.shape[1] == 3 else numbers.T
    usual, other = (
        (numbers, numbers.T) if as_rows or columns.named(text_table) else (numbers.T, numbers)
    )
    return other if are_unit(other) and not are_unit(usual) else usual


def is_angles(text_table: TextTable) -> bool:
    """Return whether there are two columns of angles, as opposed to a 3 x 2 bvec."""
    return text_table.shape[1] == 2 and not (
        text_table.shape[0] == 3 and are_unit(text_table.numbers().T)
    )


def read_vectors(text_table: TextTable) -> Floats:
    """Return the directions as Cartesian vectors, without normalising them."""
    if not is_angles(text_table):
        return vectors_of(text_table, as_rows=True)
    azimuth, inclination = text_table.numbers().T
    if not np.abs(text_table.numbers()).max() <= 2 * np.pi + 0.01:
        raise text_table.text.error("two columns must be azimuth and inclination in radians")
    ring = np.sin(inclination)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(inclination)])


def parse(file: GradientFile) -> Parsed:
    """Parse a list of directions, in which zero vectors are b0s."""
    return Parsed(file, FRAME, [read_vectors(file.text_table)], lengths="either")


def write(table: Table) -> Formatted:
    """Format the unit vectors of the weighted volumes. Such consoles add the b0s themselves."""
    bvals, levels = table.bvals[~table.b0s], np.unique(table.labels[~table.b0s, 0])
    if not len(bvals):
        raise FormatError("a list of directions needs at least one weighted volume")
    if len(levels) == 1 and has_shells(table.labels):
        settings = f"b = {np.median(bvals):.0f}"
    else:
        settings = "the b-value of each"
        warn(
            "a list of directions holds no b-values, but this table has several; write "
            f"{opt('formats', 'fsl')} too, whose bval file has them in the same order, along with "
            "the b0s that the list omits, or extract one shell with `dipy-sc subsample -n "
            f"{bvals.max():.0f}:all`"
        )
    console = (
        f"Console: load the list of {len(bvals)} directions, and set {settings}. The list has no "
        f"b0s, so add {table.b0s.sum()} there."
    )
    return Formatted([list(map(rounded, table.unit[~table.b0s]))], console)
