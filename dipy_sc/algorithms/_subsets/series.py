"""Subsets inside one another, of which the worst is as near as can be to its size's best."""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import separation
from dipy_sc.algorithms._subsets.ladder import Ladder, Rungs
from dipy_sc.algorithms._subsets.standard import Standard, best_figures, pilots
from dipy_sc.base._arrays import Ints

# Each figure may give up a share of what choosing gains: in separation over the whole shell's, and
# in the logarithm of noise under a random subset's. These shares count alike.
_SEPARATION_GAIN, _NOISE_GAIN = 0.3, 0.1
_LEAST_SHARE, _MOST_SHARE = 0.085, 0.23  # of the figure itself
_JOINT_SHARE = 0.6  # of the separation of all shells together
_RANDOM_SUBSETS = 15
_ROUNDS, _TASKS, _SWEEPS = 24, 4, 90
_STEPS = (0.02, 0.04, 0.06, 0.12)  # by which a round's tasks demand a lower shortfall


def _standard(ladder: Ladder, together: list[Rungs], budget: Budget) -> Standard:
    best = best_figures(ladder, together, budget)
    antipodal, shells = ladder.goals[0].antipodal, range(len(ladder.sizes))
    whole = [separation(ladder.vectors[ladder.shell == shell], antipodal) for shell in shells]
    own = best.separations[:, :-1]
    allowance = np.clip(_SEPARATION_GAIN * (own - whole), _LEAST_SHARE * own, _MOST_SHARE * own)
    allowance = np.column_stack([allowance, _JOINT_SHARE * best.separations[:, -1]])
    at_random = [
        ladder.measured(ladder.shuffled(budget.rng)).noises for _ in range(_RANDOM_SUBSETS)
    ]
    gain = np.log(np.median(at_random, axis=0) / best.noises)
    shares = np.clip(_NOISE_GAIN * gain, _LEAST_SHARE, _MOST_SHARE)
    return Standard(best.separations, allowance, best.noises, shares * best.noises)


def series(ladder: Ladder, budget: Budget) -> list[Ints]:
    """The candidates of each level."""
    found = pilots(ladder, budget.part(0.2))
    standard = _standard(ladder, found, budget.part(0.3))

    def task(numbered: tuple[int, int]) -> Rungs:
        number, rng = numbered[0], np.random.default_rng(numbered[1])
        least = standard.shortfall(found[0])
        demands = standard.at(least - _STEPS[number] * max(least, 1))
        start = found[number % len(found)].order
        return ladder.demanding(*demands, start, _SWEEPS, rng, budget.stop)

    found = sorted(found, key=standard.shortfall)
    for _ in range(int(np.ceil(_ROUNDS * budget.effort * ladder.thrift))):
        tried = budget.map(task, list(enumerate(budget.seeds(_TASKS))), "nesting")
        found = sorted(tried + found, key=standard.shortfall)[:_TASKS]
    return found[0].chosen
