"""The steps that both searches take: load a solution, evaluate swaps, and make one."""

import numpy as np

from dipy_sc.algorithms._jit import inner
from dipy_sc.algorithms._subsets.energy import energies_after, update_energy
from dipy_sc.algorithms._subsets.noise import RIDGE, noises_after, solve, update_noise
from dipy_sc.algorithms._subsets.state import CONFLICTS, NOISE, SOFT_MINIMUM, State
from dipy_sc.base._arrays import Floats, Ints

# A value is recomputed to clear rounding errors once the number of swaps exceeds the number of
# candidates by the first constant. It is also recomputed as soon as it falls by the second, because
# the errors are proportional to its earlier size.
_REFRESH_SWAPS, _REFRESH_FALL = 100, 1000
_JUMP = 0.2  # the minimum cost of violating a constraint that has no slack, in conflicts


@inner
def copy(source: Ints, target: Ints) -> None:
    """Copy an array with a loop, since a slice assignment takes seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def load(state: State, chosen: Ints) -> None:
    """Load a solution. The penalties are out of date until `refresh` is called."""
    for c in state.chosen:
        state.slot[c], state.level[c] = -1, len(state.candidates.counts)
    for slot in range(len(chosen)):
        c = state.chosen[slot] = chosen[slot]
        state.slot[c], state.level[c] = slot, state.candidates.slot_level[slot]
    for p in range(len(state.penalties.age)):
        state.penalties.age[p] = -1


@inner
def covers(state: State, p: int, shell: int) -> bool:
    """Return whether a penalty is active and depends on a shell."""
    penalties = state.penalties
    return penalties.first_shell[p] <= shell < penalties.end_shell[p] and penalties.weight[p] > 0


@inner
def recompute(state: State, p: int) -> None:
    """Compute a penalty's value from scratch."""
    penalties, start = state.penalties, state.candidates.start
    first, end = start[penalties.first_shell[p]], start[penalties.end_shell[p]]
    penalties.age[p], penalties.value[p], fit = 0, 0.0, penalties.form[p] == NOISE
    for i in range(penalties.size[p]):
        for j in range(penalties.size[p]):
            penalties.inverse[penalties.row[p] + i, j] = (i == j) / RIDGE
    for c in range(first, end):
        penalties.potential[penalties.offset[p] + c] = penalties.design[0, penalties.offset[p] + c]
    for c in range(first, end):
        if state.level[c] <= penalties.level[p] and fit:
            update_noise(state, p, c, 1.0, first, first)
        elif state.level[c] <= penalties.level[p]:
            update_energy(state, p, c, 1.0)
    for c in range(first, end if fit and penalties.weight[p] > 0 else first):
        solve(state, p, c)


@inner
def refresh(state: State) -> None:
    """Recompute the active penalties that are out of date."""
    for p in range(len(state.penalties.age)):
        if state.penalties.age[p] < 0 and state.penalties.weight[p] > 0:
            recompute(state, p)


@inner
def to_costs(state: State, p: int, values: Floats) -> None:
    """Replace values of a penalty's measure by their costs.

    The excess of a noise is 4 (1 - (cap / noise)^(1/4)). That is log(noise / cap) near the cap,
    but it is bounded, and quick to compute. The excess of a soft minimum is minus that minimum.
    """
    penalties = state.penalties
    weight, cap, slack = penalties.weight[p], penalties.cap[p], penalties.slack[p]
    if penalties.form[p] == NOISE:
        for j in range(len(values)):
            values[j] = 4 - 4 * np.sqrt(np.sqrt(cap / max(abs(values[j]), 0.5)))
        cap = 0.0
    elif penalties.form[p] == SOFT_MINIMUM:
        for j in range(len(values)):
            values[j] = -1 / np.sqrt(np.sqrt(np.sqrt(np.sqrt(max(abs(values[j]), 1e-9)))))
    jump = 0.0 if slack else _JUMP
    for j in range(len(values)):
        excess = values[j] - cap
        values[j] = weight * excess + jump if excess > 0 else weight * slack * excess


