"""Mixed-integer linear programming, to improve a solution or prove it optimal.

The model is a tightened form of the paper's, with a binary variable for each candidate and a radius
for each term. The incumbent enters as a lower limit (`floor`) that the objective must exceed. A
proof is therefore an infeasible model, which does not depend on the solver's gap tolerance. Angles
in the model are in degrees.
"""

from itertools import islice
from typing import Any

import networkx
import numpy as np
import pulp

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import chord_to_angle, close_pairs
from dipy_sc.algorithms._paper.solvers import Solver
from dipy_sc.algorithms._problem import PROOF_TOLERANCE, Problem, Solution
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt

MAX_CANDIDATES = 4000
_MAX_PAIRS = 300_000
_CLIQUES_PER_PAIR = 3  # with more maximal cliques than this, the pairs themselves are smaller
_MAX_FLOOR_MARGIN = 2e-5  # radians; the floor's margin grows to this for imprecise solvers


class _Model:
    """The model that maximises the objective over the solutions where it is at least `floor`."""

    def __init__(self, problem: Problem, floor: float) -> None:
        self.problem, self.size = problem, 0
        self.lp = pulp.LpProblem("spherical_code", pulp.LpMinimize)
        self.take = [
            self.lp.add_variable(f"h{c:04}", int(forced), 1, pulp.LpInteger)
            for c, forced in enumerate(problem.forced)
        ]
        objective, term_bounds = problem.objective, problem.term_bounds
        for shell, count in enumerate(objective.counts):
            self.lp += self._sum(np.flatnonzero(problem.shell == shell)) == int(count)
        for row in np.flatnonzero(np.bincount(problem.direction) > 1):
            self.lp += self._sum(np.flatnonzero(problem.direction == row)) <= 1
        variable_terms = problem.variable_terms
        # No term can be lower than this, even with all the others at their upper bounds.
        lowest = (
            term_bounds[variable_terms]
            - (problem.bound - floor) / objective.weights[variable_terms]
        )
        self.radii = [
            self._add_term(term, max(low, 0.0), len(variable_terms) > 1)
            for term, low in zip(variable_terms, lowest, strict=True)
        ]
        weights = objective.weights[variable_terms]
        self.constant = problem.bound - weights @ term_bounds[variable_terms]
        gain = pulp.lpSum(float(w) * radius for w, radius in zip(weights, self.radii, strict=True))
        if len(variable_terms) > 1:
            self.lp += gain >= float(np.degrees(floor - self.constant))
        self.lp.setObjective(-gain)

    def _sum(self, candidates: Any) -> Any:
        self.size += len(candidates)
        return pulp.lpSum(self.take[c] for c in candidates)

    def _add_term(self, term: int, low: float, free: bool) -> Any:
        """Forbid pairs closer than `low`. A `free` radius is bounded by the other chosen pairs."""
        problem = self.problem
        high = problem.term_bounds[term] if free else low
        radius = self.lp.add_variable(
            f"theta{term}", float(np.degrees(low)), float(np.degrees(high))
        )
        covered = np.flatnonzero(problem.objective.members[term, problem.shell])
        rows = np.unique(problem.direction[covered])
        candidates_of = [covered[problem.direction[covered] == row].tolist() for row in rows]
        i, j, angles = _pairs_under(problem.points[rows], high, problem.objective.antipodal)
        forbidden = angles < low
        for clique in _cliques(i[forbidden], j[forbidden]):
            self.lp += self._sum([c for row in clique for c in candidates_of[row]]) <= 1
        for a, b, angle in zip(
            i[~forbidden], j[~forbidden], np.degrees(angles[~forbidden]), strict=True
        ):
            big_m = float(np.degrees(high) - angle)
            self.lp += radius + big_m * self._sum(candidates_of[a] + candidates_of[b]) <= float(
                angle + 2 * big_m
            )
        return radius

    def solution(self) -> Ints | None:
        """Return the candidates that the variables select, or None if they are infeasible."""
        problem = self.problem
        chosen = np.flatnonzero([(variable.varValue or 0) > 0.5 for variable in self.take])
        counts = np.bincount(problem.shell[chosen], minlength=len(problem.objective.counts))
        counts_met = (counts == problem.objective.counts).all()
        distinct = len(np.unique(problem.direction[chosen])) == len(chosen)
        kept = problem.forced[chosen].sum() == problem.forced.sum()
        return chosen if counts_met and distinct and kept else None


def _pairs_under(u: Floats, limit: float, antipodal: bool) -> tuple[Ints, Ints, Floats]:
    i, j, sign = close_pairs(u, limit, antipodal)
    angles = chord_to_angle(np.linalg.norm(u[i] - sign[:, None] * u[j], axis=1))
    return i[angles < limit], j[angles < limit], angles[angles < limit]


def _cliques(i: Ints, j: Ints) -> list[list[int]]:
    """Sets of which at most one member may be taken, covering all the pairs."""
    pairs = np.column_stack([i, j]).tolist()
    most = _CLIQUES_PER_PAIR * len(pairs)
    cliques = list(islice(networkx.find_cliques(networkx.Graph(pairs)), most + 1))
    return sorted(map(sorted, cliques)) if len(cliques) <= most else pairs


def check_size(problem: Problem) -> None:
    """Refuse a model too large to build."""
    if len(problem.shell) > MAX_CANDIDATES or problem.close_pairs_estimate() > _MAX_PAIRS:
        raise SchemeError(
            f"MILP cannot handle these counts with {len(problem.shell)} candidates (at most "
            f"{MAX_CANDIDATES}, with {_MAX_PAIRS} close pairs); use {opt('method', 'search')}"
        )


def milp(
    problem: Problem, start: Ints, solver_choice: Any, work: float, budget: Budget
) -> Solution:
    """Improve on `start` or prove it optimal, as far as the work allows."""
    solver = Solver(solver_choice, work, budget)
    best, score, bound = start, problem.score(start), problem.bound
    margin, bisecting = PROOF_TOLERANCE / 2, False

    def solve_above(floor: float) -> tuple[Any, Ints | None, float]:
        model = _Model(problem, floor)
        outcome = solver.solve(model.lp, model.size)
        return outcome, model.solution(), model.constant - np.radians(outcome.bound)

    while bound - score > 2 * margin:
        # With a single radius, bisection steps alternate with tests of whether the incumbent is
        # optimal.
        floor = (score + bound) / 2 if bisecting else score + margin
        ((outcome, found, dual_bound),) = budget.map(solve_above, [floor], "MILP")
        gained = found is not None and problem.score(found) > score + margin / 2
        if found is not None and gained:
            best, score = found, problem.score(found)
        if outcome.status == "infeasible":
            bound = floor
        elif len(problem.variable_terms) > 1:
            bound = min(bound, max(dual_bound, floor))
        if outcome.status == "solved" and not gained:
            margin *= 10
        if outcome.status == "interrupted" or margin > _MAX_FLOOR_MARGIN:
            return Solution(best, max(bound, score), False)
        bisecting = len(problem.variable_terms) == 1 and not bisecting
    return Solution(best, score if margin < PROOF_TOLERANCE else max(bound, score), True)
