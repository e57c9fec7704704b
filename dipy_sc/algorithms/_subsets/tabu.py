"""The search for the best subset: tighten a constraint, repair the solution, and repeat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._problem import Problem
from dipy_sc.algorithms._subsets.repair import TabuList, repair
from dipy_sc.algorithms._subsets.state import CONFLICTS, COULOMB, NOISE, Penalty, State, state_of
from dipy_sc.algorithms._subsets.swaps import copy, load, measure_cosines, refresh
from dipy_sc.base._arrays import Bools, Floats, Ints

_TIE = 1e-12  # cosines closer than this are equal
_LEAST_GAIN = 1e-7  # the minimum relative gain in noise or energy; less may be rounding error
# These were tuned on real and random tables and on tessellations, and may vary by a factor of two.
_PATIENCE = 1.5  # steps for each slot in the shortest repair
_LONGEST_STRIDE, _LARGEST_TRADE = 0.1, 0.3  # as fractions of a term's upper bound
_TRADE_SHARE = 0.8  # the fraction of attempts after a failure that trade one term against others
_TEMPERATURE = 0.008  # the mean relative loss from the best objective that a trade may accept


class _Terms(NamedTuple):
    """The weighted terms of the objective."""

    members: Bools  # (terms, shells)
    weights: Floats
    bounds: Floats  # upper bounds on their angles
    cosines: Floats  # of the current solution
    required: Floats  # a larger cosine is a conflict
    stride: Floats  # the next attempt raises the angle by this fraction of its upper bound


@inner
def _score(state: State, terms: _Terms) -> float:
    """Fill in each term's largest cosine, and return the objective."""
    measure_cosines(state)
    score = 0.0
    for t in range(len(terms.weights)):
        largest = -1.0
        for g in range(terms.members.shape[1]):
            for h in range(g + 1 if terms.members[t, g] else 0):
                largest = max(largest, state.cosines[0, g, h]) if terms.members[t, h] else largest
        terms.cosines[t] = largest if largest < 1 - _TIE else 1.0
        score += terms.weights[t] * np.arccos(terms.cosines[t])
    return score


@inner
def _require(state: State, terms: _Terms) -> None:
    """Set the conflict threshold of each pair of shells to the strictest of its terms."""
    limits, shells = state.penalties.parameters, terms.members.shape[1]
    for g in range(shells):
        for h in range(shells):
            limits[g, h] = 1.0
    for t in range(len(terms.weights)):
        for g in range(shells if terms.required[t] < 1 - _TIE / 2 else 0):
            for h in range(shells if terms.members[t, g] else 0):
                if terms.members[t, h]:
                    limits[g, h] = min(limits[g, h], terms.required[t])
    state.penalties.age[0] = -1


@inner
def _term_to_raise(terms: _Terms, rng: np.random.Generator) -> int:
    """Require every term to keep its value, and return a random one below its bound, or -1."""
    term, seen = -1, 0
    for t in range(len(terms.weights)):
        terms.required[t] = terms.cosines[t] + _TIE
        if terms.cosines[t] > np.cos(terms.bounds[t]) + 2 * _TIE:
            seen += 1
            term = t if rng.random() * seen < 1 else term
    return term


@inner
def _relax_others(terms: _Terms, term: int, loss: float, rng: np.random.Generator) -> None:
    """Allow the objective to fall by `loss` in one term other than `term`, or in all others."""
    other = below(len(terms.weights), rng)
    for t in range(len(terms.weights)):
        if t != term and other in (term, t):
            share = terms.weights[t] if other == t else 1 - terms.weights[term]
            terms.required[t] = np.cos(max(np.arccos(terms.cosines[t]) - loss / share, 0.0)) + _TIE


