"""Nested subsets that minimise the largest shortfall from the best subset of each size."""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import separation
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.acceptance import Acceptance, best_figures
from dipy_sc.algorithms._subsets.anneal import Annealed, Annealer
from dipy_sc.base._arrays import Floats, Ints

# The allowance of each metric is a fraction of what selection gains. For separation, the gain is
# relative to the whole shell. For log noise, it is relative to a random subset.
_SEPARATION_GAIN, _NOISE_GAIN = 0.3, 0.1
_LEAST_SHARE, _MOST_SHARE = 0.085, 0.23  # limits on the allowance, as fractions of the metric
_JOINT_SHARE = 0.6  # the allowance for the separation across shells, as a fraction of it
_RANDOM_SUBSETS = 15
_ROUNDS, _SWEEPS = 27, 90
# Each task of a round tries to lower the shortfall by one of these amounts.
_STEPS = (0.02, 0.04, 0.06, 0.12)


def _acceptance(annealer: Annealer, separations: Floats, noises: Floats) -> Acceptance:
    problem, own, rng = annealer.problem, separations[:, :-1], np.random.default_rng(0)
    antipodal = problem.objective.antipodal
    whole = [separation(problem.vectors[problem.shell == s], antipodal) for s in problem.shells]
    allowance = np.clip(_SEPARATION_GAIN * (own - whole), _LEAST_SHARE * own, _MOST_SHARE * own)
    allowance = np.column_stack([allowance, _JOINT_SHARE * separations[:, -1]])
    at_random = [annealer.measured(problem.random_solution(rng)) for _ in range(_RANDOM_SUBSETS)]
    gain = np.log(np.median([each.noises for each in at_random], axis=0) / noises)
    shares = np.clip(_NOISE_GAIN * gain, _LEAST_SHARE, _MOST_SHARE)
    return Acceptance(separations, allowance, noises, shares * noises)


def nested_subsets(problem: Problem, budget: Budget) -> list[Ints]:
    """Return the chosen candidates of each level."""
    annealer = Annealer(problem)
    separations, noises, found = best_figures(annealer, budget.part(0.4))
    acceptance = _acceptance(annealer, separations, noises)

    def task(numbered: tuple[int, int]) -> Annealed:
        number, rng = numbered[0], np.random.default_rng(numbered[1])
        least = acceptance.shortfall(found[0])
        limits = acceptance.limits(least - _STEPS[number] * max(least, 1))
        start = found[number % len(found)].chosen
        return annealer.constrained(limits, start, _SWEEPS, rng, budget.stop)

    found = sorted(found, key=acceptance.shortfall)
    for _ in range(int(np.ceil(_ROUNDS * budget.effort * annealer.work_scale))):
        tried = budget.map(task, list(enumerate(budget.seeds(len(_STEPS)))), "nesting")
        found = sorted(tried + found, key=acceptance.shortfall)[: len(_STEPS)]
    return [found[0].chosen[problem.slot_levels <= k] for k in range(len(problem.levels))]
