"""The options of reading, and what a format's parser hands on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._options import Options, option
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import Sheet
from dipy_sc.table._table import B0_THRESHOLD, Frame

WRITABLE_FORMATS = ("fsl", "mrtrix", "siemens", "philips", "ge", "camino", "dsistudio")
READABLE_FORMATS = (*WRITABLE_FORMATS, "directions", "caruyer", "rasb", "bmatrix", "mif", "nrrd")

B_UNITS = {"s/mm2": 1.0, "ms/um2": 1e3, "s/m2": 1e-6}  # in s/mm2

_ROUNDING = 0.01  # two decimals can move a length this far
COMMON_FACTOR = 0.05  # some converters scale every vector alike, by about 1.02
_LEAST_B_AS_LENGTH = 50


def format_among(value: Any, name: str, formats: Sequence[str] = READABLE_FORMATS) -> str:
    """A format's name, in any letter case."""
    return _checks.one_of(value.lower() if isinstance(value, str) else value, name, formats)


@dataclass(frozen=True, kw_only=True)
class Reading(Options):
    """What a gradient file may leave open."""

    bval: Path | None = option(None, "file", "the bval file, if it is not beside the bvec")
    in_format: str | None = option(
        None, "str", f"{', '.join(READABLE_FORMATS)} (default: by content)", format_among
    )
    b_max: float | None = option(
        None,
        "float",
        "the b of a unit vector in a Siemens or GE file: the console's b",
        _checks.positive,
    )
    n_volumes: int | None = option(
        None, "int", "picks the set of this size from a file with several", _checks.whole
    )
    bvals: float | Sequence[float] | None = option(
        None, "floats", "b-values for a file that has only directions"
    )
    lengths: str = option(
        "auto",
        "str",
        "for vectors that are not unit: as the file suggests, keep b, or take the length as b",
        choices=("auto", "ignore", "b"),
    )
    b_unit: str = option(
        "auto", "str", "the unit of the file's b-values", choices=("auto", *B_UNITS)
    )
    b0_threshold: float = option(
        B0_THRESHOLD, "float", "volumes with b up to this are b0s", _checks.number
    )
    drop_trace: bool = option(False, "bool", "leave out weighted volumes that have no direction")


def lengths_of(vectors: Floats) -> Floats:
    """0 for a missing vector."""
    return np.nan_to_num(np.linalg.norm(vectors, axis=1))


def are_unit(vectors: Floats, rounding: float = _ROUNDING) -> bool:
    """Whether the non-zero vectors have length one, but for rounding or one small factor."""
    lengths = lengths_of(vectors)
    lengths = lengths[lengths > 0]
    if not len(lengths) or np.abs(lengths - 1).max() <= rounding:
        return True
    return bool(np.ptp(lengths) <= rounding and abs(lengths.mean() - 1) <= COMMON_FACTOR)


@dataclass(frozen=True)
class Parsed:
    """A file's numbers as they stand, before any option has had a say.

    Attributes
    ----------
    sets : the vectors; Siemens and GE files may hold several sets.
    lengths : what the format says of them: they are "unit"; their squares "scale b" as in MRtrix,
        or scale a "nominal" b or the "console" b; or "either", unit or scaling the console's.
    b_cells : the b-values as they are written, in one column.
    shells : a number from 0 for each vector, in a file that has those for b-values.
    columns : further columns of `Table`.
    notes : by set, a warning for whoever uses it.
    """

    text: Text
    frame: Frame
    sets: Sequence[Floats]
    bvals: Floats | None = None
    lengths: Literal["unit", "scale b", "nominal", "console", "either"] = "unit"
    b_cells: Sheet | None = None
    shells: Ints | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    notes: Mapping[int, str] = field(default_factory=dict)
    bval_file: Path | None = None
    format: str = ""
    guessed: bool = False  # whether the frame is only assumed

    @property
    def has_b_as_length(self) -> bool:
        """Whether there are no b-values, and the vectors are too long to be anything else."""
        longest = max(lengths_of(vectors).max() for vectors in self.sets)
        return self.bvals is None and bool(longest >= _LEAST_B_AS_LENGTH)

    @property
    def takes_bvals(self) -> bool:
        """Whether the option `bvals` can supply the b-values."""
        return self.bvals is None and self.lengths != "console"
