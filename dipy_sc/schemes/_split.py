"""Splitting an acquisition into disjoint parts that are each uniform and complement each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dipy_sc.algorithms._objective import Objective, shell_shares
from dipy_sc.algorithms._problem import Problem
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.base._options import REQUIRED, Counts, Scoring, ShellWeights, option
from dipy_sc.base._public import public
from dipy_sc.measure._assess import quality_of
from dipy_sc.schemes._selection import (
    Choice,
    Selection,
    SelectionOptions,
    solve,
    subset_choice,
    unseparated_volumes,
    warn_if_ill_conditioned,
    warn_if_unpaired,
)
from dipy_sc.table import _b0s
from dipy_sc.table._dipy import GradientTable, Indices, from_dipy
from dipy_sc.table._encodings import b0_kinds
from dipy_sc.table._shells import Shelled, for_shells
from dipy_sc.table._table import Table

MAX_PARTS = 100


@dataclass(frozen=True, kw_only=True)
class SplitOptions(SelectionOptions):
    """The options of `split`."""

    parts: int | Sequence[Counts] = option(
        REQUIRED, "parts", "the number of equal parts, or the numbers of directions of each part"
    )
    b0s: str = option(
        "divided",
        "str",
        "whether the b0s are divided among the parts, or all of them are copied into each part",
        choices=("divided", "all"),
        cited=True,
    )

    @property
    def n_parts(self) -> int:
        """How many parts are asked for."""
        if _checks.several(self.parts):
            return len(_checks.listed(self.parts))
        return _checks.whole(self.parts, opt("parts"))


def _counts(shelled: Shelled, options: SplitOptions) -> Ints:
    """Return the number of directions in each part and shell, with shape (parts, shells)."""
    number, parts = options.n_parts, options.parts
    if not 1 <= number <= min(len(shelled.u), MAX_PARTS):
        raise SchemeError(
            f"{opt('parts')} asks for {number} parts of {len(shelled.u)} directions; "
            f"there can be from 1 to {min(len(shelled.u), MAX_PARTS)}"
        )
    if _checks.several(parts):
        each = enumerate(_checks.listed(parts), 1)
        counts = np.array([shelled.counts(part, f"part {k}") for k, part in each])
        shelled.check_available(counts.sum(axis=0), "the sum of the parts")
        return counts
    # Round-robin assignment makes the parts' totals differ by at most one too.
    counts = np.zeros((number, len(shelled.shells)), np.int64)
    np.add.at(counts, (np.arange(len(shelled.u)) % number, np.sort(shelled.labels)), 1)
    return counts


def _objective(counts: Ints, sizes: Ints, scoring: Scoring) -> Objective:
    """Return the objective of a split. For one shell it is the paper's.

    The terms for each shell of each part share `weight`. The remaining weight goes to their unions:
    each part over all its shells, and each shell over all parts if some of its volumes are left
    over.
    """
    weight, shell_weights = scoring.weight, scoring.shell_weights
    part, shell = np.nonzero(counts)
    cells = counts[part, shell]
    if isinstance(shell_weights, str):
        shares = shell_shares(cells, shell_weights)
    else:
        totals = counts.sum(axis=0)
        shares = shell_shares(totals, shell_weights)[shell] * cells / totals[shell]
    sets = [part == each for each in np.unique(part)]
    sets += [shell == each for each in np.flatnonzero(counts.sum(axis=0) < sizes)]
    joint = np.array([cover for cover in sets if cover.sum() > 1] or [np.ones(len(cells), bool)])
    weights = np.append(weight * shares, (1 - weight) * (joint @ cells) / (joint @ cells).sum())
    if not weights.any():
        weights[-1] = 1
    members = np.vstack([np.eye(len(cells), dtype=bool), joint])
    return Objective(cells, members, weights / weights.sum(), bool(scoring.antipodal))


def _separated(shelled: Shelled, counts: Ints, options: SplitOptions) -> tuple[list[Ints], bool]:
    """Return each part's well separated volumes, and whether the split is proved optimal."""
    owner, shell = np.nonzero(counts)
    objective = _objective(counts, shelled.sizes, options)
    problem = Problem.of(shelled.u, [shelled.rows(number) for number in shell], objective)
    ends = pairwise(np.unique(np.searchsorted(owner, range(len(counts) + 1))))
    solution = solve(replace(problem, parts=[range(*each) for each in ends]), shelled, options)
    volumes = shelled.volumes[problem.direction[solution.chosen]]
    owners = owner[problem.shell[solution.chosen]]
    return [volumes[owners == part] for part in range(len(counts))], solution.proven


