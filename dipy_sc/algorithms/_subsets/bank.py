"""Many different good subsets, which between them use the candidates about equally."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._subsets.ladder import Ladder, Rungs
from dipy_sc.algorithms._subsets.standard import Standard, best_figures, pilots
from dipy_sc.base._arrays import Floats, Ints

# A good subset gives up at most these shares of each shell's separation and of that of all
# together. Its noise is at most so many times the least, or its excess over 1 that of the usual.
_OWN_SHARE, _JOINT_SHARE, _OVER_LEAST, _OVER_USUAL = 0.16, 0.4, 1.09, 1.14
_SWEEPS = 120  # at most, in a try
_ROUNDS, _TRIES_IN_A_TASK = 24, 2  # the bias is renewed after each round
_LEAST_YIELD, _JUDGED_AFTER = 0.15, 96  # of new subsets among so many tries; else more is accepted
_WIDENING, _ANYTHING = 1.2, 1e12
_LEANING, _MOST_BIAS, _LEAST_BIAS = 0.7, 3.0, 0.75  # in temperatures


@dataclass(frozen=True)
class Bank:
    """The subsets, and how many of them meet the standard."""

    subsets: list[Ints]
    n_good: int


def n_subsets(ladder: Ladder) -> int:
    """How many there are at all."""
    kept = np.bincount(ladder.shell, ladder.forced).astype(int)
    return math.prod(map(math.comb, ladder.sizes - kept, ladder.counts[0] - kept))


def _standard(ladder: Ladder, budget: Budget) -> Standard:
    together = pilots(ladder, budget) if len(ladder.sizes) > 1 else []
    best = best_figures(ladder, together, budget)
    shares = np.append(np.full(len(ladder.sizes), _OWN_SHARE), _JOINT_SHARE)
    caps = np.maximum(_OVER_LEAST * best.noises, 1 + _OVER_USUAL * (best.usual_noises - 1))
    return Standard(best.separations, shares * best.separations, best.noises, caps - best.noises)


def _best_of_all(ladder: Ladder, standard: Standard, count: int) -> Bank:
    """For when there are hardly more than are asked for."""
    choices = []
    for shell, wanted in enumerate(ladder.counts[0]):
        free = np.flatnonzero((ladder.shell == shell) & ~ladder.forced)
        choices.append(itertools.combinations(free, wanted - (ladder.sizes[shell] - len(free))))
    rated = []
    for parts in itertools.product(*choices):
        taken = ladder.forced.copy()
        taken[list(itertools.chain(*parts))] = True
        rungs = ladder.measured(np.lexsort((~taken, ladder.shell)))
        rated.append((standard.shortfall(rungs), rungs.chosen[0]))
    rated = sorted(rated, key=lambda each: each[0])[:count]
    return Bank([chosen for _, chosen in rated], sum(shortfall <= 1 for shortfall, _ in rated))


def _tries(
    ladder: Ladder, demands: tuple[Floats, Floats], bias: Floats, number: int, budget: Budget
) -> list[Rungs]:
    """Each from a random start, to the first subset that meets the demands."""

    def task(seed: int) -> list[Rungs]:
        rng, sweeps = np.random.default_rng(seed), _SWEEPS * max(budget.effort, 1)
        return [
            ladder.demanding(*demands, ladder.shuffled(rng), sweeps, rng, budget.stop, bias)
            for _ in range(_TRIES_IN_A_TASK)
        ]

    seeds = budget.seeds(-(-number // _TRIES_IN_A_TASK))
    return [rungs for each in budget.map(task, seeds, "drawing") for rungs in each]


def _leaning(bias: Floats, uses: Ints, ladder: Ladder, n_found: int) -> Floats:
    """Lean further against the candidates that have had more than their share."""
    fair = n_found * (ladder.counts[0] / ladder.sizes)[ladder.shell]
    return bias + _LEANING * np.log((uses + 1) / (fair + 1))


def bank(ladder: Ladder, count: int, budget: Budget) -> Bank:
    """`count` different subsets of a ladder with one level, which must have that many."""
    standard = _standard(ladder, budget.part(0.5))
    if n_subsets(ladder) <= 2 * count:
        return _best_of_all(ladder, standard, count)
    found: dict[bytes, Ints] = {}
    uses, bias = np.zeros(len(ladder.shell), np.int64), np.zeros(len(ladder.shell))
    accepted, most_bias, n_good, tried, new = 1.0, _MOST_BIAS, 0, 0, 0
    while len(found) < count:
        number = max(count // _ROUNDS, 2 * _TRIES_IN_A_TASK)
        # Past any standard, the last that exist may be those which repeat directions needlessly.
        drawn_from = ladder if accepted < _ANYTHING else replace(ladder, axis=np.arange(len(uses)))
        for rungs in _tries(drawn_from, standard.at(accepted), bias, number, budget):
            chosen, tried = rungs.chosen[0], tried + 1
            wanted = len(found) < count and chosen.tobytes() not in found
            if wanted and (
                standard.shortfall(rungs) <= accepted or budget.expired() or accepted == _ANYTHING
            ):
                found[chosen.tobytes()] = chosen
                n_good += standard.shortfall(rungs) <= 1
                uses[chosen] += 1
                new += 1
        bias = np.clip(_leaning(bias, uses, ladder, len(found)), -most_bias, most_bias)
        if tried >= _JUDGED_AFTER:
            scarce = new < _LEAST_YIELD * tried
            if scarce and most_bias > _LEAST_BIAS:  # even use gives way before quality does
                most_bias /= 2
            elif scarce:
                accepted = accepted * _WIDENING if accepted < 10 else min(accepted**2, _ANYTHING)
            tried = new = 0
    return Bank(list(found.values()), n_good)
