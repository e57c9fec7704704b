"""The result of choosing or reordering volumes, and the steps that subsample and split share."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._methods import check_solver, choose, choose_capped
from dipy_sc.algorithms._problem import Problem, Solution
from dipy_sc.algorithms._qspace import representative_subset
from dipy_sc.algorithms._subsets.search import best_conditioned
from dipy_sc.base._arrays import Ints
from dipy_sc.base._display import Blocks, Displayed
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.base._options import MAX_NOISE, Options, option
from dipy_sc.measure._assess import distinct_directions, ill_conditioned_order
from dipy_sc.measure._models.tensor import kurtosis_design
from dipy_sc.measure._quality import Quality, format_factor, shell_label, summary
from dipy_sc.schemes._method_options import CASCADE, MethodOptions, SHOrderOptions
from dipy_sc.table._b0s import spaced
from dipy_sc.table._dipy import GradientTable, Indices, excluded, to_dipy
from dipy_sc.table._pairs import first_of_pairs, has_several_phases
from dipy_sc.table._shells import Shelled
from dipy_sc.table._table import Table

_FOR_SHELLS = ("method", "objective", "max_noise", "sh_order_max")


@dataclass(frozen=True, eq=False)
class Selection(Displayed):
    """A subset or a reordering of the volumes of a table. It prints as its quality.

    Attributes
    ----------
    gtab : GradientTable
        The gradient table of the selected volumes.
    indices : array of int
        The selected volumes of the input, from 0, so that ``data[..., indices]`` matches `gtab`.
    quality : Quality
        The angular coverage of the selected volumes.
    proven : bool
        True only if no other selection has a higher objective, to 1e-6 degrees, even among those
        that exceed the limit on noise amplification. For a split, it refers to all parts together.
    bound : float
        An upper bound on ``quality.objective`` for these counts, or for `reorder` on
        ``quality.order_score``. For a table without shells, it is the bound for arbitrary
        directions.
    """

    gtab: GradientTable
    indices: Ints
    quality: Quality
    proven: bool
    bound: float
    _whole: Table | None = field(default=None, repr=False)  # for `plot`, if it is a subset

    def _blocks(self) -> Blocks:
        return self.quality._blocks()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Display as one line, since selections often come in long lists."""
        printer.text(f"<Selection of {summary(self.quality)}>")


@dataclass(frozen=True, eq=False)
class Choice:
    """The internal form of a `Selection`, which holds indices but extracts no volumes.

    `bound` is None for a reordering.
    """

    indices: Ints
    quality: Quality
    proven: bool | None = None
    bound: float | None = None

    def selection(self, table: Table) -> Selection:
        """Return the public form of this choice."""
        gtab = to_dipy(table.take(self.indices))
        if self.bound is None:
            return Selection(gtab, self.indices, self.quality, proven=False, bound=1.0)
        return Selection(gtab, self.indices, self.quality, bool(self.proven), self.bound, table)


@dataclass(frozen=True, kw_only=True)
class Excluding(Options):
    """The option to exclude volumes, which every job that selects volumes has."""

    exclude: Indices | None = option(None, "volumes", "volumes to leave out, numbered from 0")

    def rest_of(self, table: Table) -> Table:
        """Return the table with the excluded volumes marked. All volumes keep their indices."""
        return table.excluding(excluded(self.exclude, len(table)))


@dataclass(frozen=True, kw_only=True)
class SelectionOptions(Excluding, MethodOptions):
    """The options of choosing among acquired volumes."""

    def __post_init__(self) -> None:
        if isinstance(self.method, str) and self.method == CASCADE:
            raise SchemeError(
                "CNLO moves directions, so it cannot choose among them; use 'imoc+1opt'"
            )
        super().__post_init__()


def with_fit_constraints(problem: Problem, shelled: Shelled, options: SHOrderOptions) -> Problem:
    """Add to a problem the SH and DKI fits for which a subset must be well conditioned."""
    if not problem.objective.antipodal:
        return replace(problem, orders=np.zeros_like(problem.counts))
    distinct = [distinct_directions(problem.vectors[problem.shell == s]) for s in problem.shells]
    orders = options.orders(np.minimum(problem.counts, distinct).ravel().tolist())
    problem = replace(problem, orders=np.reshape(orders, problem.counts.shape))
    if len(np.unique(shelled.labels[problem.direction])) == 1:
        return problem
    # The directions that are not candidates get rows of zeros.
    is_candidate = np.isin(np.arange(len(shelled.u)), problem.direction)
    bvals = shelled.bvals[shelled.labels] * is_candidate
    return replace(problem, joint_design=kurtosis_design(bvals, shelled.u))


