"""Dividing an acquisition into parts that are each even, and fill each other's gaps."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc import _b0s, _checks
from dipy_sc._errors import SchemeError, SchemeWarning
from dipy_sc._fitting import Fitting
from dipy_sc._names import MAX_NOISE
from dipy_sc._quality import quality_of
from dipy_sc._selection import Selection, checked_method, solve, warn_if_ill_conditioned
from dipy_sc._shells import Counts, Shelled
from dipy_sc._tables import take
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import Ints
from dipy_sc.algorithms._objective import Objective, ShellWeights, shell_shares
from dipy_sc.algorithms._problem import Problem

_MOST_PARTS = 100


def number_of(parts: int | Sequence[Counts]) -> int:
    """How many parts the option `parts` asks for."""
    return len(_checks.listed(parts)) if _checks.several(parts) else _checks.whole(parts, "parts")


def _counts(table: Shelled, parts: int | Sequence[Counts]) -> Ints:
    """(parts, shells) the directions in each."""
    number = number_of(parts)
    if not 1 <= number <= min(len(table.u), _MOST_PARTS):
        raise SchemeError(
            f"parts asks for {number} parts of {len(table.u)} directions; "
            f"there can be from 1 to {min(len(table.u), _MOST_PARTS)}"
        )
    if _checks.several(parts):
        each = enumerate(_checks.listed(parts), 1)
        counts = np.array([table.counts(part, f"part {k}") for k, part in each])
        table.check_available(counts.sum(axis=0), "the sum of the parts")
        return counts
    # Dealt like cards, so that the parts' totals differ by at most one too.
    counts = np.zeros((number, len(table.shells)), np.int64)
    np.add.at(counts, (np.arange(len(table.u)) % number, np.sort(table.labels)), 1)
    return counts


def _objective(
    counts: Ints, sizes: Ints, weight: float, shell_weights: ShellWeights, antipodal: bool
) -> Objective:
    """A term for each shell of each part, as `weight`; the rest is for the sets that they form.

    Those are each part over all its shells, and each shell over all parts where some of its
    volumes are left over. For one shell this is the paper's objective.
    """
    weight = _checks.number(weight, "weight", 0, 1)
    part, shell = np.nonzero(counts)
    cells = counts[part, shell]
    if isinstance(shell_weights, str):
        shares = shell_shares(cells, shell_weights)
    else:
        totals = counts.sum(axis=0)
        shares = shell_shares(totals, shell_weights)[shell] * cells / totals[shell]
    sets = [part == p for p in np.unique(part)]
    sets += [shell == s for s in np.flatnonzero(counts.sum(axis=0) < sizes)]
    joint = np.array([cover for cover in sets if cover.sum() > 1] or [np.ones(len(cells), bool)])
    weights = np.append(weight * shares, (1 - weight) * (joint @ cells) / (joint @ cells).sum())
    weights[-1] += not weights.any()
    members = np.vstack([np.eye(len(cells), dtype=bool), joint])
    return Objective(cells, members, weights / weights.sum(), bool(antipodal))


def split(
    gtab: GradientTable,
    parts: int | Sequence[Counts],
    *,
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
) -> list[Selection]:
    """Divide an acquisition into disjoint parts, each as even as it can be.

    The b0s are shared out, and a part left without one gets a `SchemeWarning`.

    Parameters
    ----------
    gtab : GradientTable
    parts : int or sequence
        A number of equal parts, or for each part its `n_dirs` as in `subsample`. Directions may
        be left over.
    method, objective, max_noise, sh_order_max
        As in `subsample`. Parts that cannot all meet their caps come as near as was found.
    tolerance, weight, shell_weights, antipodal, solver
        See ``help(dipy_sc)``.
    rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Returns
    -------
    list of Selection
        Each in acquisition order.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> [len(part.indices) for part in sc.split(sc.generate(20, n_b0=2), [12, 8])]
    [13, 9]
    """
    table = Shelled.of(gtab, tolerance)
    counts = _counts(table, parts)
    fitting = Fitting.of(objective, sh_order_max, max_noise, checked_method(method), antipodal)
    owner, shell = np.nonzero(counts)
    goal = _objective(counts, table.sizes, weight, shell_weights, antipodal)
    problem = Problem.of(table.u, [table.rows(s) for s in shell], goal)
    budget = Budget(rng, effort, time_limit, num_threads, progress)
    solution = solve(problem, table.bvals[shell], owner, method, fitting, solver, budget)

    selections = []
    for part, b0s in enumerate(_b0s.shared_out(np.flatnonzero(gtab.b0s_mask), counts.sum(axis=1))):
        rows = problem.direction[solution.chosen[owner[problem.shell[solution.chosen]] == part]]
        indices, used = np.sort(np.append(table.volumes[rows], b0s)), shell[owner == part]
        own = shell_weights if isinstance(shell_weights, str) else np.asarray(shell_weights)[used]
        own = own if isinstance(own, str) or own.any() else "count"
        quality = quality_of(table, indices, weight, own, antipodal)
        alone = Objective.blend(counts[part, used], weight, own, antipodal)
        bound = np.degrees(Problem.of(table.u, [table.rows(s) for s in used], alone).bound)
        if not len(b0s):
            message = (
                f"part {part + 1} has no b0: the table has {gtab.b0s_mask.sum()} for "
                f"{len(counts)} parts"
            )
            warnings.warn(message, SchemeWarning, stacklevel=2)
        warn_if_ill_conditioned(quality, f"part {part + 1}", fitting)
        selection = take(gtab, indices), indices, quality, solution.proven
        selections.append(Selection(*selection, max(float(bound), quality.objective), gtab))
    return selections
