"""The search for the least noise in a spherical-harmonic fit.

With design matrix X over a shell's candidates and A = inverse(X_chosen' X_chosen), the noise is
trace(A). Keeping D = X A X' and E = X A A X' up to date prices any swap at once (Fedorov's
exchange). A short-range repulsion between shells keeps them staggered.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms import _harmonics
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import angle_to_chord
from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.field import Field, charge, price, recharge
from dipy_sc.algorithms._subsets.inverse import swap_change
from dipy_sc.algorithms._subsets.pool import Picks, Pool, holder, picks_of, pool_of, save
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt

_RIDGE = 1e-4  # added to the normal matrix's eigenvalues, so that singular starts have a slope
_REFRESH_EVERY = 400  # steps, before rounding errors in D and E can add up
_TABU_STEPS = 8
_STAGGER = 0.5  # noise given up if every direction came close to one in another shell
_STAGGER_REACH = 0.7  # of the bound on the separation of all shells together
_MOST_CELLS = 9_000_000  # in each of D and E, for each thread
_TASKS = 8
_WORK_BY_SIZE = ([2, 20, 90, 270, 3000], [1e5, 6e7, 2.5e9, 4e9, 6e10])


class _Fit(NamedTuple):
    kernel: Floats  # (shells, most candidates, most candidates) X X' / ridge
    ridge: Floats  # (shells,)
    cost: Floats  # (shells,) for each unit of trace(A)
    d: Floats  # like kernel
    e: Floats
    rows: Floats  # (2, most candidates)


@inner
def _update(p: Pool, s: Picks, fit: _Fit, c: int, sign: float) -> float:
    """Add (1) or remove (-1) a candidate by Sherman and Morrison; return the change in cost."""
    shell = p.shell[c]
    i, n = c - p.start[shell], p.start[shell + 1] - p.start[shell]
    d, e, d_row, e_row = fit.d[shell], fit.e[shell], fit.rows[0], fit.rows[1]
    for j in range(n):
        d_row[j], e_row[j] = d[i, j], e[i, j]
    k = sign / (1 + sign * d_row[i])
    for row in range(n):
        by_d, by_e = k * d_row[row], k * e_row[row] - k * k * e_row[i] * d_row[row]
        for j in range(n):
            d[row, j] -= by_d * d_row[j]
            e[row, j] -= by_d * e_row[j] + by_e * d_row[j]
    s.clock[1] += n * (n + 20)
    return -fit.cost[shell] * k * e_row[i]


@inner
def _refresh(p: Pool, s: Picks, fit: _Fit) -> float:
    """Build D and E from nothing; return the cost, less a constant."""
    for shell in range(len(fit.d)):
        for i in range(fit.d.shape[1]):
            for j in range(fit.d.shape[1]):
                fit.d[shell, i, j] = fit.kernel[shell, i, j]
                fit.e[shell, i, j] = fit.kernel[shell, i, j] / fit.ridge[shell]
    cost = 0.0
    for c in s.chosen:
        if not s.stop[0]:
            cost += _update(p, s, fit, c, 1.0)
    return cost


@inner
def _swap_price(p: Pool, fit: _Fit, old: int, new: int) -> float:
    """The change in cost from adding `new` and then removing `old`."""
    g = p.shell[old]
    a, b = np.uint64(old - p.start[g]), np.uint64(new - p.start[g])
    d, e = fit.d, fit.e
    change = swap_change(d[g, a, a], e[g, a, a], d[g, b, b], e[g, b, b], d[g, b, a], e[g, b, a])
    return fit.cost[g] * change


@inner
def _best_swap(p: Pool, s: Picks, fit: _Fit, f: Field, shell: int) -> tuple[int, int]:
    """The shell's cheapest swap that is not tabu, as (old, new); (-1, -1) if there is none."""
    least, best = np.inf, (-1, -1)
    for b in range(p.start[shell], p.start[shell + 1]):
        c = holder(p, s, b)
        if c == b or s.frozen_until[b] > s.clock[0]:
            continue
        for a in s.chosen[p.slot_start[shell] : p.slot_start[shell + 1]]:
            if not p.forced[a] and s.frozen_until[a] <= s.clock[0]:
                change, d = _swap_price(p, fit, a, b), -1
                if c >= 0:
                    d = p.candidate[p.shell[c], p.direction[a]]
                    change += _swap_price(p, fit, c, d)
                if len(fit.d) > 1:
                    change += price(p, f, a, b, c, d)
                if change < least:
                    least, best = change, (a, b)
        each = 10 if len(fit.d) == 1 else 25 if c < 0 else 70
        s.clock[1] += each * (p.slot_start[shell + 1] - p.slot_start[shell])
    return best


