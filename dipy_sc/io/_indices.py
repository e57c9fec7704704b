"""Files of volume numbers."""

from pathlib import Path

import numpy as np

from dipy_sc.algorithms._geometry import Ints
from dipy_sc.io._sheet import Sheet
from dipy_sc.io._text import Text
from dipy_sc.table._dipy import as_indices


def read_indices(path: Path, n_volumes: int) -> Ints:
    """One row or one column of volume numbers, from 0."""
    sheet = Sheet.of(Text.load(path))
    if min(sheet.shape) > 1:
        raise sheet.text.error("indices must be one row or one column")
    numbers = sheet.numbers().ravel()
    bad = numbers[~((numbers >= 0) & (numbers < n_volumes) & (numbers == np.round(numbers)))]
    if len(bad):
        raise sheet.text.error(f"{bad[0]:g} is no volume; they run from 0 to {n_volumes - 1}")
    return as_indices(numbers, n_volumes, str(path))
