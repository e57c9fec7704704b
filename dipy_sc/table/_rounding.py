"""Replacing the b-values that a scanner reported by nominal ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.table._bval_groups import nominal_bval
from dipy_sc.table._shell_labels import has_shells
from dipy_sc.table._shells import FARTHEST, shells_of
from dipy_sc.table._table import Table


def _nearest_named(bval: float, named: Sequence[float]) -> float:
    candidates = [each for each in named if 1 / FARTHEST <= each / bval <= FARTHEST]
    if not candidates:
        raise SchemeError(
            f"{opt('round_to')} has no value near b={bval:g}; add one for those volumes, or drop "
            "them with subsample"
        )
    return min(candidates, key=lambda each: abs(each - bval))


def with_nominal_bvals(table: Table, named: Sequence[float] | None = None) -> Table:
    """Return the table with b = 0 for the b0s, and with one b-value for each shell.

    That is the nearest of the `named` values, or else the roundest that the shell scatters around.
    In a table without shells, each volume gets the nearest of the named values.
    """
    bvals, levels = np.where(table.b0s, 0.0, table.bvals), table.labels[:, 0]
    if named is not None and not has_shells(table.labels):
        bvals[table.weighted] = [_nearest_named(bval, named) for bval in bvals[table.weighted]]
    else:
        for shell in shells_of(table):
            level = table.bvals[levels == levels[shell.indices[0]]]
            bvals[shell.indices] = (
                nominal_bval(level) if named is None else _nearest_named(shell.bval, named)
            )
    factor = bvals / np.where(table.bvals, table.bvals, 1)
    return replace(
        table,
        bvals=bvals,
        btens=None if table.btens is None else table.btens * factor[:, None, None],
        strength=None if table.strength is None else table.strength * np.sqrt(factor),
        shells=None,
    )
