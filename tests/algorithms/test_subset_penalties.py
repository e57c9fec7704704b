"""The penalties that the subset searches update swap by swap, against plain numpy."""

from dataclasses import replace

import numba
import numpy as np
import pytest
import truth

from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets import state as forms
from dipy_sc.algorithms._subsets.constraints import shell_fit
from dipy_sc.algorithms._subsets.noise import RIDGE
from dipy_sc.algorithms._subsets.state import Penalty, state_of
from dipy_sc.algorithms._subsets.swaps import evaluate_swaps, load, refresh, swap
from dipy_sc.algorithms._subsets.tabu import tabu_search

NEVER = np.zeros(1, bool)


def problem_of(seed, nested=()):
    pools, orders = [np.arange(40), np.arange(40, 100)], np.array([[4, 6]] * (1 + len(nested)))
    problem = Problem.of(truth.random_directions(100, seed), pools, Objective.blend([20, 32]))
    return replace(problem, nested=[Objective.blend(counts) for counts in nested], orders=orders)


@numba.njit
def step(state, start, old, new):
    """Load a solution if there is one; otherwise make a swap and return its predicted cost."""
    if len(start):
        load(state, start)
        refresh(state)
        return 0.0
    evaluate_swaps(state, old)
    swap(state, old, new)
    return state.cost_change[new]


@pytest.mark.parametrize("seed", range(3))
def test_every_value_and_predicted_cost_stays_true_over_many_swaps_in_nested_levels(seed):
    problem, rng, both = problem_of(seed, [[17, 30]]), np.random.default_rng(seed), range(2)
    penalties = [
        Penalty(forms.CONFLICTS, both, slack=1, parameter=np.cos(np.radians(15))),
        Penalty(forms.SOFT_MINIMUM, range(1, 2), slack=1, parameter=0.01),
        Penalty(forms.COULOMB, both, slack=1, level=1, parameter=1.0),
        Penalty(forms.POLARITY, range(1), slack=1, level=1),
        replace(shell_fit(problem, 0, 0, 4, 1.5), weight=1, slack=1),
    ]

    def true_values(level):
        def u(top, shells):
            return problem.vectors[(level <= top) & np.isin(problem.shell, shells)]

        dots = np.cos(np.radians(truth.angles(u(1, both))))
        return np.array(
            [
                np.sum(truth.angles(u(0, both)) < 15),
                np.sum((np.sin(np.radians(truth.angles(u(0, 1)))) ** 2 + 0.01) ** -8),
                np.sum((2 + 1e-6 - 2 * dots) ** -0.5 + (2 + 1e-6 + 2 * dots) ** -0.5),
                np.cos(np.radians(truth.angles(u(1, 0), antipodal=False))).sum(),
                np.mean(1 / (truth.sh_spectrum(u(0, 0), 4) + RIDGE)),
            ]
        )

    def true_cost(values):
        conflicts, soft, coulomb, polarity, noise = values
        return conflicts - soft ** (-1 / 16) + coulomb + polarity - 4 * (1.5 / noise) ** 0.25

    state, nothing = state_of(problem, penalties, NEVER), np.zeros(0, np.int64)
    step(state, problem.random_solution(rng), 0, 0)
    before = true_values(state.level)
    for _ in range(300):
        old = rng.choice(state.chosen)
        later = (problem.shell == problem.shell[old]) & (state.level > state.level[old])
        predicted = step(state, nothing, old, rng.choice(np.flatnonzero(later)))
        after = true_values(state.level)
        assert state.penalties.value == pytest.approx(after, rel=2e-3)
        assert predicted == pytest.approx(true_cost(after) - true_cost(before), abs=5e-3)
        before = after


@pytest.mark.parametrize("seed", range(3))
def test_a_long_search_reports_the_true_noise(seed):
    problem = problem_of(seed)
    fits = [shell_fit(problem, 0, 0, 4, 1.2), shell_fit(problem, 0, 1, 6, 1.5)]

    def worst(chosen):
        low, high = np.split(problem.vectors[chosen], [20])
        return max(truth.noise(low, 4) / 1.2, truth.noise(high, 6) / 1.5)

    start = problem.random_solution(np.random.default_rng(seed))
    reported, chosen = tabu_search(problem, fits, start, 1e8, seed, NEVER, hold=0.0)
    assert reported == pytest.approx(worst(chosen), rel=1e-4)
    assert reported < worst(start) / 2