@inner
def _maximise(
    state: State, tabu: TabuList, terms: _Terms, kept: Ints, work: int, rng: np.random.Generator
) -> float:
    """Maximise the objective by raising the angle of one term in each attempt.

    The angle rises by an adaptive step while the other terms keep their values. After a failure, it
    may instead rise by a random amount at the expense of the others. `kept` holds the best solution
    and the current one.
    """
    highest = score = _score(state, terms)
    failures, stride = 0, terms.stride
    while state.work[0] < work and not state.stop[0]:
        term = _term_to_raise(terms, rng)
        if term < 0:
            break
        trade = len(stride) > 1 and failures > 0 and rng.random() < _TRADE_SHARE
        rise = terms.bounds[term] * (_LARGEST_TRADE * rng.random() ** 3 if trade else stride[term])
        if trade:
            dip = -_TEMPERATURE * (1 + failures / 10) * np.log(1 - rng.random())
            loss = score + terms.weights[term] * rise - highest * (1 - dip)
            _relax_others(terms, term, max(loss, 0.0), rng)
        target = min(np.arccos(terms.cosines[term]) + rise, terms.bounds[term])
        terms.required[term] = min(np.cos(target) + _TIE, terms.cosines[term] - _TIE)
        _require(state, terms)
        # Most repairs are short and a few are long, since the right length is not known.
        steps = 20 + int(_PATIENCE * len(state.chosen) / np.sqrt(1 - rng.random()))
        success = repair(state, tabu, steps, rng)
        if not trade:
            stride[term] = min(max(stride[term] * (2 if success else 0.25), 1e-4), _LONGEST_STRIDE)
        if success:
            score, failures = _score(state, terms), failures // 2
            copy(state.chosen, kept[1])
            if score > highest + _TIE:
                highest, failures = score, 0
                copy(state.chosen, kept[0])
        else:
            failures += 1
            load(state, kept[1])
    return highest


@inner
def _tighten(state: State, caps: Floats, least: float) -> float:
    """Scale the nonzero `caps` to just below the largest value / cap, and return that ratio.

    The scale factor is at least `least`.
    """
    ratio = 0.0
    for p in range(len(caps)):
        ratio = max(ratio, state.penalties.value[p] / caps[p]) if caps[p] else ratio
    for p in range(len(caps)):
        if caps[p]:
            state.penalties.cap[p] = caps[p] * max(ratio * (1 - _LEAST_GAIN), least)
    return ratio


@kernel("the search for the best subset")
def _search(
    state: State,
    tabu: TabuList,
    terms: _Terms,
    caps: Floats,
    kept: Ints,
    work: int,
    rng: np.random.Generator,
) -> float:
    """Minimise the ratio to `caps` if they are given; otherwise maximise the objective."""
    load(state, kept[0])
    if not len(caps):
        return _maximise(state, tabu, terms, kept, work, rng)
    _require(state, terms)
    refresh(state)
    _tighten(state, caps, _tighten(state, caps, 1.0) * (1 + _LEAST_GAIN))
    lowest = np.inf
    while True:
        if repair(state, tabu, 1, rng):
            lowest = _tighten(state, caps, 0.0)
            copy(state.chosen, kept[0])
        if lowest == 0 or state.work[0] > work or state.stop[0]:
            return lowest


def tabu_search(
    problem: Problem,
    constraints: Sequence[Penalty],
    start: Ints,
    work: float,
    seed: int,
    stop: Bools,
    hold: float | None = None,
) -> tuple[float, Ints]:
    """Return the highest objective found, and its solution. `start` must meet the constraints.

    With `hold`, each term instead keeps that fraction of its angle in `start`, and the first result
    is the lowest ratio found of a noise or Coulomb energy to its cap. That ratio is infinite if the
    other constraints could not be met.
    """
    objective, size = problem.objective, len(problem.shell)
    state = state_of(problem, [Penalty(CONFLICTS, problem.shells, slack=1), *constraints], stop)
    until, scratch = np.zeros((2, size), np.int64)
    tabu = TabuList(until, np.zeros(1, np.int64), scratch)
    used, weights = objective.weights > 0, objective.weights[objective.weights > 0]
    cosines, required, stride = np.full((3, used.sum()), _LONGEST_STRIDE)
    caps, bounds = np.zeros(0), problem.term_bounds[used] if hold is None else cosines
    if hold is not None:
        angles = objective.separations(problem.vectors[start], problem.shell[start])
        required = np.cos(hold * angles[used]) + _TIE
        caps = state.penalties.cap * np.isin(state.penalties.form, (NOISE, COULOMB))
    terms = _Terms(objective.members[used], weights, bounds, cosines, required, stride)
    kept, rng = np.array([start, start]), np.random.default_rng(seed)
    return _search(state, tabu, terms, caps, kept, int(work), rng), np.sort(kept[0])
