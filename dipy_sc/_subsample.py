"""Keeping the best spread part of an acquisition."""

from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from scipy.optimize import linear_sum_assignment

from dipy_sc import _b0s, _checks
from dipy_sc._errors import SchemeError
from dipy_sc._fitting import Fitting
from dipy_sc._names import MAX_NOISE
from dipy_sc._quality import quality_of
from dipy_sc._selection import Selection, checked_method, solve, warn_if_ill_conditioned
from dipy_sc._shells import Counts, Shelled
from dipy_sc._tables import Indices, as_indices, take, traces
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import Floats, Ints, cosines
from dipy_sc.algorithms._objective import Objective, ShellWeights
from dipy_sc.algorithms._problem import Problem, Solution


def _targets(table: Shelled, like: GradientTable, tolerance: float | None) -> list[Floats]:
    """For each shell of the table, the other protocol's directions; none if it lacks the shell."""
    other, targets = Shelled.of(like, tolerance, "like"), [np.empty((0, 3))] * len(table.shells)
    for number, shell in enumerate(table.nearest([s.bval for s in other.shells], "like")):
        targets[shell] = other.u[other.rows(number)]
    table.check_available([len(target) for target in targets], "like")
    return targets


def _closest(problem: Problem, targets: list[Floats]) -> Solution:
    """Distinct candidates with the least sum of angles to the targets, shell by shell."""
    chosen = []
    for shell, target in enumerate(targets):
        offered = np.flatnonzero(problem.shell == shell)
        cost = np.arccos(cosines(target, problem.vectors[offered], problem.objective.antipodal))
        cost[:, problem.forced[offered]] -= np.pi * len(target) + 1
        chosen.append(offered[linear_sum_assignment(cost)[1]])
    return Solution(np.concatenate(chosen), problem.bound, False)


def _kept_rows(table: Shelled, counts: Ints, keep: Ints) -> Ints:
    """The rows of `table.u` that `keep` names, if the counts have room for them."""
    rows = np.flatnonzero(np.isin(table.volumes, keep))
    forced = np.bincount(table.labels[rows], minlength=len(counts))
    for shell, count, wanted in zip(table.shells, counts, forced, strict=True):
        if wanted > count:
            raise SchemeError(
                f"keep names {wanted} volume(s) at b={shell.bval:g}, where only {count} are to stay"
            )
    return rows


def subsample(
    gtab: GradientTable,
    n_dirs: Counts | None = None,
    *,
    fraction: float | None = None,
    b0s: str | int = "all",
    keep: Indices | None = None,
    like: GradientTable | None = None,
    method: str = "auto",
    objective: str = "auto",
    max_noise: float = MAX_NOISE,
    sh_order_max: int | None = None,
    tolerance: float | None = None,
    weight: float = 0.5,
    shell_weights: ShellWeights = "count",
    antipodal: bool = True,
    solver: Any = None,
    rng: int | np.random.Generator = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = False,
) -> Selection:
    """Choose the volumes of an acquisition that are spread best.

    Give one of `n_dirs`, `fraction` and `like`.

    Parameters
    ----------
    gtab : GradientTable
    n_dirs : int, sequence of int, or {b: count}
        Directions to keep in every shell, or in each by ascending b. A mapping matches each b to
        the nearest shell and drops the shells that it does not name.
    fraction : float
        The share of each shell to keep, rounded, and at least one direction.
    b0s : "all", "none", "proportional" or int
        The b0 volumes to keep; a part of them is spread over the scan.
    keep : sequence of int, optional
        Volumes that must stay. They count towards `n_dirs` and `b0s`.
    like : GradientTable
        Another protocol: keep the distinct volumes nearest to its directions, shell by shell.
    method : str
        "auto" searches, then tries a short proof; "search" leaves out the proof.
        The paper's are "isc", "imoc", "imoc+1opt" and "milp".
    objective : "auto", "separation" or "fit"
        "auto" is the widest separation at which the noise of a spherical-harmonic fit to each shell
        stays under a cap. "separation" has no cap, and "fit" minimises that noise. The paper's
        methods and ``antipodal=False`` have no cap either.
    max_noise : float
        For "auto": the cap is this many times the least noise found for the shell.
    sh_order_max : int, optional
        The order of that fit; by default the highest that each shell supports, at most 8.
    tolerance, weight, shell_weights, antipodal, solver
        See ``help(dipy_sc)``.
    rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Returns
    -------
    Selection
        In acquisition order.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> half = sc.subsample(sc.generate(24), 12)
    >>> len(half.indices), half.proven
    (13, True)
    """
    table = Shelled.of(gtab, tolerance)
    if sum(option is not None for option in (n_dirs, fraction, like)) != 1:
        raise SchemeError("give exactly one of n_dirs, fraction and like")
    fitting = Fitting.of(objective, sh_order_max, max_noise, checked_method(method), antipodal)
    if n_dirs is not None:
        counts = table.counts(n_dirs, "n_dirs")
    elif fraction is not None:
        share = _checks.number(_checks.positive(fraction, "fraction"), "fraction", 0, 1)
        counts = np.maximum(np.floor(share * table.sizes + 0.5).astype(np.int64), 1)
    elif objective == "fit" or (method, sh_order_max, max_noise) != ("auto", None, MAX_NOISE):
        raise SchemeError(
            "like decides the choice alone; leave out method, objective, max_noise and sh_order_max"
        )
    else:
        targets = _targets(table, like, tolerance)
        counts = np.array([len(target) for target in targets])

    forced = np.unique(as_indices([] if keep is None else keep, len(gtab.bvals), "keep"))
    if traces(gtab)[forced].any():
        raise SchemeError(
            f"keep names volume {forced[traces(gtab)[forced]][0]}, which has no direction"
        )
    available, used = np.flatnonzero(gtab.b0s_mask), np.flatnonzero(counts)
    b0_volumes = _b0s.kept(
        available, b0s, counts.sum() / len(table.u), forced[gtab.b0s_mask[forced]]
    )
    goal = Objective.blend(counts[used], weight, shell_weights, antipodal)
    pools = [table.rows(shell) for shell in used]
    problem = Problem.of(table.u, pools, goal, _kept_rows(table, counts, forced))
    budget = Budget(rng, effort, time_limit, num_threads, progress)
    if like is None:
        solution = solve(
            problem, table.bvals[used], np.zeros_like(used), method, fitting, solver, budget
        )
    else:
        solution = _closest(problem, [targets[shell] for shell in used])

    indices = np.sort(np.append(table.volumes[problem.direction[solution.chosen]], b0_volumes))
    quality = quality_of(table, indices, weight, shell_weights, antipodal)
    if counts.sum() < len(table.u):
        warn_if_ill_conditioned(quality, "the subset", fitting)
    bound = max(float(np.degrees(solution.bound)), quality.objective)
    return Selection(take(gtab, indices), indices, quality, solution.proven, bound, gtab)
