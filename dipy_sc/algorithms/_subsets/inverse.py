"""The noise of linear fits to the chosen candidates, in memory that is linear in the candidates.

With x a candidate's row of a fit's design and A the inverse of the sum of x x' over the chosen
ones, the noise is the mean of A's diagonal. A swap changes A by rank two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._subsets.pool import Picks, Pool
from dipy_sc.base._arrays import Floats, Ints

_RIDGE = 1e-6  # added to the eigenvalues, so that singular subsets have a slope
# Rounding errors are cleared after this many swaps more than a fit has candidates, and at once
# when the noise falls by this factor, since they are in proportion to it.
_REFRESH_SWAPS, _REFRESH_FALL = 100, 100
_UNROLLED = 4  # coefficients in one pass over the candidates; the arrays are padded for it


class Inverse(NamedTuple):
    """Each fit covers the candidates of some neighbouring shells; one of size 0 has no noise.

    The fits run through all candidates once or more, so candidate c has the *columns* c,
    c + candidates, and so on.
    """

    x: Floats  # (most coefficients, columns)
    fit: Ints  # (columns,)
    start: Ints  # (fits + 1,) of each fit's columns
    slots: Ints  # (fits, 2) the first of a fit's slots, and the end
    size: Ints  # (fits,) coefficients
    cap: Floats  # (fits,)
    a: Floats  # (fits, most coefficients, most coefficients)
    noise: Floats  # (fits,)
    own: Floats  # (2, columns) x' A x and x' A A x
    across: Floats  # (2, columns) the same with the fit's column that was last related
    solved: Floats  # (2, most coefficients) A x and A A x of the column last solved
    price: Floats  # (candidates,) room for the search
    swaps: Ints  # (fits,) since the fit was worked out; -1 if it must be worked out anew


def inverse_of(pool: Pool, designs: Sequence[Floats], caps: Floats) -> Inverse:
    """Fresh arrays for one thread. With no designs, nothing is capped."""
    lengths = np.array([len(design) for design in designs], np.int64)
    first = (np.cumsum(lengths) - lengths) % len(pool.shell)
    shells = np.column_stack([pool.shell[first], pool.shell[first + lengths - 1] + 1])
    return inverse_over(pool.slot_start[shells], designs, caps, len(pool.shell))


def inverse_over(
    slots: Ints, designs: Sequence[Floats], caps: Floats, n_candidates: int
) -> Inverse:
    """The same, from the slots of each fit."""
    lengths, size = np.array([design.shape for design in designs], np.int64).reshape(-1, 2).T
    start, most = np.append(0, np.cumsum(lengths)), size.max(initial=0) + _UNROLLED
    x = np.zeros((most, start[-1]))
    for fit, design in enumerate(designs):
        x[: size[fit], start[fit] : start[fit + 1]] = design.T
    return Inverse(
        x=x,
        fit=np.repeat(np.arange(len(size)), lengths),
        start=start,
        slots=slots,
        size=size.copy(),
        cap=caps.copy(),
        a=np.zeros((len(size), most, most)),
        noise=np.zeros(len(size)),
        own=np.zeros((2, start[-1])),
        across=np.zeros((2, start[-1])),
        solved=np.zeros((2, most)),
        price=np.zeros(n_candidates),
        swaps=np.full(len(size), -1),
    )


@inner
def swap_change(
    d_old: float, e_old: float, d_new: float, e_new: float, d: float, e: float
) -> float:
    """The change in the trace of A from adding one candidate and then removing another.

    The d's are x' A x and the e's x' A A x: of the old one, of the new one, and between them.
    """
    k = 1 / (1 + d_new)
    leverage = d_old - k * d * d
    spread = e_old + k * d * (k * d * e_new - 2 * e)
    return spread / max(1 - leverage, 1e-12) - k * e_new


@inner
def _multiply(a: Floats, size: int, vector: Floats, product: Floats) -> None:
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += a[i, j] * vector[j]
        product[i] = total


@inner
def _solve(s: Picks, q: Inverse, column: int) -> None:
    """Fill `solved` and `own` for a column."""
    fit, once, twice = q.fit[column], q.solved[0], q.solved[1]
    size, d, e = q.size[fit], 0.0, 0.0
    for i in range(size):
        twice[i] = q.x[i, column]
    _multiply(q.a[fit], size, twice, once)
    for i in range(size):
        d, e = d + once[i] * twice[i], e + once[i] * once[i]
    _multiply(q.a[fit], size, once, twice)
    q.own[0, column], q.own[1, column] = d, e
    s.clock[1] += size * (size + 16)


@inner
def relate(s: Picks, q: Inverse, column: int) -> None:
    """Fill `across` between a column and the others of its fit."""
    _solve(s, q, column)
    fit = q.fit[column]
    first, end = q.start[fit], q.start[fit + 1]
    d, e, v, w = q.across[0, first:end], q.across[1, first:end], q.solved[0], q.solved[1]
    for j in range(len(d)):
        d[j] = e[j] = 0.0
    for i in range(0, q.size[fit], _UNROLLED):
        x0, x1 = q.x[i, first:end], q.x[i + 1, first:end]
        x2, x3 = q.x[i + 2, first:end], q.x[i + 3, first:end]
        v0, v1, v2, v3 = v[i], v[i + 1], v[i + 2], v[i + 3]
        w0, w1, w2, w3 = w[i], w[i + 1], w[i + 2], w[i + 3]
        for j in range(len(d)):
            d[j] += v0 * x0[j] + v1 * x1[j] + v2 * x2[j] + v3 * x3[j]
            e[j] += w0 * x0[j] + w1 * x1[j] + w2 * x2[j] + w3 * x3[j]
    s.clock[1] += q.size[fit] * (len(d) + 20) // 2


@inner
def _absorb(q: Inverse, fit: int, k: float) -> None:
    """Take k (A x) (A x)' from A, for the column last solved (Sherman and Morrison)."""
    a, v, size, trace = q.a[fit], q.solved[0], q.size[fit], 0.0
    for i in range(size):
        factor = k * v[i]
        for j in range(size):
            a[i, j] -= factor * v[j]
        trace += a[i, i]
    q.noise[fit] = trace / max(size, 1)


