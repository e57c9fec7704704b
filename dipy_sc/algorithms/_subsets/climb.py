"""Raising the separations: demand a little more, then swap candidates until that is met."""

import numpy as np

from dipy_sc.algorithms._jit import below, inner, kernel
from dipy_sc.algorithms._subsets.inverse import Inverse, outdate
from dipy_sc.algorithms._subsets.mending import mend
from dipy_sc.algorithms._subsets.pool import TIE, Picks, Pool, demand, load, measure, save
from dipy_sc.algorithms._subsets.tabu import repair
from dipy_sc.base._arrays import Floats, Ints

# Tuned on subsets of HCP tables and of tessellations; the result is flat within a factor of two.
_PATIENCE = 1.5  # steps for each slot in the shortest attempt
_LONGEST_STRIDE = 0.1  # of a term's ceiling
_TRADE_SHARE = 0.8
_LARGEST_TRADE = 0.3  # of a term's ceiling
_TEMPERATURE = 0.008  # how far under the best objective a trade may end, on average


@inner
def _term_to_raise(p: Pool, cosines: Floats, rng: np.random.Generator) -> int:
    """A random term that is below its ceiling; -1 if none is."""
    term, seen = -1, 0
    for t in range(len(cosines)):
        if cosines[t] > np.cos(p.ceilings[t]) + 2 * TIE:
            seen += 1
            if rng.random() * seen < 1:
                term = t
    return term


@inner
def _give_way(
    p: Pool, cosines: Floats, asked: Floats, term: int, loss: float, rng: np.random.Generator
) -> None:
    """Ask `loss` less of the objective from one term other than `term`, or from all of them."""
    other = below(len(cosines), rng)
    for t in range(len(cosines)):
        if t != term and other in (term, t):
            share = p.weights[t] if other == t else 1 - p.weights[term]
            asked[t] = np.cos(max(np.arccos(cosines[t]) - loss / share, 0.0)) + TIE


@kernel("the subset search")
def climb(
    p: Pool, s: Picks, q: Inverse, best: Ints, most_work: int, rng: np.random.Generator
) -> None:
    """Search from the solution in `s`, and fill `best`; within the caps on noise, if `q` has any.

    Each attempt raises one term: by a stride that adapts to success while the others hold, or,
    when that has failed, by a random amount at the cost of the others.
    """
    terms, current = len(p.weights), np.empty(len(best), np.int64)
    cosines, asked, stride = np.empty(terms), np.empty(terms), np.full(terms, _LONGEST_STRIDE)
    highest = score = measure(p, s, cosines)
    save(s, current)
    save(s, best)
    failures = 0
    while s.clock[1] < most_work and not s.stop[0]:
        term = _term_to_raise(p, cosines, rng)
        if term < 0:
            break
        for t in range(terms):
            asked[t] = cosines[t] + TIE
        trade = terms > 1 and failures > 0 and rng.random() < _TRADE_SHARE
        rise = (_LARGEST_TRADE * rng.random() ** 3 if trade else stride[term]) * p.ceilings[term]
        if trade:
            dip = -_TEMPERATURE * (1 + failures / 10) * np.log(1 - rng.random())
            loss = score + p.weights[term] * rise - highest * (1 - dip)
            _give_way(p, cosines, asked, term, max(loss, 0.0), rng)
        target = min(np.arccos(cosines[term]) + rise, p.ceilings[term])
        asked[term] = min(np.cos(target) + TIE, cosines[term] - TIE)
        demand(p, s, asked)
        # Mostly short attempts and a few long ones, since the right length is not known.
        steps = 20 + int(_PATIENCE * len(best) / np.sqrt(1 - rng.random()))
        success = mend(p, s, q, steps, rng) if len(q.cap) else repair(p, s, steps, rng)
        if not trade:
            stride[term] = min(max(stride[term] * (2 if success else 0.25), 1e-4), _LONGEST_STRIDE)
        if success:
            score, failures = measure(p, s, cosines), failures // 2
            save(s, current)
            if score > highest + TIE:
                highest, failures = score, 0
                save(s, best)
        else:
            failures += 1
            load(s, current)
            outdate(q)