def choose_parts(table: Table, options: SplitOptions) -> list[Choice]:
    """The volumes of each part."""
    table = options.rest_of(table)
    shelled = Shelled.of(table, options.tolerance, allow_qspace=True)
    counts, options = _counts(shelled, options), shelled.scoring(options)
    volumes = unseparated_volumes(shelled, counts, np.zeros(0, np.int64), options)
    directed, proven = counts * ~(shelled.spherical | shelled.in_qspace), False
    if directed.any():
        separated, proven = _separated(shelled, directed, options)
        volumes = [np.append(*each) for each in zip(volumes, separated, strict=True)]
    choices, kinds = [], b0_kinds(table)
    if options.b0s == "all":
        b0s_by_part = [kinds] * len(counts)
    else:
        b0s_by_part = _b0s.distribute(kinds, counts.sum(axis=1))
    remedy = f"; pass {opt('b0s', 'all')} to copy the b0s into each part" if table.b0s.any() else ""
    for part, own_b0s in enumerate(b0s_by_part):
        b0s, bound = np.concatenate(own_b0s), 0.0
        indices = np.sort(np.append(volumes[part], b0s))
        quality = quality_of(shelled, indices, for_shells(options, np.flatnonzero(counts[part])))
        if len(used := np.flatnonzero(directed[part])):
            alone = Objective.from_scoring(counts[part, used], for_shells(options, used))
            bound = Problem.of(shelled.u, [shelled.rows(number) for number in used], alone).bound
        if len(b0s) and not all(map(len, own_b0s)):
            warn(
                f"part {part + 1} lacks a b0 of some kind, such as an echo time or a phase "
                f"encoding, of which the table has fewer than {len(counts)}{remedy}"
            )
        if not len(b0s):
            warn(
                f"part {part + 1} has no b0: the table has {table.b0s.sum()} "
                f"for {len(counts)} parts{remedy}"
            )
        warn_if_ill_conditioned(quality, f"part {part + 1}", options)
        choices.append(subset_choice(indices, quality, proven, bound))
    warn_if_unpaired(table, choices[0].indices)
    return choices


@public
def split(
    gtab: GradientTable,
    parts: int | Sequence[Counts],
    *,
    b0s: str = SplitOptions.b0s,
    exclude: Indices | None = None,
    method: str = SplitOptions.method,
    objective: str = SplitOptions.objective,
    max_noise: float = SplitOptions.max_noise,
    sh_order_max: int | None = None,
    tolerance: float | None = None,
    weight: float = SplitOptions.weight,
    shell_weights: ShellWeights = SplitOptions.shell_weights,
    antipodal: bool = SplitOptions.antipodal,
    solver: Any = None,
    rng: int | np.random.Generator | None = SplitOptions.rng,
    effort: float = SplitOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = SplitOptions.progress,
) -> list[Selection]:
    """Divide an acquisition into disjoint parts that each cover the sphere uniformly.

    If the parts cannot all meet the limits on noise amplification, they come as close as the search
    finds. A table without shells is divided in q-space.

    Parameters
    ----------
    parts : int or sequence
        The number of equal parts, or a list with the number of directions of each part. Each entry
        has the form of `n_dirs` in `subsample`. Directions may be left over.
    b0s : "divided" or "all"
        By default, the b0s are divided among the parts, and a part without a b0 gets a
        `SchemeWarning`. With "all", each part has every b0, so the parts share the b0s' noise.

    Returns
    -------
    list of Selection
        The parts, each in acquisition order.

    References
    ----------
    $cheng

    Examples
    --------
    >>> import dipy_sc as sc
    >>> [len(part.indices) for part in sc.split(sc.generate(20, n_b0=2), [12, 8])]
    [13, 9]
    """
    options, table = SplitOptions.of(locals()), from_dipy(gtab)
    return [choice.selection(table) for choice in choose_parts(table, options)]
