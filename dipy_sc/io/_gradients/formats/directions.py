"""Plain lists of directions: x y z, or MRtrix's azimuth and inclination in radians."""

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.io._files.text_table import Sheet
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed, are_unit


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
    return other if are_unit(other) and not are_unit(usual) else usual


def is_angles(sheet: Sheet) -> bool:
    """Whether there are two columns, rather than the two columns of a 3 x 2 bvec."""
    return sheet.shape[1] == 2 and not (sheet.shape[0] == 3 and are_unit(sheet.numbers().T))


def read_vectors(sheet: Sheet) -> Floats:
    """The directions, as given."""
    if not is_angles(sheet):
        return vectors_of(sheet, as_rows=True)
    azimuth, inclination = sheet.numbers().T
    if not np.abs(sheet.numbers()).max() <= 2 * np.pi + 0.01:
        raise sheet.text.error("two columns must be azimuth and inclination in radians")
    ring = np.sin(inclination)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(inclination)])


def parse(file: GradientFile) -> Parsed:
    """Zero vectors are b0s."""
    return Parsed(file, "free", [np.nan_to_num(read_vectors(file.sheet))], lengths="either")
