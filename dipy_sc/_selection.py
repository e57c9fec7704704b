"""The result of choosing or reordering volumes, and the steps that subsample and split share."""

import warnings
from dataclasses import dataclass, field
from typing import Any

from dipy.core.gradients import GradientTable

from dipy_sc import _checks
from dipy_sc._errors import SchemeError, SchemeWarning
from dipy_sc._fitting import fit_orders
from dipy_sc._names import DISCRETE_METHODS
from dipy_sc._quality import Quality, distinct_directions
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import Ints
from dipy_sc.algorithms._methods import check_solver, choose
from dipy_sc.algorithms._problem import Problem, Solution
from dipy_sc.algorithms._subsets.noise import least_noise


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
        True only if no other choice has a higher separation objective, to 1e-6 degrees. For a
        split this is about the parts together.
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


def solve(
    problem: Problem,
    method: str,
    objective: str,
    sh_order_max: int | None,
    solver: Any,
    budget: Budget,
) -> Solution:
    """Choose candidates by a method and for an objective, both as the user named them."""
    if method == "imoc+1opt+cnlo":
        raise SchemeError("CNLO moves directions, so it cannot choose among them; use 'imoc+1opt'")
    _checks.one_of(method, "method", DISCRETE_METHODS)
    check_solver(solver, budget)
    usable = [
        min(int(count), distinct_directions(problem.vectors[problem.shell == shell]))
        for shell, count in enumerate(problem.objective.counts)
    ]
    orders = fit_orders(objective, sh_order_max, method, usable)
    if orders is None or len(problem.shell) == problem.objective.counts.sum():
        return choose(problem, method, solver, budget)
    return Solution(least_noise(problem, orders, budget), problem.bound, False)


def warn_if_ill_conditioned(quality: Quality, what: str) -> None:
    """Tell the caller's caller about a subset that will fit badly."""
    for shell in quality.shells:
        if "ill_conditioned" in shell.verdicts:
            message = f"{what} at b={shell.bval:g} is {shell.verdicts['ill_conditioned']}"
            warnings.warn(message, SchemeWarning, stacklevel=3)
