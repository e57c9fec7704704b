"""Subsampling an acquisition to its most uniformly distributed volumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import cosines
from dipy_sc.algorithms._problem import Problem, Solution
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Counts, ShellWeights, option
from dipy_sc.measure._assess import quality_of
from dipy_sc.schemes._selection import (
    Choice,
    Selection,
    SelectionOptions,
    solve,
    subset_choice,
    warn_if_ill_conditioned,
)
from dipy_sc.schemes._subset_options import CountOptions, problem_of
from dipy_sc.table._dipy import GradientTable, Indices, from_dipy
from dipy_sc.table._shells import Shelled
from dipy_sc.table._table import Table


@dataclass(frozen=True, kw_only=True)
class SubsetOptions(CountOptions, SelectionOptions):
    """The options of `subsample`."""

    like: Any = option(None, "table", "another protocol, whose nearest volumes are kept")

    def __post_init__(self) -> None:
        self.require_one_of("n_dirs", "fraction", "total", "like")
        super().__post_init__()
        changed = self.changed()
        ineffective: list[str] = [
            n for n in ("method", "max_noise", "sh_order_max") if n in changed
        ]
        if self.objective == "fit":
            ineffective.append("objective")
        if self.like is not None and ineffective:
            raise SchemeError(
                f"{opt('like')} decides the choice alone; "
                f"leave out {' and '.join(map(opt, ineffective))}"
            )


def _match_targets(problem: Problem, targets: list[Floats]) -> Solution:
    """Match distinct candidates to each shell's targets, minimising the sum of the angles."""
    chosen = []
    for shell, target in enumerate(targets):
        candidates = np.flatnonzero(problem.shell == shell)
        cost = np.arccos(cosines(target, problem.vectors[candidates], problem.objective.antipodal))
        cost[:, problem.forced[candidates]] -= np.pi * len(target) + 1
        chosen.append(candidates[scipy.optimize.linear_sum_assignment(cost)[1]])
    return Solution(np.concatenate(chosen), problem.bound, False)


def choose_subset(table: Table, options: SubsetOptions, like: Table | None = None) -> Choice:
    """Return the volumes to keep. `like` is the table loaded from the option of that name."""
    table = options.rest_of(table)
    shelled = Shelled.of(table, options.tolerance)
    if like is not None:
        targets = shelled.directions_in(Shelled.of(like, options.tolerance), opt("like"))
        counts = np.array([len(target) for target in targets])
    else:
        counts = options.counts(shelled)

    forced, used = options.forced(shelled, counts), np.flatnonzero(counts)
    b0s = options.b0s_for(shelled, counts, forced)
    problem = problem_of(shelled, [counts], forced, options)
    if like is None:
        solution = solve(problem, shelled, options)
    else:
        solution = _match_targets(problem, [targets[shell] for shell in used])

    indices = np.sort(np.append(shelled.volumes[problem.direction[solution.chosen]], b0s))
    quality = quality_of(shelled, indices, options)
    if counts.sum() < len(shelled.u):
        warn_if_ill_conditioned(quality, "the subset", options)
    return subset_choice(indices, quality, solution.proven, solution.bound)


def subsample(
    gtab: GradientTable,
    n_dirs: Counts | None = None,
    *,
    fraction: float | None = None,
    total: int | None = None,
    b0s: str | int = SubsetOptions.b0s,
    keep: Indices | None = None,
    exclude: Indices | None = None,
    like: GradientTable | None = None,
    method: str = SubsetOptions.method,
    objective: str = SubsetOptions.objective,
    max_noise: float = SubsetOptions.max_noise,
    sh_order_max: int | None = None,
    tolerance: float | None = None,
    weight: float = SubsetOptions.weight,
    shell_weights: ShellWeights = SubsetOptions.shell_weights,
    antipodal: bool = SubsetOptions.antipodal,
    solver: Any = None,
    rng: int | np.random.Generator = SubsetOptions.rng,
    effort: float = SubsetOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = SubsetOptions.progress,
) -> Selection:
    """Choose the volumes of an acquisition that are spread best.

    Give one of `n_dirs`, `fraction`, `total` and `like`.

    Parameters
    ----------
    gtab : GradientTable
    n_dirs : int, sequence of int, or {b: count}
        Directions to keep in every shell, or in each by ascending b. A mapping matches each b to
        the nearest shell and drops the shells that it does not name. Where volumes at one b differ
        in b-tensor shape or timing, each kind is a shell, and gets the count for its b.
        A count may be "all": ``{1000: "all"}`` keeps that whole shell and the b0s.
    fraction : float
        The share of each shell to keep, rounded, and at least one direction.
    total : int
        The number of weighted volumes to keep in all. They are shared among the shells in
        proportion, with at least one for each. The b0s come on top.
    b0s : "all", "none", "proportional" or int
        The b0 volumes to keep; a part of them is spread over the scan.
    keep : sequence of int, optional
        Volumes that must stay. They count towards `n_dirs` and `b0s`.
    exclude : sequence of int, optional
        Volumes to leave out, such as those spoilt by motion. Indices still refer to the input.
    like : GradientTable
        Another protocol: keep the distinct volumes nearest to its directions, shell by shell.
    method : str
        "auto" searches, then tries a short proof; "search" leaves out the proof.
        The paper's are "isc", "imoc", "imoc+1opt" and "milp".
    objective : "auto", "separation" or "fit"
        "auto" is the largest separation at which the noise of a spherical-harmonic fit to each
        shell stays under a cap. It also keeps mean kurtosis about as precise as in the best tenth
        of random subsets, and a shell of 12 or more from lying on half of the sphere.
        "separation" has no such constraints, and "fit" minimises that noise. The paper's methods
        and ``antipodal=False`` have no constraints either.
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
    >>> len(half.indices), half.quality.n_b0
    (13, 1)
    """
    options, table = SubsetOptions.of(locals()), from_dipy(gtab)
    protocol = None if like is None else from_dipy(like, "like")
    return choose_subset(table, options, protocol).selection(table)
