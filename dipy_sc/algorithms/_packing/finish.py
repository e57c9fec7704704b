"""The exact finish: Newton's method on the contacts of a packing that has nearly jammed.

Soft discs stop short of the optimum, since they slide ever more slowly as they harden. This solves

    maximise weights . radii   where   gap = cos(radius) - sign u_i . u_j >= 0   for each close pair

by a primal-dual interior-point method, with Mehrotra's corrector. It need not be told which pairs
touch: those are the ones whose force stays as gap * force falls to zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import close_pairs, separation, tangents, unit
from dipy_sc.algorithms._packing.model import Model
from dipy_sc.base._arrays import Bools, Floats

# Lengths are in units of the smallest separation.
_MARGIN = 0.25  # pairs are listed out to this much past their radius
_STRIDE = 0.01  # about the longest step of a direction that touches no other
_SHORTFALL = 1e-5  # about what the soft discs leave to gain
_EXACT = 1e-13  # radians left to gain, at which rounding takes over
_INSIDE = 0.995  # of the way to the nearest gap or force of zero


class _Contacts:
    """The close pairs. The unknowns are two moves for each movable direction, then the radii."""

    def __init__(self, model: Model, u: Floats, movable: Bools) -> None:
        self.movable, self.n_moves = movable, 2 * int(movable.sum())
        self.size = self.n_moves + len(model.terms)
        self.weights = model.weight[model.terms[:, 2]]
        self.radii = np.array(
            [separation(u[a:b], model.antipodal, movable[a:b]) for a, b, _ in model.terms]
        )
        self.scale, found = self.radii.min(), []
        for term, (first, end, _) in enumerate(model.terms):
            reach = self.radii[term] + _MARGIN * self.scale
            i, j, sign = close_pairs(u[first:end], reach, model.antipodal)
            free = movable[first + i] | movable[first + j]
            found.append((first + i[free], first + j[free], sign[free], np.full(free.sum(), term)))
        self.factorisations, self.caution = 0, 1.0  # so far; and the last factor on the damping
        self.i, self.j, self.sign, self.term = map(np.concatenate, zip(*found, strict=True))
        # A fixed direction has no tangents, so it adds only zeros to whichever columns it is given.
        moves = 2 * np.maximum(np.cumsum(movable) - 1, 0)[:, None] + np.arange(2)
        self.columns = np.column_stack([moves[self.i], moves[self.j], self.n_moves + self.term])

    def expand(self, u: Floats, radii: Floats) -> tuple[Floats, Floats, Floats]:
        """Each pair's gap, with its first and second derivatives by the pair's five unknowns."""
        planes = tangents(u) * self.movable[:, None, None]
        a, b = u[self.i], self.sign[:, None] * u[self.j]
        plane_a, plane_b = planes[self.i], self.sign[:, None, None] * planes[self.j]
        cosine, radius = np.sum(a * b, axis=1), radii[self.term]
        towards = [np.einsum("pak,pk->pa", plane_a, b), np.einsum("pak,pk->pa", plane_b, a)]
        second = np.zeros((len(a), 5, 5))
        second[:, :2, 2:4] = -plane_a @ plane_b.transpose(0, 2, 1)
        second[:, 2:4, :2] = second[:, :2, 2:4].transpose(0, 2, 1)
        second[:, [0, 1], [0, 1]] = (cosine * self.movable[self.i])[:, None]
        second[:, [2, 3], [2, 3]] = (cosine * self.movable[self.j])[:, None]
        second[:, 4, 4] = -np.cos(radius)
        return np.cos(radius) - cosine, -np.column_stack([*towards, np.sin(radius)]), second

    def total(self, values: Floats) -> Floats:
        """The sum by unknown of five values for each pair."""
        return np.bincount(self.columns.ravel(), values.ravel(), self.size).astype(float)

    def solver(self, blocks: Floats, damping: float) -> Callable[[Floats], Floats] | None:
        """Solves by the sum of the pairs' blocks, damped until it is positive definite."""
        diagonal = np.arange(self.size)
        rows = np.append(np.repeat(self.columns, 5, axis=1), diagonal)
        columns = np.append(np.tile(self.columns, 5), diagonal)
        stiffness = self.total(np.abs(np.einsum("paa->pa", blocks)))
        added = damping + 1e-15 * stiffness  # a turn of the whole sphere meets no resistance
        self.caution = max(self.caution / 10, 1.0)
        while self.caution < 1e12:
            values = np.append(blocks, self.caution * added)
            factors = _factorised(scipy.sparse.csc_array((values, (rows, columns))))
            self.factorisations += 1
            if factors is not None and (factors.U.diagonal() > 0).all():
                return factors.solve
            self.caution *= 10
        return None

    def value(self, u: Floats) -> float:
        """The weighted separations of the listed pairs."""
        largest = np.full(len(self.radii), -1.0)
        np.maximum.at(largest, self.term, self.sign * np.sum(u[self.i] * u[self.j], axis=1))
        return float(self.weights @ np.arccos(np.minimum(largest, 1)))

    def moved(self, u: Floats, step: Floats) -> Floats:
        """The directions after a step in the unknowns."""
        moved, moves = u.copy(), step[: self.n_moves].reshape(-1, 2)
        free = u[self.movable]
        moved[self.movable] = unit(free + np.einsum("pa,pak->pk", moves, tangents(free)))
        return moved


