"""Plain lists of directions: x y z, or MRtrix's azimuth and inclination in radians."""

import numpy as np

from dipy_sc import _checks
from dipy_sc.algorithms._geometry import Floats
from dipy_sc.io import _lengths
from dipy_sc.io._formats import columns
from dipy_sc.io._sheet import Sheet
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._text import Text


def vectors_of(sheet: Sheet, as_rows: bool) -> Floats:
    """(n, 3) from either layout. A 3 x 3 follows `as_rows`, unless only the other way is unit."""
    sheet = columns.arranged(sheet)
    numbers = sheet.numbers()
    if 3 not in numbers.shape:
        raise sheet.text.error(
            f"vectors must be 3 x n or n x 3, not {numbers.shape[0]} x {numbers.shape[1]}"
        )
    if numbers.shape != (3, 3):
        return numbers if numbers.shape[1] == 3 else numbers.T
    usual, other = (numbers, numbers.T) if as_rows or columns.named(sheet) else (numbers.T, numbers)
    return other if _lengths.are_unit(other) and not _lengths.are_unit(usual) else usual


def is_angles(sheet: Sheet) -> bool:
    """Whether there are two columns, rather than the two columns of a 3 x 2 bvec."""
    return sheet.shape[1] == 2 and not (
        sheet.shape[0] == 3 and _lengths.are_unit(sheet.numbers().T)
    )


def read_vectors(sheet: Sheet) -> Floats:
    """The directions, as given."""
    if not is_angles(sheet):
        return vectors_of(sheet, as_rows=True)
    azimuth, inclination = sheet.numbers().T
    if not np.abs(sheet.numbers()).max() <= 2 * np.pi + 0.01:
        raise sheet.text.error("two columns must be azimuth and inclination in radians")
    ring = np.sin(inclination)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(inclination)])


def read(text: Text, options: ReadOptions) -> Table:
    """Zero vectors are b0s; the others take `bvals`, which is one value or one for each row."""
    vectors = np.nan_to_num(read_vectors(Sheet.of(text)))
    if options.bvals is None:
        if options.b_max is not None:
            return _lengths.decoded(text, vectors, "free", options)
        raise text.error("the file holds directions but no b-values; give bvals, such as 1000")
    bvals = np.array([_checks.number(bval, "bvals") for bval in _checks.listed(options.bvals)])
    if len(bvals) == 1:
        bvals = bvals * vectors.any(axis=1)
    if len(bvals) != len(vectors):
        raise text.error(f"bvals must be one value or {len(vectors)}, not {len(bvals)}")
    return _lengths.checked(text, bvals, vectors, "free", options)
