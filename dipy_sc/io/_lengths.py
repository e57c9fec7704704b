"""What the length of a vector means: nothing, rounding, or a b-value."""

import warnings

import numpy as np

from dipy_sc import _checks
from dipy_sc._errors import FormatError, SchemeWarning
from dipy_sc.algorithms._geometry import Floats
from dipy_sc.io._table import Frame, ReadOptions, Table
from dipy_sc.io._text import Text

_ROUNDING = 0.01  # two decimals can move a length this far
_CONSTANT = 0.05  # some converters scale every vector alike, by about 1.02


def _lengths(vectors: Floats) -> Floats:
    return np.nan_to_num(np.linalg.norm(vectors, axis=1))


def are_unit(vectors: Floats, rounding: float = _ROUNDING) -> bool:
    """Whether the non-zero vectors have length one, but for rounding or one small factor."""
    lengths = _lengths(vectors)
    lengths = lengths[lengths > 0]
    if not len(lengths) or np.abs(lengths - 1).max() <= rounding:
        return True
    return bool(np.ptp(lengths) <= rounding and abs(lengths.mean() - 1) <= _CONSTANT)


def checked(
    text: Text, bvals: Floats, vectors: Floats, frame: Frame, options: ReadOptions
) -> Table:
    """The table of a format whose vectors must have length one."""
    bad = np.flatnonzero(~(bvals >= 0))
    if len(bad):
        raise text.error(f"volume {bad[0]} (from 0) has b = {bvals[bad[0]]:g}; b must be 0 or more")
    vectors = np.where(_lengths(vectors)[:, None] > 1e-6, vectors, 0.0)
    weighted = bvals > options.b0_threshold
    if not are_unit(vectors[weighted]):
        lengths = _lengths(vectors)
        worst = np.argmax(np.abs(lengths - 1) * weighted * (lengths > 0))
        raise text.error(
            f"the vector of volume {worst} (from 0) has length {lengths[worst]:.4g}, not 1; "
            "if b goes with the squared length, give b_max, the b of length 1"
        )
    return Table(bvals + 0.0, vectors, frame, options.b0_threshold)


def scaled(text: Text, bvals: Floats, vectors: Floats, frame: Frame, options: ReadOptions) -> Table:
    """The table of a format in which each b is multiplied by its vector's squared length.

    A zero vector keeps its b, so that a trace image does not turn into a b0.
    """
    lengths = np.where(_lengths(vectors) > 1e-6, _lengths(vectors), 1)
    if lengths.max() > 1 + _CONSTANT:
        message = f"{text.path} has vectors up to length {lengths.max():.3g}, which raises their b"
        warnings.warn(message, SchemeWarning, stacklevel=2)
    return checked(
        text, np.round(bvals * lengths**2, 1), vectors / lengths[:, None], frame, options
    )


def decoded(text: Text, vectors: Floats, frame: Frame, options: ReadOptions) -> Table:
    """The table of a file that has no b-values: b is b_max times the squared length."""
    if options.b_max is None:
        raise text.error(
            "the file holds no b-values; give b_max, the b that was set at the console"
        )
    b_max = _checks.positive(options.b_max, "b_max")
    return scaled(text, np.where(_lengths(vectors) > 1e-6, b_max, 0.0), vectors, frame, options)


def encoded(table: Table) -> tuple[Floats, float]:
    """Vectors whose squared lengths are b over the largest b, and that b."""
    b_max = float(table.bvals[table.bvecs.any(axis=1)].max(initial=0))
    if not b_max:
        raise FormatError("a scanner's table needs at least one weighted volume")
    return table.unit * np.sqrt(table.bvals / b_max)[:, None], b_max