@inner
def total_cost(state: State) -> float:
    """Return the total cost of the active penalties."""
    cost, value = 0.0, state.after[:1]
    for p in range(len(state.penalties.value)):
        value[0] = state.penalties.value[p]
        to_costs(state, p, value)
        cost += value[0] if state.penalties.weight[p] > 0 else 0.0
    return cost


@inner
def evaluate_swaps(state: State, c: int) -> None:
    """Fill `cost_change` with the cost of swapping c with each candidate of its shell."""
    penalties, shell = state.penalties, state.candidates.shell[c]
    first, end = state.candidates.start[shell], state.candidates.start[shell + 1]
    change, after = state.cost_change[first:end], state.after[first:end]
    levels = state.level[first:end]
    for j in range(len(change)):
        change[j] = 0.0
    for p in range(len(penalties.form)):
        level = penalties.level[p]
        inside = state.level[c] <= level  # in nested subsets, c only ever moves outwards
        if covers(state, p, shell) and (inside or state.slot[c] < 0):
            if penalties.form[p] == NOISE:
                noises_after(state, p, c, after)
            else:
                energies_after(state, p, c, after)
            after[c - first] = penalties.value[p]
            to_costs(state, p, after)
            now = after[c - first]
            for j in range(len(change)):
                change[j] += after[j] - now if (levels[j] > level) == inside else 0.0
            state.work[0] += 2 * len(change) + 100


@inner
def change_places(state: State, old: int, new: int) -> None:
    """Exchange the slots of two candidates of a shell, of which `old` has the lower level."""
    slot, level = state.slot, state.level
    state.chosen[slot[old]] = new
    if slot[new] >= 0:
        state.chosen[slot[new]] = old
    slot[old], slot[new], level[old], level[new] = slot[new], slot[old], level[new], level[old]


@inner
def swap(state: State, old: int, new: int) -> None:
    """Swap two candidates, and update the penalties."""
    penalties, start, level = state.penalties, state.candidates.start, state.level
    for p in range(len(penalties.form)):
        if covers(state, p, state.candidates.shell[old]) and (
            level[old] <= penalties.level[p] < level[new]
        ):
            first, end = start[penalties.first_shell[p]], start[penalties.end_shell[p]]
            form, before = penalties.form[p], penalties.value[p]
            if form == NOISE:
                update_noise(state, p, new, 1.0, first, end)
                update_noise(state, p, old, -1.0, first, end)
            else:
                update_energy(state, p, old, -1.0)
                update_energy(state, p, new, 1.0)
            penalties.age[p] += form != CONFLICTS  # a count has no rounding error
            fallen = form != CONFLICTS and not abs(penalties.value[p]) >= before / _REFRESH_FALL
            if fallen or penalties.age[p] > _REFRESH_SWAPS + end - first:
                penalties.age[p] = -1
    change_places(state, old, new)
    refresh(state)


@inner
def measure_cosines(state: State) -> None:
    """Fill `cosines`, on and below the diagonal."""
    candidates, chosen = state.candidates, state.chosen
    u, start, counts, fold = candidates.u, candidates.slot_start, candidates.counts, candidates.fold
    for level in range(len(counts)):
        for g in range(counts.shape[1]):
            for h in range(g + 1):
                largest = 0.0 if fold < 0 else -1.0
                for i in range(start[g], start[g] + counts[level, g]):
                    x, y, z = u[0, chosen[i]], u[1, chosen[i]], u[2, chosen[i]]
                    for c in chosen[start[h] : min(start[h] + counts[level, h], i)]:
                        dot = x * u[0, c] + y * u[1, c] + z * u[2, c]
                        largest = max(largest, max(dot, fold * dot))
                state.cosines[level, g, h] = largest
    state.work[0] += 4 * len(chosen) ** 2 + 300
