"""Text files about volumes: saved indices, and companions such as eddy's index.txt."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dipy_sc.algorithms._geometry import Ints
from dipy_sc.io._outputs import Outputs
from dipy_sc.io._sheet import Sheet
from dipy_sc.io._text import Text


def read_indices(path: Path, n_volumes: int) -> Ints:
    """One row or one column of volume numbers, from 0."""
    sheet = Sheet.of(Text.load(path))
    if min(sheet.shape) > 1:
        raise sheet.text.error("indices must be one row or one column")
    numbers = sheet.numbers().ravel()
    bad = numbers[~((numbers >= 0) & (numbers < n_volumes) & (numbers == np.round(numbers)))]
    if len(bad):
        raise sheet.text.error(f"{bad[0]:g} is no volume; they run from 0 to {n_volumes - 1}")
    if len(numbers) == n_volumes > 2 and numbers.max() <= 1:
        raise sheet.text.error("this looks like a mask; list the numbers of the volumes to keep")
    return numbers.astype(np.int64)


@dataclass(frozen=True)
class VolumeList:
    """Numbers with a row, or else a column, for each volume."""

    path: Path
    sheet: Sheet
    by_row: bool

    @classmethod
    def open(cls, path: Path, n_volumes: int) -> Self:
        """Refuses a file whose size does not fit."""
        sheet = Sheet.of(Text.load(path))
        sheet.numbers()
        if n_volumes not in sheet.shape:
            raise sheet.text.error(
                f"{sheet.shape[0]} x {sheet.shape[1]} values, which is not one entry for each "
                f"of {n_volumes} volumes"
            )
        return cls(path, sheet, sheet.shape[0] == n_volumes)

    def write(self, wanted: Mapping[Path, Ints], outputs: Outputs) -> None:
        """Stage a file for each path, with those volumes, laid out like the input."""
        cells = np.array(self.sheet.rows, dtype=object)
        for path, indices in wanted.items():
            rows = cells[indices] if self.by_row else cells[:, indices]
            outputs.write_lines(path, (" ".join(row).replace(",", ".") for row in rows))
