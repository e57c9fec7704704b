"""Helpers that the writers of all formats share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import FormatError
from dipy_sc.table._table import Table

# Beyond 0.005, MRtrix scales b by a vector's squared length. Three decimals stay well within this.
UNIT_ROUNDING = 0.004


@dataclass(frozen=True)
class Formatted:
    """The lines of each of a format's files, and the instructions for the scanner console."""

    files: Sequence[Sequence[str]]
    console: str = ""


def exact(values: Iterable[float]) -> str:
    """Format numbers with the fewest digits that read back as the same values."""
    return " ".join(np.format_float_positional(value + 0.0, trim="-") for value in values)


def rounded(values: Iterable[float], separator: str = " ") -> str:
    """Format numbers with six decimals, as in the vendors' own tables."""
    return separator.join(f"{round(value, 6) + 0.0:.6f}" for value in values)


def scaled_vectors(table: Table) -> tuple[Floats, float]:
    """Return vectors whose squared lengths are b / b_max, together with b_max."""
    b_max = float(table.bvals[table.bvecs.any(axis=1)].max(initial=0))
    if not b_max:
        raise FormatError("a scanner's table needs at least one weighted volume")
    return table.unit * np.sqrt(table.bvals / b_max)[:, None], b_max
