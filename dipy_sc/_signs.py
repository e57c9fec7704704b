"""Flipping directions so that they cover the whole sphere."""

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc._shells import Shelled
from dipy_sc._tables import with_vectors
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._objective import Objective, ShellWeights
from dipy_sc.algorithms._polarity import balanced_signs


def balance_signs(
    gtab: GradientTable,
    *,
    tolerance: float | None = None,
    weight: float = 0.5,
    shell_weights: ShellWeights = "count",
    rng: int | np.random.Generator = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = False,
) -> GradientTable:
    """Flip directions so that each shell, and all together, cover the whole sphere.

    Eddy-current correction needs this. It lowers the Coulomb energy of the signed directions and
    keeps every axis. Use it only before scanning: acquired data must keep their signs.

    Parameters
    ----------
    gtab : GradientTable
    tolerance, weight, shell_weights, rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> sc.assess(sc.balance_signs(sc.generate(30, balanced=False))).combined.mean_vector < 0.05
    True
    """
    table = Shelled.of(gtab, tolerance)
    goal = Objective.blend(table.sizes, weight, shell_weights)
    budget = Budget(rng, effort, time_limit, num_threads, progress)
    signs = np.ones(len(gtab.bvals))
    signs[table.volumes] = balanced_signs(table.u, table.labels, goal, budget)
    return with_vectors(gtab, gtab.bvecs * signs[:, None])
