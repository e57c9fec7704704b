"""Dispatch by method name, for choosing among candidates and for design on the whole sphere."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from dipy_sc.algorithms import _catalogue
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import DesignCaps
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.condition_number import ConditionNumberProblem
from dipy_sc.algorithms._packing.constrained import capped_problem, constrained_search
from dipy_sc.algorithms._packing.design_problem import DesignProblem
from dipy_sc.algorithms._packing.search import search as search_sphere
from dipy_sc.algorithms._paper.imoc import imoc
from dipy_sc.algorithms._paper.isc import isc
from dipy_sc.algorithms._paper.one_opt import one_opt
from dipy_sc.algorithms._problem import PROOF_TOLERANCE, Problem, Solution
from dipy_sc.algorithms._subsets.constraints import optional_constraints, side_constraints
from dipy_sc.algorithms._subsets.reference import Caps
from dipy_sc.algorithms._subsets.search import best_separated, best_under_caps, break_ties
from dipy_sc.algorithms._tessellation import tessellation
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Searching

TRUST_RADIUS_DEGREES = 5.73  # CNLO's; the paper's 0.1 radians
_FINE_ORDER = 7  # 20481 axes, as in the paper
_COARSE_ORDER = 4  # 321 axes, as in the paper
_FEW_DIRECTIONS = 20
_MAX_CNLO = 1000  # directions
_MAX_CONDITIONED = 1000
# The solver's work at effort 1, in coefficients times checks: about 1 s and 30 s.
_PROOF_WORK, _MILP_WORK = 1.5e6, 1e7
# The default method attempts a proof only if it is likely to succeed within its work limit.
_PROOF_CANDIDATES = {"one radius": 330, "several": 48}
_PROOF_PAIRS = 2500
_FIRST_STAGE_SHARE = 0.5  # of the time left under a time limit, for a stage that another may follow


def default_candidates(objective: Objective, coarse: bool) -> Floats:
    """The fine or the coarse tessellation, or a finer one if the counts need it."""
    order = _FINE_ORDER
    if coarse:  # the model grows with the square of the candidates, so few directions get few
        order = _COARSE_ORDER - (
            objective.counts.sum() <= _FEW_DIRECTIONS * (2 - objective.antipodal)
        )
    while (
        len(points := tessellation(order, antipodal=objective.antipodal)) < objective.counts.sum()
    ):
        order += 1
    return points


def check_solver(solver: Any) -> None:
    """Refuse a solver that is not installed, before any work, even if none will be needed."""
    if solver is not None:
        from dipy_sc.algorithms._paper.solvers import Solver

        Solver(solver, 0, Budget(Searching()))


def by_milp(problem: Problem, start: Ints | None, solver: Any, budget: Budget) -> Solution:
    """Solve by MILP, starting from `start` or else from the result of the search."""
    from dipy_sc.algorithms._paper.milp import check_size, milp

    check_size(problem)
    if start is None:
        start = best_separated(problem, budget)
    return milp(problem, start, solver, _MILP_WORK * budget.effort, budget)


def by_cnlo(u: Floats, labels: Ints, objective: Objective, trust: float, budget: Budget) -> Floats:
    """Refine directions by CNLO. The trust radius is in radians."""
    from dipy_sc.algorithms._paper.cnlo import cnlo

    _check_count(objective, _MAX_CNLO, "CNLO", opt("method", "search"))
    return cnlo(u, labels, objective, trust, budget)


def _check_count(objective: Objective, limit: int, what: str, instead: str) -> None:
    if objective.counts.sum() > limit:
        raise SchemeError(
            f"{what} supports at most {limit} directions, not {objective.counts.sum()}; use "
            f"{instead}"
        )


def _attempt_proof(problem: Problem, chosen: Ints, solver: Any, budget: Budget) -> Solution:
    """Try briefly to prove a solution optimal. The attempt may find a better solution."""
    solution = problem.solution(chosen)
    limit = _PROOF_CANDIDATES["several" if len(problem.variable_terms) > 1 else "one radius"]
    if (
        solution.proven
        or len(problem.shell) > limit
        or problem.close_pairs_estimate() > _PROOF_PAIRS
    ):
        return solution
    from dipy_sc.algorithms._paper.milp import milp

    solution = milp(problem, chosen, solver, _PROOF_WORK * budget.effort, budget)
    if solution.chosen is chosen:
        return solution
    return Solution(break_ties(problem, [solution.chosen], budget), solution.bound, solution.proven)


def choose_capped(
    problem: Problem, max_noise: float, method: str, solver: Any, budget: Budget
) -> Solution:
    """Return the best separated solution found that is within the caps.

    `proven` and `bound` refer to all solutions, including those that violate the caps.
    """
    caps = Caps(problem, max_noise, side_constraints(problem), budget)
    chosen, uncapped = best_under_caps(caps, budget, optional_constraints(problem))
    if method == "search" or problem.score(chosen) < problem.score(uncapped) - PROOF_TOLERANCE:
        return problem.solution(chosen)
    solution = _attempt_proof(problem, chosen, solver, budget)
    if solution.chosen is chosen or caps.met_by(solution.chosen):
        return solution
    return Solution(chosen, solution.bound, False)


def choose(problem: Problem, method: str, solver: Any, budget: Budget) -> Solution:
    """Solve a discrete problem by any method but CNLO."""
    if len(problem.shell) == problem.objective.counts.sum():
        return problem.solution(np.arange(len(problem.shell)))
    if method == "auto":
        return _attempt_proof(problem, best_separated(problem, budget), solver, budget)
    if method == "milp":
        return by_milp(problem, None, solver, budget)
    if method == "search":
        return problem.solution(best_separated(problem, budget))
    chosen = isc(problem, budget) if method == "isc" else imoc(problem, budget)
    return problem.solution(one_opt(problem, chosen, budget) if "1opt" in method else chosen)


def design_capped(
    objective: Objective, caps: DesignCaps, method: str, budget: Budget, template: Floats | None
) -> tuple[Floats, str]:
    """Like `design`, but subject to the caps on noise amplification and powder error."""
    entries = _catalogue.look_up(objective) if method == "auto" and template is None else {}
    for kind, max_powder_error in ((_catalogue.DEFAULT, None), (_catalogue.NOISE_CAPPED, np.inf)):
        if kind in entries and caps == DesignCaps.default(objective.counts, max_powder_error):
            return _from_catalogue(entries[kind])
    starts, source = list(entries.values()), "catalogue"
    if not starts and np.isinf(caps.powder_errors(objective.counts)).all():
        # The noise cap alone is often met by chance, and the unconstrained search is the stronger
        # one.
        unconstrained, source = design(
            objective, "search", budget.part(_FIRST_STAGE_SHARE), template=template
        )
        if caps.surely_met(unconstrained, objective.labels):
            return unconstrained, source
        starts = [unconstrained]
    problem = capped_problem(objective, template, caps, budget)
    if starts and problem.score(starts[0]) >= 0:
        return starts[0], source
    return constrained_search(problem, budget, starts), "search"


def _from_catalogue(entry: Floats) -> tuple[Floats, str]:
    logging.getLogger("dipy_sc").info("taking the scheme from the catalogue")
    return entry, "catalogue"


def design(
    objective: Objective,
    method: str,
    budget: Budget,
    *,
    template: Floats | None = None,
    orders: Sequence[int] | None = None,
    solver: Any = None,
) -> tuple[Floats, str]:
    """Return directions shell by shell, and their source: "catalogue", "search" or `method`.

    `template` (fixed directions, see `DesignProblem`) and `orders` (for "fit") need the search.
    """
    unconstrained = template is None and orders is None
    if method == "auto" and unconstrained and (entries := _catalogue.look_up(objective)):
        return _from_catalogue(entries[_catalogue.SEPARATION])
    if method in ("auto", "search"):
        if orders is None:
            return search_sphere(DesignProblem(objective, template), budget), "search"
        _check_count(objective, _MAX_CONDITIONED, opt("objective", "fit"), opt("objective", "auto"))
        return search_sphere(
            ConditionNumberProblem(objective, template, orders, budget), budget
        ), "search"
    if method.endswith("+cnlo"):
        _check_count(objective, _MAX_CNLO, "CNLO", opt("method", "search"))
    points = default_candidates(objective, coarse=method == "milp")
    problem = Problem.of(points, [np.arange(len(points))] * len(objective.counts), objective)
    chosen = choose(problem, method.removesuffix("+cnlo"), solver, budget).chosen
    u = problem.vectors[chosen[np.argsort(problem.shell[chosen], kind="stable")]]
    if method.endswith("+cnlo"):
        u = by_cnlo(u, objective.labels, objective, np.radians(TRUST_RADIUS_DEGREES), budget)
    return u, method
