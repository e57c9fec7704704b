"""Sums over the pairs of chosen candidates, updated so that a swap is evaluated in one pass.

With d the dot product of a pair and a the penalty's parameter for their shells, a pair adds:

    CONFLICTS       1 if its cosine is above a, or if it takes one direction for two shells;
    SOFT_MINIMUM    (sine^2 + a)^-8, so that sum^(-1/16) is a soft minimum of the sines;
    COULOMB         a / distance, and the same with the opposite point if directions are axes;
    POLARITY        d, so that the squared length of the sum of n vectors is n + 2 sum;
    GAUSSIAN        exp(-a distance^2 / 2) for points of any length, and likewise the opposite one.
"""

import numpy as np

from dipy_sc.algorithms._geometry import SOFTENING
from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._subsets.state import CONFLICTS, COULOMB, GAUSSIAN, SOFT_MINIMUM, State
from dipy_sc.base._arrays import Floats


@inner
def _add_pairs(state: State, p: int, c: int, shell: int, sign: float, sums: Floats) -> None:
    """Add `sign` times candidate c's energy with each other candidate of a shell to `sums`."""
    candidates, penalties = state.candidates, state.penalties
    u, first, fold, form = candidates.u, candidates.start[shell], candidates.fold, penalties.form[p]
    row = penalties.row[p] + candidates.shell[c] - penalties.first_shell[p]
    a, x, y, z = penalties.parameters[row, shell], u[0, c], u[1, c], u[2, c]
    xs, ys, zs = u[0, first:], u[1, first:], u[2, first:]
    same = candidates.of_direction[shell, candidates.direction[c]] - first
    before = sums[max(same, 0)]
    if form == CONFLICTS:
        for j in range(len(sums) if a < 1 else 0):
            dot = x * xs[j] + y * ys[j] + z * zs[j]
            sums[j] += sign if (dot > a) | (fold * dot > a) else 0.0
    elif form == SOFT_MINIMUM:
        for j in range(len(sums)):
            dot = x * xs[j] + y * ys[j] + z * zs[j]
            k = 1 / (a + (1 - dot * dot if fold < 0 else 2 - 2 * dot))
            sums[j] += sign * k**8
    elif form == COULOMB:
        for j in range(len(sums) if a else 0):
            dot = x * xs[j] + y * ys[j] + z * zs[j]
            opposite = (fold < 0) / np.sqrt(2 + SOFTENING + 2 * dot)
            sums[j] += sign * a * (1 / np.sqrt(2 + SOFTENING - 2 * dot) + opposite)
        state.work[0] += 6 * len(sums)
    elif form == GAUSSIAN:
        for j in range(len(sums)):
            dot = x * xs[j] + y * ys[j] + z * zs[j]
            half = (x * x + y * y + z * z + xs[j] ** 2 + ys[j] ** 2 + zs[j] ** 2) / 2
            sums[j] += sign * (np.exp(a * (dot - half)) + (fold < 0) * np.exp(-a * (dot + half)))
    else:
        for j in range(len(sums)):
            sums[j] += sign * (x * xs[j] + y * ys[j] + z * zs[j])
    if same >= 0:
        sums[same] = before + sign * (form == CONFLICTS and first + same != c)
    state.work[0] += len(sums) + 50


@inner
def update_energy(state: State, p: int, c: int, sign: float) -> None:
    """Add (1) or remove (-1) a candidate."""
    penalties, start = state.penalties, state.candidates.start
    offset = penalties.offset[p]
    penalties.value[p] += sign * penalties.potential[offset + c]
    for shell in range(penalties.first_shell[p], penalties.end_shell[p]):
        potential = penalties.potential[offset + start[shell] : offset + start[shell + 1]]
        _add_pairs(state, p, c, shell, sign, potential)


@inner
def energies_after(state: State, p: int, c: int, after: Floats) -> None:
    """Fill in the energy that results if c is swapped with each candidate of its shell."""
    penalties, shell = state.penalties, state.candidates.shell[c]
    potential = penalties.potential[penalties.offset[p] + state.candidates.start[shell] :]
    sign = 1.0 if state.level[c] <= penalties.level[p] else -1.0
    rest = penalties.value[p] - sign * penalties.potential[penalties.offset[p] + c]
    for j in range(len(after)):
        after[j] = rest + sign * potential[j]
    _add_pairs(state, p, c, shell, -1.0, after)
