"""Turning a scheme away from the gradient axes."""

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc._shells import Shelled
from dipy_sc._tables import with_vectors
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._rotation import gentlest_rotation


def rotate(
    gtab: GradientTable,
    *,
    rng: int | np.random.Generator = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = False,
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
    table = Shelled.of(gtab, tolerance=0)
    budget = Budget(rng, effort, time_limit, num_threads, progress)
    turn = gentlest_rotation(table.u, np.sqrt(gtab.bvals[table.volumes] / gtab.bvals.max()), budget)
    turned = with_vectors(gtab, gtab.bvecs @ turn.T)
    if gtab.btens is not None:
        turned.btens = turn @ gtab.btens @ turn.T
    return turned
