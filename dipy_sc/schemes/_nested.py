"""A series of subsets, each inside the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.nested import nested_subsets
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import REQUIRED, Counts, Scoring, Searching, ShellWeights, option
from dipy_sc.base._public import public
from dipy_sc.measure._assess import quality_of
from dipy_sc.schemes._method_options import SHOrderOptions
from dipy_sc.schemes._selection import (
    Choice,
    Selection,
    subset_choice,
    warn_if_ill_conditioned,
    warn_if_unpaired,
    with_fit_constraints,
)
from dipy_sc.schemes._subset_options import KeepOptions, problem_of
from dipy_sc.table._dipy import GradientTable, Indices, from_dipy
from dipy_sc.table._shells import Shelled, for_shells
from dipy_sc.table._table import Table

MAX_LEVELS = 100


@dataclass(frozen=True, kw_only=True)
class NestedOptions(KeepOptions, SHOrderOptions, Searching, Scoring):
    """The options of `nested`."""

    sizes: Sequence[Counts] = option(
        REQUIRED, "parts", "the numbers of directions of each subset", cited=True
    )

    def counts(self, shelled: Shelled) -> list[Ints]:
        """Return the count of each shell for each size, in the order given."""
        sizes, name = _checks.listed(self.sizes), opt("sizes")
        if not 1 <= len(sizes) <= MAX_LEVELS:
            raise SchemeError(f"{name} must have from 1 to {MAX_LEVELS} sizes, not {len(sizes)}")
        counts = [shelled.counts(size, name) for size in sizes]
        ascending = sorted(counts, key=sum)
        for smaller, larger in pairwise(ascending):
            if (smaller > larger).any() or (smaller == larger).all():
                raise SchemeError(
                    f"{name} must differ, and each must fit inside the next in every shell; "
                    f"{smaller.tolist()} and {larger.tolist()} do not"
                )
        return counts


def choose_nested(table: Table, options: NestedOptions) -> list[Choice]:
    """Return the volumes of the subset of each size."""
    shelled = Shelled.of(options.rest_of(table), options.tolerance)
    given = options.counts(shelled)
    counts = sorted(given, key=sum)
    forced = b0s = options.forced(shelled, counts[0])
    # This call validates the b0 count before the search.
    options.b0s_for(shelled, counts[0], forced)
    problem = with_fit_constraints(problem_of(shelled, counts, forced, options), shelled, options)
    scoring, choices = shelled.scoring(options), {}
    for level_counts, chosen in zip(counts, nested_subsets(problem, Budget(options)), strict=True):
        b0s, used = options.b0s_for(shelled, level_counts, b0s), np.flatnonzero(level_counts)
        indices = np.sort(np.append(shelled.volumes[problem.direction[chosen]], b0s))
        quality = quality_of(shelled, indices, for_shells(scoring, used))
        objective = Objective.from_scoring(level_counts[used], for_shells(scoring, used))
        bound = Problem.of(shelled.u, [shelled.rows(shell) for shell in used], objective).bound
        warn_if_ill_conditioned(quality, f"the subset of {level_counts.sum()}", options)
        choices[level_counts.sum()] = subset_choice(indices, quality, False, bound)
    warn_if_unpaired(table, choices[counts[0].sum()].indices)
    return [choices[level_counts.sum()] for level_counts in given]


@public
def nested(
    gtab: GradientTable,
    sizes: Sequence[Counts],
    *,
    b0s: str | int = KeepOptions.b0s,
    keep: Indices | None = None,
    exclude: Indices | None = None,
    sh_order_max: int | None = None,
    tolerance: float | None = None,
    weight: float = Scoring.weight,
    shell_weights: ShellWeights = Scoring.shell_weights,
    antipodal: bool = Scoring.antipodal,
    rng: int | np.random.Generator | None = Searching.rng,
    effort: float = Searching.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = Searching.progress,
) -> list[Selection]:
    """Choose a series of well separated subsets, in which each contains all smaller ones.

    Every subset loses about the same fraction of the quality that it could reach on its own. The
    b0s are nested too, and the volumes in `keep` are in every subset.

    Parameters
    ----------
    sizes : sequence
        The number of directions of each subset. Each entry has the form of `n_dirs` in `subsample`.

    Returns
    -------
    list of Selection
        The subsets, in the order of `sizes`.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> small, large = sc.nested(sc.generate(40), [10, 20])
    >>> set(small.indices) < set(large.indices)
    True
    """
    options, table = NestedOptions.of(locals()), from_dipy(gtab)
    return [choice.selection(table) for choice in choose_nested(table, options)]
