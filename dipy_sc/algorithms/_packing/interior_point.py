"""Convergence to the exact local optimum of a nearly jammed packing, by an interior-point method.

Soft discs stop short of the optimum, because they converge more slowly as they harden. This module
solves

    maximise weights . radii   subject to   gap = cos(radius) - sign u_i . u_j >= 0

for all close pairs, by a primal-dual Newton method with Mehrotra's corrector. The active set need
not be known: the pairs in contact are those whose Lagrange multiplier stays positive as gap *
multiplier falls to zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import close_pairs, separation, tangents, unit
from dipy_sc.algorithms._packing.model import Model
from dipy_sc.base._arrays import Bools, Floats

# Lengths are in units of the smallest separation.
_MARGIN = 0.25  # pairs are listed up to this distance beyond their radius
_FREE_STEP = 0.01  # the approximate step limit of a direction without contacts
_INITIAL_GAP = 1e-5  # the typical distance of the soft discs from the optimum
_GAP_TOLERANCE = 1e-13  # the duality gap, in radians, at which rounding error dominates
# a step goes at most this fraction of the way to a zero slack or multiplier
_FRACTION_TO_BOUNDARY = 0.995


class _Contacts:
    """The constraints of the close pairs.

    The variables are two tangent coordinates for each movable direction, followed by the radii.
    """

    def __init__(self, model: Model, u: Floats, movable: Bools) -> None:
        self.movable, self.n_moves = movable, 2 * int(movable.sum())
        self.size = self.n_moves + len(model.terms)
        self.weights = model.weight[model.terms[:, 2]]
        self.radii = np.array(
            [separation(u[a:b], model.antipodal, movable[a:b]) for a, b, _ in model.terms]
        )
        self.scale, found = self.radii.min(), []
        for term, (first, end, _) in enumerate(model.terms):
            cutoff = self.radii[term] + _MARGIN * self.scale
            i, j, sign = close_pairs(u[first:end], cutoff, model.antipodal)
            free = movable[first + i] | movable[first + j]
            found.append((first + i[free], first + j[free], sign[free], np.full(free.sum(), term)))
        # The count of factorisations so far, and the last factor applied to the damping.
        self.factorisations, self.damping_factor = 0, 1.0
        self.i, self.j, self.sign, self.term = map(np.concatenate, zip(*found, strict=True))
        # A fixed direction has no tangents, so it adds only zeros to whichever columns it is given.
        moves = 2 * np.maximum(np.cumsum(movable) - 1, 0)[:, None] + np.arange(2)
        self.columns = np.column_stack([moves[self.i], moves[self.j], self.n_moves + self.term])

    def derivatives(self, u: Floats, radii: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each pair's gap, with its gradient and Hessian in the pair's five variables."""
        planes = tangents(u) * self.movable[:, None, None]
        a, b = u[self.i], self.sign[:, None] * u[self.j]
        plane_a, plane_b = planes[self.i], self.sign[:, None, None] * planes[self.j]
        cosine, radius = np.sum(a * b, axis=1), radii[self.term]
        slopes = [np.einsum("pak,pk->pa", plane_a, b), np.einsum("pak,pk->pa", plane_b, a)]
        hessians = np.zeros((len(a), 5, 5))
        hessians[:, :2, 2:4] = -plane_a @ plane_b.transpose(0, 2, 1)
        hessians[:, 2:4, :2] = hessians[:, :2, 2:4].transpose(0, 2, 1)
        hessians[:, [0, 1], [0, 1]] = (cosine * self.movable[self.i])[:, None]
        hessians[:, [2, 3], [2, 3]] = (cosine * self.movable[self.j])[:, None]
        hessians[:, 4, 4] = -np.cos(radius)
        return np.cos(radius) - cosine, -np.column_stack([*slopes, np.sin(radius)]), hessians

    def scatter_add(self, values: Floats) -> Floats:
        """Add each pair's five values into a vector over all variables."""
        return np.bincount(self.columns.ravel(), values.ravel(), self.size).astype(float)

    def solver(self, blocks: Floats, damping: float) -> Callable[[Floats], Floats] | None:
        """Return a solver for the sum of the pairs' blocks, damped to be positive definite."""
        diagonal = np.arange(self.size)
        rows = np.append(np.repeat(self.columns, 5, axis=1), diagonal)
        columns = np.append(np.tile(self.columns, 5), diagonal)
        diagonal_scale = self.scatter_add(np.abs(np.einsum("paa->pa", blocks)))
        added = damping + 1e-15 * diagonal_scale  # a global rotation has zero curvature
        self.damping_factor = max(self.damping_factor / 10, 1.0)
        while self.damping_factor < 1e12:
            values = np.append(blocks, self.damping_factor * added)
            factors = _factorised(scipy.sparse.csc_array((values, (rows, columns))))
            self.factorisations += 1
            if factors is not None and (factors.U.diagonal() > 0).all():
                return factors.solve
            self.damping_factor *= 10
        return None

    def value(self, u: Floats) -> float:
        """Return the weighted sum of the separations, over the listed pairs."""
        largest = np.full(len(self.radii), -1.0)
        np.maximum.at(largest, self.term, self.sign * np.sum(u[self.i] * u[self.j], axis=1))
        return float(self.weights @ np.arccos(np.minimum(largest, 1)))

    def moved(self, u: Floats, step: Floats) -> Floats:
        """Return the directions after a step in the variables."""
        moved, moves = u.copy(), step[: self.n_moves].reshape(-1, 2)
        free = u[self.movable]
        moved[self.movable] = unit(free + np.einsum("pa,pak->pk", moves, tangents(free)))
        return moved


