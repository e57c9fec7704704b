"""Constrained non-linear optimisation.

Maximise the weighted radii, subject to every close pair being at least its radius apart and every
direction staying within a trust radius of its centre. Then move the centres and solve again.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import highspy
import nlopt
import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import close_pairs, tangents, unit
from dipy_sc.algorithms._objective import Objective
from dipy_sc.base._arrays import Floats, Ints

_MAX_DENSE = 50  # directions; SLSQP's time grows with the cube, and the sparse solver's does not
_SLSQP_EVALUATIONS = 150  # for each centring
_ROUNDS = 300  # at effort 1
_CONVERGED = 1e-8  # radians gained in a round
_MIN_TRUST = {True: 1e-2, False: 1e-6}  # radians, by whether the solver is the dense one
# separates coincident directions, at which the constraints have no gradient
_PERTURBATION = 1e-4


def _constraints(
    u: Floats, labels: Ints, objective: Objective, radii: Floats, margin: float
) -> tuple[Ints, Ints, Floats, Ints]:
    """The pairs (i, j), signs and terms of all that lie within `margin` of a weighted radius."""
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))]
    for term in np.flatnonzero(objective.weights):
        rows = np.flatnonzero(objective.members[term, labels])
        i, j, sign = close_pairs(u[rows], radii[term] + margin, objective.antipodal)
        found.append((rows[i], rows[j], sign, np.full(len(i), term)))
    i, j, sign, terms = map(np.concatenate, zip(*found, strict=True))
    return i, j, sign, terms


class DenseProblem:
    """The paper's problem for NLopt's SLSQP. The unknowns are 3n coordinates, then the radii."""

    def __init__(self, centres: Floats, labels: Ints, objective: Objective, trust: float) -> None:
        self.centres, self.labels, self.objective, self.trust = centres, labels, objective, trust
        self.pairs = _constraints(centres, labels, objective, objective.bounds, 2 * trust)
        self.columns = np.arange(centres.size).reshape(-1, 3)

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        return x[: self.centres.size].reshape(-1, 3), x[self.centres.size :]

    def inequalities(self, result: Floats, x: Floats, jacobian: Floats) -> None:
        """sign u_i.u_j - cos(radius) <= 0 for the pairs, then cos(trust) - u.centre <= 0."""
        (u, radii), (i, j, sign, term) = self._split(x), self.pairs
        result[: len(i)] = sign * np.sum(u[i] * u[j], axis=1) - np.cos(radii[term])
        result[len(i) :] = np.cos(self.trust) - np.sum(u * self.centres, axis=1)
        if jacobian.size:
            row = np.arange(len(result))[:, None]
            jacobian[:] = 0
            jacobian[row[: len(i)], self.columns[i]] = sign[:, None] * u[j]
            jacobian[row[: len(i)], self.columns[j]] = sign[:, None] * u[i]
            jacobian[row[: len(i), 0], u.size + term] = np.sin(radii[term])
            jacobian[row[len(i) :], self.columns] = -self.centres

    def equalities(self, result: Floats, x: Floats, jacobian: Floats) -> None:
        """u.u - 1 = 0."""
        u = self._split(x)[0]
        result[:] = np.sum(u * u, axis=1) - 1
        if jacobian.size:
            jacobian[:] = 0
            jacobian[np.arange(len(u))[:, None], self.columns] = 2 * u

    def solve(self, expired: Callable[[], bool]) -> Floats:
        """The best directions that SLSQP visits."""
        objective, n, visited = self.objective, len(self.centres), [self.centres]
        slope = np.append(np.zeros(3 * n), objective.weights)
        solver = nlopt.opt(nlopt.LD_SLSQP, len(slope))

        def value(x: Floats, gradient: Floats) -> float:
            if expired() or not np.isfinite(x).all():
                solver.force_stop()
            else:
                visited.append(unit(self._split(x)[0]))
            if gradient.size:
                gradient[:] = slope
            return float(slope @ x)

        solver.set_max_objective(value)
        solver.add_inequality_mconstraint(self.inequalities, np.full(len(self.pairs[0]) + n, 1e-10))
        solver.add_equality_mconstraint(self.equalities, np.full(n, 1e-10))
        solver.set_lower_bounds(np.append(np.full(3 * n, -2.0), np.zeros(len(objective.weights))))
        solver.set_upper_bounds(np.append(np.full(3 * n, 2.0), objective.bounds))
        solver.set_ftol_abs(_CONVERGED / 100)
        solver.set_maxeval(_SLSQP_EVALUATIONS)
        radii = np.minimum(objective.separations(self.centres, self.labels), objective.bounds)
        # SLSQP can fail in several ways near a solution; its iterates until then remain valid.
        with contextlib.suppress(nlopt.RoundoffLimited, nlopt.ForcedStop, nlopt.runtime_error):
            solver.optimize(np.append(self.centres.ravel(), radii))
        return max(visited, key=partial(objective.score, labels=self.labels))


def linear_step(
    u: Floats, labels: Ints, objective: Objective, trust: float, seconds: float
) -> Floats:
    """The same problem with its angles linearised in each direction's tangent plane, by HiGHS."""
    n, terms, radii = len(u), len(objective.weights), objective.separations(u, labels)
    i, j, sign, term = _constraints(u, labels, objective, radii, 2.5 * trust)
    planes = tangents(u)
    angle = np.arccos(np.clip(sign * np.sum(u[i] * u[j], axis=1), -1, 1))
    slope = (sign / np.maximum(np.sin(angle), 1e-12))[:, None]
    angle_gradients = [
        slope * np.einsum("pak,pk->pa", planes[a], u[b]) for a, b in ((i, j), (j, i))
    ]
    values = np.column_stack([*angle_gradients, np.ones(len(i))]).ravel()
    columns = np.column_stack([2 * i, 2 * i + 1, 2 * j, 2 * j + 1, 2 * n + term]).ravel()
    side = np.full(2 * n, trust / np.sqrt(2))  # the square inside the trust circle

    solver = highspy.Highs()
    options: dict[str, Any] = {
        "output_flag": False,
        "threads": 1,
        "solver": "ipm",
        "run_crossover": "off",
    }
    for option, setting in {**options, "time_limit": seconds}.items():
        solver.setOptionValue(option, setting)
    solver.addVars(
        2 * n + terms, np.append(-side, np.zeros(terms)), np.append(side, objective.bounds)
    )
    solver.changeColsCost(terms, np.arange(2 * n, 2 * n + terms), -objective.weights)
    solver.addRows(
        len(i), np.full(len(i), -np.inf), angle, len(values), 5 * np.arange(len(i)), columns, values
    )
    solver.run()
    moves = np.array(solver.getSolution().col_value[: 2 * n])
    if len(moves) < 2 * n or not np.isfinite(moves).all():
        return u
    return unit(u + np.einsum("pa,pak->pk", moves.reshape(n, 2), planes))


