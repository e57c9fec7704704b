"""Turning a scheme away from the gradient axes."""

from dataclasses import replace

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._rotation import gentlest_rotation
from dipy_sc.base._options import Searching
from dipy_sc.table._dipy import GradientTable, from_dipy, to_dipy
from dipy_sc.table._shells import Shelled
from dipy_sc.table._table import Table


def rotated(table: Table, options: Searching) -> Table:
    """The table turned, with its b-tensors."""
    shelled = Shelled.of(table, tolerance=0)
    strengths = np.sqrt(table.bvals[shelled.volumes] / table.bvals.max())
    turn = gentlest_rotation(shelled.u, strengths, Budget(options))
    btens = None if table.btens is None else turn @ table.btens @ turn.T
    return replace(table.with_vectors(table.bvecs @ turn.T), btens=btens)


def rotate(
    gtab: GradientTable,
    *,
    rng: int | np.random.Generator = Searching.rng,
    effort: float = Searching.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = Searching.progress,
) -> GradientTable:
    """Turn a scheme rigidly to lower its largest component on any axis.

    Components count in proportion to the square root of b, as gradient strengths do; the largest
    component of the unit vectors never rises either. b-tensors turn too. Use it only before
    scanning: acquired data keep the directions they were taken with.

    Parameters
    ----------
    gtab : GradientTable
    rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> bool(abs(sc.rotate(sc.generate(6)).bvecs).max() < 0.86)
    True
    """
    return to_dipy(rotated(from_dipy(gtab), Searching.of(locals())))
