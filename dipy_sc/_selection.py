"""The result of choosing or reordering volumes, and the steps that subsample and split share."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from dipy.core.gradients import GradientTable

from dipy_sc import _checks
from dipy_sc._errors import SchemeError, SchemeWarning
from dipy_sc._fitting import Fitting
from dipy_sc._names import DISCRETE_METHODS, MAX_NOISE
from dipy_sc._quality import Quality, distinct_directions, ill_conditioned_order
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import Floats, Ints
from dipy_sc.algorithms._methods import check_solver, choose, choose_capped
from dipy_sc.algorithms._problem import Problem, Solution
from dipy_sc.algorithms._subsets.caps import Caps
from dipy_sc.algorithms._subsets.noise import least_noise
from dipy_sc.report._text import brief


@dataclass(frozen=True, eq=False)
class Selection:
    """Some or all volumes of a table.

    Attributes
    ----------
    gtab : GradientTable
        The input at `indices`.
    indices : array of int
        Volume numbers in the input, from 0: ``data[..., indices]`` goes with `gtab`.
    quality : Quality
    proven : bool
        True only if no other choice has a higher separation objective, to 1e-6 degrees, even
        one that breaks a cap on noise. For a split this is about the parts together.
    bound : float
        No choice with these counts has a higher ``quality.objective``. For `reorder`, no order has
        a higher ``quality.order_score``.
    """

    gtab: GradientTable
    indices: Ints
    quality: Quality
    proven: bool
    bound: float
    _input: GradientTable | None = field(default=None, repr=False)  # for `plot`


def checked_method(method: str) -> str:
    """Return the method, if it can choose among candidates."""
    if method == "imoc+1opt+cnlo":
        raise SchemeError("CNLO moves directions, so it cannot choose among them; use 'imoc+1opt'")
    return _checks.one_of(method, "method", DISCRETE_METHODS)


def solve(
    problem: Problem,
    bvals: Floats,
    parts: Ints,
    method: str,
    fitting: Fitting,
    solver: Any,
    budget: Budget,
) -> Solution:
    """Choose candidates by a method, for an objective. Each shell has its b and its part."""
    check_solver(solver, budget)
    usable = [
        min(int(count), distinct_directions(problem.vectors[problem.shell == shell]))
        for shell, count in enumerate(problem.objective.counts)
    ]
    limit = fitting.limit(usable)
    if fitting.objective == "separation" or len(problem.shell) == problem.objective.counts.sum():
        return choose(problem, method, solver, budget)
    if fitting.objective == "auto":
        caps = Caps(problem, limit, bvals, parts, budget)
        return choose_capped(problem, caps, method, solver, budget)
    return Solution(least_noise(problem, limit.orders, budget), problem.bound, False)


def warn_if_ill_conditioned(quality: Quality, what: str, fitting: Fitting) -> None:
    """Tell the caller's caller about a subset that will fit badly, at an order that was meant."""
    for shell in quality.shells:
        order = ill_conditioned_order(shell.sh_condition)
        if order is None or order > fitting.highest_order or fitting.objective == "fit":
            continue
        message = (
            f"{what} at b={shell.bval:g} is ill-conditioned at order {order} (condition number "
            f"{brief(shell.sh_condition[order])}); fit a lower order"
        )
        if fitting.objective == "separation":
            message += ', or let our search choose with objective="auto" or objective="fit"'
        elif fitting.max_noise > MAX_NOISE:
            message += ", or lower max_noise"
        warnings.warn(message, SchemeWarning, stacklevel=3)
