"""Designing a scheme."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_sc import _b0s, _checks
from dipy_sc._errors import SchemeError
from dipy_sc._fitting import Fitting
from dipy_sc._fixed import Plan
from dipy_sc._names import DESIGN_METHODS, MAX_NOISE
from dipy_sc._quality import distinct_directions
from dipy_sc._shells import Counts
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import NoiseLimit
from dipy_sc.algorithms._geometry import Bools
from dipy_sc.algorithms._methods import check_solver, design, design_capped
from dipy_sc.algorithms._objective import Objective, ShellWeights
from dipy_sc.algorithms._ordering.search import even_order
from dipy_sc.algorithms._polarity import balanced_signs

_DEFAULT_BVAL = 1000


def _requested(n_dirs: Counts, bvals: ArrayLike) -> tuple[list[int], list[float]]:
    """The count and the b-value of each shell."""
    if isinstance(n_dirs, Mapping):
        if _checks.listed(bvals) != [_DEFAULT_BVAL]:
            raise SchemeError("n_dirs names the b-values already; leave out bvals")
        n_dirs, bvals = list(n_dirs.values()), list(n_dirs)
    name = "each of bvals (b0s are counted by n_b0)"
    levels = [_checks.positive(bval, name) for bval in _checks.listed(bvals)]
    counts = _checks.counts(n_dirs, "n_dirs") * (1 if _checks.several(n_dirs) else len(levels))
    if len(counts) != len(levels) or not levels:
        raise SchemeError(
            f"n_dirs has {len(counts)} count(s) but bvals has {len(levels)}; give a b-value "
            "for each shell"
        )
    if len(set(levels)) < len(levels):
        raise SchemeError(f"bvals names a shell twice: {levels}; add up its counts")
    return counts, levels


def _b0_positions(n_b0: int, b0_every: int | None, n_weighted: int) -> Bools:
    n_b0 = _checks.whole(n_b0, "n_b0", low=0)
    _checks.volumes(n_b0 + n_weighted, "the scheme")
    if b0_every is None:
        return _b0s.spread(n_b0, n_weighted)
    if n_b0 != 1:
        raise SchemeError("give n_b0 or b0_every, not both")
    return _b0s.every(min(_checks.whole(b0_every, "b0_every", low=2), n_weighted + 1), n_weighted)


def _noise_limit(plan: Plan, fitting: Fitting) -> NoiseLimit:
    """Repeats among the fixed directions count once, and a shell that gains none has no cap."""
    counts = []
    for shell in np.split(plan.template, np.cumsum(plan.counts)[:-1]):
        new = np.isnan(shell[:, 0])
        counts.append(int(new.sum()) + distinct_directions(shell[~new]) if new.any() else 0)
    return fitting.limit(counts)


def generate(
    n_dirs: Counts,
    bvals: ArrayLike = _DEFAULT_BVAL,
    *,
    n_b0: int = 1,
    b0_every: int | None = None,
    method: str = "auto",
    fixed: GradientTable | ArrayLike | None = None,
    ordered: bool = True,
    balanced: bool = True,
    both_signs: bool = False,
    objective: str = "auto",
    max_noise: float = MAX_NOISE,
    sh_order_max: int | None = None,
    weight: float = 0.5,
    shell_weights: ShellWeights = "count",
    antipodal: bool = True,
    solver: Any = None,
    rng: int | np.random.Generator = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = False,
) -> GradientTable:
    """Design a scheme that is ready to scan.

    Parameters
    ----------
    n_dirs : int, sequence of int, or {b: count}
        Directions in every shell, or in each. With `fixed`, the directions to add.
    bvals : float or sequence of float
        The b-value of each shell in s/mm2, in the order of `n_dirs`.
    n_b0 : int
        b0 volumes: one comes first, and the others are spread evenly.
    b0_every : int, optional
        In place of `n_b0`: the first and every n-th volume is a b0.
    method : str
        "auto" takes the scheme from the catalogue if it has one for these options, and otherwise
        is "search". The paper's are "isc", "imoc", "imoc+1opt", "imoc+1opt+cnlo" and "milp".
    fixed : GradientTable or (n, 3) array, optional
        Volumes already acquired. They open the result unchanged, and the new directions fill
        their gaps. An array holds directions of the only shell.
    ordered : bool
        Interleave the shells and make every prefix even. If False, shell follows shell.
    balanced : bool
        Choose signs that cover the whole sphere. Has no effect with ``antipodal=False``.
    both_signs : bool
        Follow the directions with their opposites, which doubles the weighted volumes.
    objective : "auto", "separation" or "fit"
        "auto" is the widest separation at which the noise of a spherical-harmonic fit to each shell
        stays under a cap. "separation" has no cap, and nor have the paper's methods and
        ``antipodal=False``. "fit" is the widest separation at which each shell is conditioned at
        least as well as an electrostatic set.
    max_noise : float
        For "auto": the cap is this many times the noise of an electrostatic set of the shell's
        count. That noise is taken as 1.45 at most, so no default cap is over 1.6.
    sh_order_max : int, optional
        The order of that fit; by default the highest that each shell supports, at most 8.
    weight, shell_weights, antipodal, solver, rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Returns
    -------
    GradientTable
        Its attribute `source` is "catalogue", "search" or the name of the paper's method.

    Examples
    --------
    >>> gtab = generate([28, 28, 28], [1000, 2000, 3000], n_b0=6)
    >>> len(gtab.bvals), gtab.source
    (90, 'catalogue')
    """
    counts, levels = _requested(n_dirs, bvals)
    plan = Plan.of(counts, levels, fixed)
    b0_mask = _b0_positions(n_b0, b0_every, sum(counts) * (2 if both_signs else 1))
    _checks.one_of(method, "method", DESIGN_METHODS)
    if fixed is not None and method not in ("auto", "search"):
        raise SchemeError(f"method {method!r} cannot work around fixed directions; 'search' can")
    if both_signs and not antipodal:
        raise SchemeError("both_signs makes u and -u one axis, so it needs antipodal=True")
    goal = Objective.blend(plan.counts, weight, shell_weights, antipodal)
    fitting = Fitting.of(objective, sh_order_max, max_noise, method, antipodal)
    budget = Budget(rng, effort, time_limit, num_threads, progress)

    template = plan.template if plan.n_fixed else None
    check_solver(solver, budget)
    if fitting.objective == "auto":
        u, source = design_capped(goal, _noise_limit(plan, fitting), method, budget, template)
    else:
        orders = fitting.orders(plan.counts) if fitting.objective == "fit" else None
        u, source = design(goal, method, budget, template=template, orders=orders, solver=solver)
    u, labels = u[plan.sequence], goal.labels[plan.sequence]
    if ordered:
        order = even_order(u, labels, plan.n_fixed, weight, goal.antipodal, budget)
        u, labels = u[order], labels[order]
    if balanced and antipodal:
        u = u * balanced_signs(u, labels, goal, budget, np.arange(len(u)) < plan.n_fixed)[:, None]
    u, labels = u[plan.n_fixed :], labels[plan.n_fixed :]
    if both_signs:
        u, labels = np.vstack([u, -u]), np.tile(labels, 2)
    gtab = plan.table(u, labels, b0_mask)
    gtab.source, gtab._unscanned = source, fixed is None
    return gtab