@inner
def _swap(p: Pool, s: Picks, fit: _Fit, f: Field, old: int, new: int, freeze: int) -> float:
    """Make a swap and return the change in cost."""
    change = price(p, f, old, new, -1, -1)
    change += _update(p, s, fit, new, 1.0) + _update(p, s, fit, old, -1.0)
    charge(p, s, f, old, -1.0)
    charge(p, s, f, new, 1.0)
    s.chosen[s.slot[old]], s.slot[new] = new, s.slot[old]
    s.slot[old] = -1
    s.frozen_until[old], s.frozen_until[new] = s.clock[0] + freeze, s.clock[0] + freeze // 2
    return change


@kernel("the subset search")
def _exchange(
    p: Pool, s: Picks, fit: _Fit, f: Field, best: Ints, most_work: int, rng: np.random.Generator
) -> float:
    """Tabu search over swaps; fills `best` and returns its cost."""
    lowest, cost = np.inf, 0.0
    while True:
        if s.clock[0] % _REFRESH_EVERY == 0:
            cost = _refresh(p, s, fit) + recharge(p, s, f)
        if cost < lowest and not s.stop[0]:
            lowest = cost
            save(s, best)
        if s.clock[1] > most_work or s.stop[0]:
            return lowest
        s.clock[0] += 1
        s.clock[1] += 200
        a, b = _best_swap(p, s, fit, f, below(len(fit.d), rng))
        if a >= 0:
            c, freeze = holder(p, s, b), 2 + below(_TABU_STEPS * len(fit.d), rng)
            cost += _swap(p, s, fit, f, a, b, freeze)
            if c >= 0:
                cost += _swap(p, s, fit, f, c, p.candidate[p.shell[c], p.direction[a]], freeze)


def least_noise(problem: Problem, orders: Sequence[int], budget: Budget) -> Ints:
    """The solution found whose shells, each at its order, amplify noise least."""
    objective, pool = problem.objective, pool_of(problem)
    shells, most = len(objective.counts), int(np.diff(problem.starts).max())
    if shells * most**2 > _MOST_CELLS:
        raise SchemeError(
            f"{opt('objective', 'fit')} can choose here from {int(np.sqrt(_MOST_CELLS / shells))} "
            f"volumes in a shell, not {most}; {opt('objective', 'auto')} has no such limit"
        )
    ridge, products = _RIDGE * objective.counts.astype(float), np.zeros((shells, most, most))
    orders = [max(order, 2) for order in orders]  # too few for a tensor: as near to one as can be
    for shell, order in enumerate(orders):
        design = _harmonics.basis(problem.vectors[problem.shell == shell], order)
        products[shell, : len(design), : len(design)] = design @ design.T / ridge[shell]
    own = objective.weights[:shells] if shells > 1 else np.ones(1)
    cost = own * objective.counts / [_harmonics.n_coefficients(order) for order in orders]
    joint = objective.members[shells:]
    share = objective.weights[shells:] / (joint @ objective.counts)
    coupling = _STAGGER * ((joint.T * share) @ joint) * (1 - np.eye(shells))
    reach = float(angle_to_chord(_STAGGER_REACH * objective.bounds[shells:].min()))
    tasks = _TASKS if most <= 300 else 2
    work = int(budget.work(len(problem.shell), _WORK_BY_SIZE) / tasks)

    def task(seed: int) -> tuple[float, Ints]:
        rng = np.random.default_rng(seed)
        picks = picks_of(pool, problem.any_solution(rng), budget.stop)
        fit = _Fit(products, ridge, cost, products.copy(), products.copy(), np.zeros((2, most)))
        field, best = Field(coupling, reach, np.zeros(len(problem.shell))), picks.chosen.copy()
        return _exchange(pool, picks, fit, field, best, work, rng), np.sort(best)

    return min(budget.map(task, budget.seeds(tasks), "searching"), key=lambda end: end[0])[1]
