"""A pair energy among the chosen candidates, kept up to date so that a swap is priced at once."""

from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms._geometry import SOFTENING
from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._subsets.pool import Picks, Pool
from dipy_sc.base._arrays import Floats

_CORE = 16  # the hard core of the short-range energy has 1 / sqrt(_CORE) of its reach
_CORE_HEIGHT = 20


class Field(NamedTuple):
    """Coulomb energy if `reach` is 0; else a repulsion that ends at that chord."""

    coupling: Floats  # (shells, shells) the weight of a pair
    reach: float
    potential: Floats  # (candidates,) energy with the chosen; a chosen one counts itself


@inner
def _pair_energy(dot: float, fold: float, reach: float) -> float:
    if reach == 0:
        far_end = 1 / np.sqrt(2 + SOFTENING + 2 * dot) if fold < 0 else 0.0
        return 1 / np.sqrt(2 + SOFTENING - 2 * dot) + far_end
    square = (2 - 2 * max(dot, fold * dot)) / (reach * reach)
    return max(1 - square, 0.0) ** 2 + _CORE_HEIGHT * max(1 - _CORE * square, 0.0) ** 2


@inner
def _between(p: Pool, f: Field, a: int, b: int) -> float:
    dot = p.v[0, a] * p.v[0, b] + p.v[1, a] * p.v[1, b] + p.v[2, a] * p.v[2, b]
    return f.coupling[p.shell[a], p.shell[b]] * _pair_energy(dot, p.fold, f.reach)


@inner
def charge(p: Pool, s: Picks, f: Field, c: int, sign: float) -> None:
    """Add `sign` times candidate c's energy to every potential."""
    x, y, z = p.v[0, c], p.v[1, c], p.v[2, c]
    for shell in range(len(p.candidate)):
        weight, first, end = (
            sign * f.coupling[p.shell[c], shell],
            p.start[shell],
            p.start[shell + 1],
        )
        if weight:
            xs, ys, zs = p.v[0, first:end], p.v[1, first:end], p.v[2, first:end]
            potential = f.potential[first:end]
            for i in range(len(xs)):
                dot = x * xs[i] + y * ys[i] + z * zs[i]
                potential[i] += weight * _pair_energy(dot, p.fold, f.reach)
            s.clock[1] += 6 * len(xs) + 30


@inner
def recharge(p: Pool, s: Picks, f: Field) -> float:
    """Work out the potentials afresh, and return the energy."""
    for c in range(len(f.potential)):
        f.potential[c] = 0.0
    total = 0.0
    for c in s.chosen:
        total += f.potential[c]
        charge(p, s, f, c, 1.0)
    return total


@inner
def price(p: Pool, f: Field, a: int, b: int, c: int, d: int) -> float:
    """The change in energy if b replaces a and, unless c is -1, d replaces c."""
    change = f.potential[b] - f.potential[a] + _between(p, f, a, a) - _between(p, f, a, b)
    if c >= 0:
        change += f.potential[d] - f.potential[c] + _between(p, f, c, c) - _between(p, f, c, d)
        change += _between(p, f, a, c) + _between(p, f, b, d)
        change -= _between(p, f, a, d) + _between(p, f, c, b)
    return change
