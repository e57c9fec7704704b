"""What the formats share when they write."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import FormatError
from dipy_sc.table._table import Table


@dataclass(frozen=True)
class Written:
    """The lines of each of a format's files, and what to do with them at the scanner."""

    files: Sequence[Sequence[str]]
    console: str = ""


def exact(values: Iterable[float]) -> str:
    """The shortest digits that read back as the same numbers."""
    return " ".join(np.format_float_positional(value + 0.0, trim="-") for value in values)


def rounded(values: Iterable[float], separator: str = " ") -> str:
    """Six decimals, as in vendors' own tables."""
    return separator.join(f"{round(value, 6) + 0.0:.6f}" for value in values)


def as_lengths(table: Table) -> tuple[Floats, float]:
    """Vectors whose squared lengths are b over the largest b, and that b."""
    b_max = float(table.bvals[table.bvecs.any(axis=1)].max(initial=0))
    if not b_max:
        raise FormatError("a scanner's table needs at least one weighted volume")
    return table.unit * np.sqrt(table.bvals / b_max)[:, None], b_max
