"""The options for reading a gradient file, and the result of a format's parser."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._options import Options, option
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.table._encodings import SHAPE_RANGE
from dipy_sc.table._table import B0_THRESHOLD, Frame

SCANNER_FORMATS = ("siemens", "philips", "ge", "directions")
WRITABLE_FORMATS = ("fsl", "mrtrix", *SCANNER_FORMATS, "camino", "dsistudio")
READABLE_FORMATS = (*WRITABLE_FORMATS, "caruyer", "rasb", "bmatrix", "mif", "nrrd")
EXTENSIONS = {
    "bvec": "fsl", "bval": "fsl", "b": "mrtrix", "dvs": "siemens", "dat": "ge", "scheme": "camino",
}  # fmt: skip

B_UNITS = {"s/mm2": 1.0, "ms/um2": 1e3, "s/m2": 1e-6}  # in s/mm2

_ROUNDING = 0.01  # rounding to two decimals can change a length this much
SCALE_TOLERANCE = 0.05  # some converters scale all vectors by about 1.02
_MIN_B_AS_LENGTH = 50


def checked_format(value: Any, name: str, formats: Sequence[str] = READABLE_FORMATS) -> str:
    """Return the name of a format among `formats`, given that name or the format's extension."""
    word = value.lower().lstrip(".") if isinstance(value, str) else value
    return _checks.one_of(
        EXTENSIONS.get(word, word) if isinstance(word, str) else word, name, formats
    )


def _shapes(value: Any, name: str) -> Path | list[float]:
    if isinstance(value, str | os.PathLike):
        return Path(value)
    return [_checks.number(shape, name, *SHAPE_RANGE) for shape in _checks.listed(value)]


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Options):
    """Options that supply what a gradient file may leave unspecified."""

    bval: Path | None = option(None, "file", "the bval file, if it is not beside the bvec")
    in_format: str | None = option(
        None,
        "str",
        f"{', '.join(READABLE_FORMATS)} (default: detected from the content)",
        checked_format,
    )
    b_max: float | None = option(
        None,
        "float",
        "for a Siemens or GE file, the b-value that was set at the console",
        _checks.positive,
    )
    n_volumes: int | None = option(
        None,
        "int",
        "for a file with several direction sets, the size of the set to read",
        _checks.whole,
    )
    bvals: float | Sequence[float] | None = option(
        None, "floats", "b-values for a file that has only directions"
    )
    b_delta: Any = option(
        None,
        "file or floats",
        "b-tensor shapes, as a file or numbers: 1 linear, 0 spherical, -0.5 planar (default: a "
        "b_delta column, or a .bshape file)",
        _shapes,
    )
    lengths: str = option(
        "auto",
        "str",
        "how to read vectors that are not of unit length: 'auto' follows the format, 'ignore' "
        "normalises them, and 'b' takes the length as the b-value",
        choices=("auto", "ignore", "b"),
    )
    b_unit: str = option(
        "auto", "str", "the unit of the file's b-values", choices=("auto", *B_UNITS)
    )
    b0_threshold: float = option(
        B0_THRESHOLD, "float", "volumes with a b-value up to this are b0s", _checks.number
    )
    drop_trace: bool = option(
        False, "bool", "leave out trace images, which are weighted volumes without a direction"
    )


def lengths_of(vectors: Floats) -> Floats:
    """Return the length of each vector, or 0 for a vector that contains NaN."""
    return np.nan_to_num(np.linalg.norm(vectors, axis=1))


def are_unit(vectors: Floats, rounding: float = _ROUNDING) -> bool:
    """Return whether the non-zero vectors are unit, up to rounding or a small common factor."""
    lengths = lengths_of(vectors)
    lengths = lengths[lengths > 0]
    if not len(lengths) or np.abs(lengths - 1).max() <= rounding:
        return True
    return bool(np.ptp(lengths) <= rounding and abs(lengths.mean() - 1) <= SCALE_TOLERANCE)


@dataclass(frozen=True)
class Parsed:
    """The numbers in a gradient file, before any option is applied.

    Attributes
    ----------
    sets
        The vectors. Siemens and GE files may hold several sets.
    lengths
        The format's convention for vector lengths. With "unit" they are 1. With "scale b",
        "nominal" and "console", the squared length scales the row's b-value (as in MRtrix), a
        nominal b-value, or the b-value at the console. "either" allows "unit" or "console".
    b_cells
        The b-values as text, in one column.
    shells
        A zero-based shell number for each vector, if the file has those in place of b-values.
    columns
        Further columns of `Table`.
    notes
        Warnings by set, to be issued if that set is used.
    """

    text: Text
    frame: Frame
    sets: Sequence[Floats]
    bvals: Floats | None = None
    lengths: Literal["unit", "scale b", "nominal", "console", "either"] = "unit"
    b_cells: TextTable | None = None
    shells: Ints | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    notes: Mapping[int, str] = field(default_factory=dict)
    bval_file: Path | None = None
    encoding_files: Sequence[Path] = ()  # those from which shapes or echo times were read
    format: str = ""
    guessed: bool = False  # whether the frame is only assumed

    @property
    def has_b_as_length(self) -> bool:
        """Whether there are no b-values, and the vectors are so long that the length must be b."""
        longest = max(lengths_of(vectors).max() for vectors in self.sets)
        return self.bvals is None and bool(longest >= _MIN_B_AS_LENGTH)

    @property
    def takes_bvals(self) -> bool:
        """Whether the option `bvals` can supply the b-values."""
        return self.bvals is None and self.lengths != "console"