def _factorised(matrix: Any) -> Any:
    """Without pivoting, so that the signs on the diagonal are those of the eigenvalues."""
    try:
        return scipy.sparse.linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return None


def _room(values: Floats, changes: Floats) -> float:
    """The share of the changes, 1 at most, after which all values are still positive."""
    return _INSIDE / max(float((-changes / values).max()), _INSIDE)


def _newton_step(
    contacts: _Contacts, u: Floats, radii: Floats, slack: Floats, force: Floats
) -> tuple[Floats, Floats, Floats] | None:
    """The changes of the unknowns, the slacks and the forces. A slack is what its gap should be."""
    gap, first, second = contacts.expand(u, radii)
    stiffness, mean = force / slack, np.mean(force * slack)
    blocks = stiffness[:, None, None] * first[:, :, None] * first[:, None, :]
    damping = mean / (_STRIDE * contacts.scale) ** 2
    solve = contacts.solver(blocks - force[:, None, None] * second, damping)
    if solve is None:
        return None
    reward = np.append(np.zeros(contacts.n_moves), contacts.weights)

    def towards(aim: Floats) -> tuple[Floats, Floats, Floats]:
        """The step after which force * slack is `aim`."""
        push = aim / slack - stiffness * (gap - slack)
        step = solve(reward + contacts.total(first * push[:, None]))
        opening = np.sum(first * step[contacts.columns], axis=1) + gap - slack
        return step, opening, aim / slack - stiffness * opening - force

    _, opening, pressing = towards(np.zeros(len(gap)))
    reached = (slack + _room(slack, opening) * opening) * (
        force + _room(force, pressing) * pressing
    )
    step, opening, pressing = towards(mean * (reached.mean() / mean) ** 3 - opening * pressing)
    share = _room(slack, opening)
    return share * step, share * opening, _room(force, pressing) * pressing


def finish(model: Model, u: Floats, movable: Bools, work: float, stop: Bools) -> Floats:
    """The local optimum next to `u`, for a model without symmetry. The caller checks the score.

    Most packings take under 10 factorisations, and one that must slide off a saddle takes many
    more. After `work` of them, the result is the best so far.
    """
    contacts = _Contacts(model, u, movable)
    if contacts.scale < 1e-6 or not len(contacts.i):
        return u
    radii = contacts.radii - _SHORTFALL * contacts.scale
    slack = np.maximum(contacts.expand(u, radii)[0], 1e-16)
    # The forces start inversely to the gaps, and so as to hold each radius against its weight.
    pull = np.bincount(contacts.term, np.sin(radii[contacts.term]) / slack)
    force = (contacts.weights / pull)[contacts.term] / slack
    visited = [u]
    while force @ slack > _EXACT and contacts.factorisations < work and not stop[0]:
        changes = _newton_step(contacts, u, radii, slack, force)
        if changes is None:
            break
        u, radii = contacts.moved(u, changes[0]), radii + changes[0][contacts.n_moves :]
        slack, force = slack + changes[1], force + changes[2]
        visited.append(u)
    return max(visited, key=contacts.value)