def solve(problem: Problem, shelled: Shelled, options: SelectionOptions) -> Solution:
    """Choose among the directions of a table, by the method and for the objective asked."""
    budget, method, solver = Budget(options), options.method, options.solver
    check_solver(solver)
    if options.effective_objective != "separation":
        problem = with_fit_constraints(problem, shelled, options)
    if (
        options.effective_objective == "separation"
        or len(problem.shell) == problem.objective.counts.sum()
    ):
        return choose(problem, method, solver, budget)
    if options.effective_objective == "auto":
        return choose_capped(problem, options.max_noise, method, solver, budget)
    return Solution(best_conditioned(problem, budget), problem.bound, False)


def unseparated_volumes(
    shelled: Shelled, counts: Ints, forced: Ints, options: SelectionOptions
) -> list[Ints]:
    """Return each part's volumes from the shells whose directions are not to be separated.

    `counts` has a row for each part. Spherical volumes are spread over the scan. The other volumes
    of a table without shells are chosen in q-space, part after part.
    """
    changed = options.changed() if shelled.in_qspace else {}
    for name in _FOR_SHELLS:
        if name in changed and changed[name] != "search":
            raise SchemeError(
                f"the table is not shelled, so its volumes are chosen in q-space; {opt(name)} "
                "needs shells, so leave it out"
            )
    parts, budget = [np.zeros(0, np.int64)] * len(counts), Budget(options)
    for shell in np.flatnonzero(shelled.spherical | shelled.in_qspace):
        volumes = free = shelled.shells[shell].indices
        for part in np.flatnonzero(counts[:, shell]):
            count, own = int(counts[part, shell]), np.intersect1d(forced, free)
            if shelled.spherical[shell]:
                ranks = np.argsort(shelled.table.bvals[free] * shelled.in_qspace, kind="stable")
                even = spaced(
                    np.arange(len(free)), count, np.flatnonzero(np.isin(free[ranks], own))
                )
                chosen = free[ranks[even]]
            else:
                pool, kept = np.searchsorted(volumes, free), np.searchsorted(volumes, own)
                q, antipodal = shelled.table.q[volumes], options.antipodal
                chosen = volumes[representative_subset(q, pool, kept, count, antipodal, budget)]
            parts[part], free = np.append(parts[part], chosen), np.setdiff1d(free, chosen)
    return parts


def subset_choice(indices: Ints, quality: Quality, proven: bool, bound: float) -> Choice:
    """Return a choice, given its bound in radians.

    Rounding never puts the bound below the objective.
    """
    if quality.qspace is not None:
        return Choice(indices, quality, False, quality.combined.bound)
    return Choice(indices, quality, proven, max(float(np.degrees(bound)), quality.objective))


def warn_if_ill_conditioned(quality: Quality, what: str, options: SHOrderOptions) -> None:
    """Warn if a subset's SH fit is ill-conditioned at or below the maximum SH order."""
    objective = getattr(options, "effective_objective", "auto")
    max_noise = getattr(options, "max_noise", MAX_NOISE)
    for shell in quality.shells:
        order = ill_conditioned_order(shell.sh_condition)
        if order is None or order > options.highest_order or objective == "fit":
            continue
        message = (
            f"{what} at {shell_label(shell)} is ill-conditioned at SH order {order} (condition "
            f"number {format_factor(shell.sh_condition[order])}); fit a lower order"
        )
        if objective == "separation":
            message += f", or use {opt('objective', 'auto')}"
            message += f" or {opt('objective', 'fit')}"
        elif max_noise > MAX_NOISE:
            message += f", or lower {opt('max_noise')}"
        warn(message)


def warn_if_unpaired(
    table: Table, volumes: Ints, remedy: str = "subsample's paired option"
) -> None:
    """Warn if a subset has some of its directions in fewer phase encodings than the scan has."""
    first = first_of_pairs(table) if has_several_phases(table) else np.arange(len(table))
    if (missing := np.isin(first, first[volumes]).sum() - len(volumes)) > 0:
        warn(
            f"the scan repeats its directions in several phase encodings, and {missing} such "
            f"repeat(s) of kept volumes were dropped; {remedy} keeps them together"
        )