def cnlo(u: Floats, labels: Ints, objective: Objective, trust: float, budget: Budget) -> Floats:
    """Directions at a local optimum near `u`, and never worse than `u`."""
    start, dense = u, len(u) <= _MAX_DENSE
    if objective.separations(u, labels)[-1] < _PERTURBATION / 10:
        u = unit(u + _PERTURBATION * budget.rng.normal(size=u.shape))
    if not dense:  # the linearised angles hold only for steps well short of a neighbour
        trust = min(trust, objective.bounds.min() / 3)

    def step(centres: Floats) -> Floats:
        if dense:
            return DenseProblem(centres, labels, objective, trust).solve(budget.expired)
        return linear_step(centres, labels, objective, trust, budget.seconds_left())

    score = objective.score(u, labels)
    for number in range(max(1, int(_ROUNDS * budget.effort))):
        # On a thread of its own, HiGHS leaves no state behind that could hang a forked child.
        (moved,) = budget.map(step, [u], f"CNLO {number + 1}")
        gain = objective.score(moved, labels) - score
        if gain > 0:
            u, score = moved, score + gain
        if gain < (_CONVERGED if dense else 1e-3 * trust):
            trust /= 4
            if trust < _MIN_TRUST[dense]:
                break
        if budget.expired():
            break
    return u if score >= objective.score(start, labels) else start