@inner
def rebuild(s: Picks, q: Inverse, fit: int) -> None:
    """Work a fit out from its chosen candidates."""
    q.swaps[fit] = 0
    for i in range(q.size[fit]):
        for j in range(q.size[fit]):
            q.a[fit, i, j] = (i == j) / _RIDGE
    offset = q.start[fit] - q.start[fit] % len(s.slot)
    for slot in range(q.slots[fit, 0], q.slots[fit, 1]):
        _solve(s, q, offset + s.chosen[slot])
        _absorb(q, fit, 1 / (1 + q.own[0, offset + s.chosen[slot]]))
    for column in range(q.start[fit], q.start[fit + 1]):
        _solve(s, q, column)


@inner
def outdate(q: Inverse) -> None:
    """For when swaps were undone in `s`."""
    for fit in range(len(q.size)):
        q.swaps[fit] = -1


@inner
def follow(s: Picks, q: Inverse, old: int, new: int) -> None:
    """Catch up with a swap that was made in `s`, between two columns of a fit."""
    fit = q.fit[old]
    first, end, before = q.start[fit], q.start[fit + 1], q.noise[fit]
    d, e = q.across[0, first:end], q.across[1, first:end]
    own_d, own_e = q.own[0, first:end], q.own[1, first:end]
    for column, sign in ((new, 1.0), (old, -1.0)):
        relate(s, q, column)
        k, e_column = sign / (1 + sign * q.own[0, column]), q.own[1, column]
        _absorb(q, fit, k)
        for j in range(len(d)):
            own_d[j] -= k * d[j] * d[j]
            own_e[j] -= k * d[j] * (2 * e[j] - k * e_column * d[j])
    q.swaps[fit] += 1
    if q.swaps[fit] > _REFRESH_SWAPS + len(d) or not q.noise[fit] >= before / _REFRESH_FALL:
        q.swaps[fit] = -1
