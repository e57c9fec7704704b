"""Samples from Emmanuel Caruyer's web tool: a shell number and a direction in each row."""

import numpy as np

from dipy_sc import _checks
from dipy_sc.algorithms._geometry import Floats
from dipy_sc.io import _lengths
from dipy_sc.io._formats import columns
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._text import Text


def are_shell_numbers(column: Floats) -> bool:
    """Whether the values count up from 0 or 1 without a gap."""
    levels = np.unique(column)
    return levels[0] in (0, 1) and bool((np.diff(levels) == 1).all())


def read(text: Text, options: ReadOptions) -> Table:
    """`bvals` gives the b of each shell, by ascending number."""
    numbers = columns.by_volume(text).numbers()
    if numbers.shape[1] != 4 or not (numbers[:, 0] == np.round(numbers[:, 0])).all():
        raise text.error("each row must be a shell number and a direction")
    levels, shell = np.unique(numbers[:, 0], return_inverse=True)
    bvals = [] if options.bvals is None else _checks.listed(options.bvals)
    if len(bvals) != len(levels):
        counts = ", ".join(map(str, np.bincount(shell)))
        raise text.error(
            f"the file numbers its shells but holds no b-values; give bvals, one for each of the "
            f"{len(levels)} shell(s), which have {counts} directions"
        )
    each = np.array([_checks.positive(bval, "bvals") for bval in bvals])
    return _lengths.checked(text, each[shell], numbers[:, 1:], "free", options)
