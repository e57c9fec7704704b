"""The options of reading, and what a format's parser hands on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dipy_sc.algorithms._geometry import Floats, Ints
from dipy_sc.base import _checks
from dipy_sc.base._options import Options, option
from dipy_sc.io._text import Text
from dipy_sc.table._table import B0_THRESHOLD, Frame

WRITABLE_FORMATS = ("fsl", "mrtrix", "siemens", "philips", "ge", "camino", "dsistudio")
READABLE_FORMATS = (*WRITABLE_FORMATS, "directions", "caruyer", "rasb")

_ROUNDING = 0.01  # two decimals can move a length this far
COMMON_FACTOR = 0.05  # some converters scale every vector alike, by about 1.02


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
    lengths : "unit" vectors; lengths that "scale b" by their square, or that scale the "console"
        b; or "either", which are unit unless the user gives the console's b.
    shells : a number from 0 for each vector, in a file that has those for b-values.
    columns : further columns of `Table`.
    notes : by set, a warning for whoever uses it.
    """

    text: Text
    frame: Frame
    sets: Sequence[Floats]
    bvals: Floats | None = None
    lengths: Literal["unit", "scale b", "console", "either"] = "unit"
    shells: Ints | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    notes: Mapping[int, str] = field(default_factory=dict)
    bval_file: Path | None = None
    format: str = ""
    guessed: bool = False  # whether the frame is only assumed

    @property
    def takes_bvals(self) -> bool:
        """Whether the option `bvals` supplies the b-values."""
        return self.bvals is None and self.lengths != "console"

    def complete(self, b0_threshold: float) -> bool:
        """Whether the file needs none of `b_max`, `n_volumes` and `bvals`."""
        if self.bvals is None:
            return False
        return self.lengths != "either" or are_unit(self.sets[0][self.bvals > b0_threshold])