def _factorised(matrix: Any) -> Any:
    """Factorise without pivoting, so that the diagonal has the signs of the eigenvalues."""
    try:
        return scipy.sparse.linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return None


def _step_length(values: Floats, changes: Floats) -> float:
    """Return the step length, at most 1, that keeps all values positive."""
    return _FRACTION_TO_BOUNDARY / max(float((-changes / values).max()), _FRACTION_TO_BOUNDARY)


def _newton_step(
    contacts: _Contacts, u: Floats, radii: Floats, slack: Floats, multiplier: Floats
) -> tuple[Floats, Floats, Floats] | None:
    """Return the changes of the variables, the slacks and the multipliers.

    A slack equals its pair's gap at convergence.
    """
    gap, gradients, hessians = contacts.derivatives(u, radii)
    barrier_weight, duality_measure = multiplier / slack, np.mean(multiplier * slack)
    blocks = barrier_weight[:, None, None] * gradients[:, :, None] * gradients[:, None, :]
    damping = duality_measure / (_FREE_STEP * contacts.scale) ** 2
    solve = contacts.solver(blocks - multiplier[:, None, None] * hessians, damping)
    if solve is None:
        return None
    objective_gradient = np.append(np.zeros(contacts.n_moves), contacts.weights)

    def solve_for(target: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the step after which multiplier * slack equals `target`."""
        right_side = target / slack - barrier_weight * (gap - slack)
        step = solve(objective_gradient + contacts.scatter_add(gradients * right_side[:, None]))
        slack_change = np.sum(gradients * step[contacts.columns], axis=1) + gap - slack
        return step, slack_change, target / slack - barrier_weight * slack_change - multiplier

    _, slack_change, multiplier_change = solve_for(np.zeros(len(gap)))
    predicted = (slack + _step_length(slack, slack_change) * slack_change) * (
        multiplier + _step_length(multiplier, multiplier_change) * multiplier_change
    )
    step, slack_change, multiplier_change = solve_for(
        duality_measure * (predicted.mean() / duality_measure) ** 3
        - slack_change * multiplier_change
    )
    length = _step_length(slack, slack_change)
    return (
        length * step,
        length * slack_change,
        _step_length(multiplier, multiplier_change) * multiplier_change,
    )


def interior_point(model: Model, u: Floats, movable: Bools, work: float, stop: Bools) -> Floats:
    """Return the local optimum near `u`, for a model without symmetry. The caller checks the score.

    Most packings need under 10 factorisations, but one that must leave a saddle point needs many
    more. After `work` factorisations, the best iterate is returned.
    """
    contacts = _Contacts(model, u, movable)
    if contacts.scale < 1e-6 or not len(contacts.i):
        return u
    radii = contacts.radii - _INITIAL_GAP * contacts.scale
    slack = np.maximum(contacts.derivatives(u, radii)[0], 1e-16)
    # The multipliers start inversely proportional to the gaps, scaled to balance each radius's
    # weight.
    unscaled_total = np.bincount(contacts.term, np.sin(radii[contacts.term]) / slack)
    multiplier = (contacts.weights / unscaled_total)[contacts.term] / slack
    visited = [u]
    while multiplier @ slack > _GAP_TOLERANCE and contacts.factorisations < work and not stop[0]:
        changes = _newton_step(contacts, u, radii, slack, multiplier)
        if changes is None:
            break
        u, radii = contacts.moved(u, changes[0]), radii + changes[0][contacts.n_moves :]
        slack, multiplier = slack + changes[1], multiplier + changes[2]
        visited.append(u)
    return max(visited, key=contacts.value)
