"""Rounds of trials that start afresh at first, and later mostly from the best results so far."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._packing import symmetry
from dipy_sc.algorithms._packing.goals import Separation
from dipy_sc.algorithms._packing.model import Model, build
from dipy_sc.algorithms._packing.trial import Packing, Trial, log_uniform
from dipy_sc.base._arrays import Floats

_ROUNDS = 4  # at effort 1
_TASKS = 16  # in a round, at most; also the most cores that can help
_ELITE = 12  # results kept between rounds
_POLISHED = 4
_FINISH_WORK = 40  # factorisations at effort 1; each takes about 0.2% of the search's time
_PATIENCE = 2.5  # hops without gain for each orbit, before a trial ends
_TRIAL_WORK = 1e5  # for each direction: the least that makes a trial worth starting
# Soft discs find the overall pattern and hard ones the details. Several shells need softer
# discs than one, or their directions cannot pass each other.
_SOFTNESS = {"one shell": (0.015, 0.25), "several": (0.05, 0.5)}
# Refining takes this share of the work. The rounds before it then need only the second.
_REFINING_SHARE, _SHARE_BEFORE = 0.18, 0.65
_REFINING_SOFTNESS, _REFINING_ROUNDS, _REFINING_TASKS = (0.003, 0.04), 2, 4
# Work at effort 1 by number of directions; a unit takes about 6 ns.
_WORK_BY_SIZE = ([1, 12, 60, 100, 300, 1000, 5000], [1e6, 4e7, 5e8, 6.5e8, 1.7e9, 3.6e9, 8e9])


def _best(packings: Sequence[Packing], count: int) -> list[Packing]:
    """The best packings, one for each score."""
    kept: list[Packing] = []
    for packing in sorted(packings, key=lambda packing: -packing.score):
        if not kept or kept[-1].score - packing.score > 2e-5 * abs(packing.score):
            kept.append(packing)
    return kept[:count]


class _Search:
    def __init__(self, goal: Separation, budget: Budget) -> None:
        self.goal, self.budget = goal, budget
        self.softness = _SOFTNESS["several" if len(goal.objective.counts) > 1 else "one shell"]
        self.elite: list[Packing] = []

    def _trial(
        self, model: Model, points: Floats, rng: np.random.Generator, parent: Packing | None = None
    ) -> Trial:
        return Trial(model, points, rng, self.budget.stop, parent, self.elite[0].score)

    def _next_trial(
        self, fresh: Sequence[Model], fresh_share: float, rng: np.random.Generator
    ) -> tuple[Trial, float]:
        """A trial and its softness: fresh, or a good result retried, resumed or set free."""
        goal, softness = self.goal, log_uniform(self.softness, rng)
        if rng.random() < fresh_share:
            symmetric = fresh and rng.random() > goal.asymmetric_share
            model = fresh[int(rng.integers(len(fresh)))] if symmetric else goal.asymmetric
            return self._trial(model, goal.template, rng), softness
        parent, choice = self.elite[int(len(self.elite) * rng.random() ** 2)], rng.random()
        if choice < 0.35:
            return self._trial(parent.model, goal.template, rng, parent), softness
        model = parent.model if choice < 0.8 else goal.asymmetric
        return self._trial(model, parent.points, rng, parent), softness * rng.uniform(0.1, 1)

    def task(
        self, fresh: Sequence[Model], fresh_share: float, work: float, seed: int
    ) -> list[Packing]:
        """Trials, one after another, until the work is spent."""
        rng, left = np.random.default_rng(seed), work
        found: list[Packing] = []
        while not found or (left > 0.15 * work and not self.budget.stop[0]):
            trial, softness = self._next_trial(fresh, fresh_share, rng)
            found.append(self.goal.attempt(trial, softness, _PATIENCE, 0.85 * left))
            left -= trial.work
        return _best(found, _ELITE)

    def polish(self, packing: Packing) -> Packing:
        """A last descent, free of any symmetry."""
        trial = self._trial(self.goal.asymmetric, packing.points, np.random.default_rng(0), packing)
        return self.goal.polish(trial)


def refined(goal: Separation, best: Packing, work: float, budget: Budget) -> Packing:
    """Hop with nearly hard discs: good packings of one pattern differ in which discs touch."""

    def task(start: Floats, seed: int) -> Packing:
        rng = np.random.default_rng(seed)
        softness = log_uniform(_REFINING_SOFTNESS, rng)
        trial = Trial(goal.asymmetric, start, rng, budget.stop)
        return goal.refine(trial, softness, work / _REFINING_ROUNDS / _REFINING_TASKS)

    for _ in range(_REFINING_ROUNDS):
        found = budget.map(partial(task, best.points), budget.seeds(_REFINING_TASKS), "refining")
        best = _best([best, *found], 1)[0]
    return best


def search(goal: Separation, budget: Budget, starts: Sequence[Floats] = ()) -> Floats:
    """The best directions found, shell by shell; never worse than any of `starts`."""
    least = _TRIAL_WORK * len(goal.template) + goal.closing_work
    work = goal.effort * budget.work(goal.movable.sum(), _WORK_BY_SIZE)
    total = _SHARE_BEFORE * work if goal.refines else work
    rounds = int(np.clip(total / least, 1, _ROUNDS * max(1, np.sqrt(budget.effort))))
    tasks = int(np.clip(total / (least * rounds) // 2 * 2, 2, _TASKS))
    state = _Search(goal, budget)
    state.elite = _best([*goal.starts(), *map(goal.packing, starts)], _ELITE)
    symmetric: list[Model] = []
    for number in range(rounds):
        if number % _ROUNDS == 0 and goal.movable.all():
            drawn = symmetry.arrangements(goal.objective, budget.rng)[: 4 * rounds * tasks]
            symmetric = [build(arrangement, goal.objective) for arrangement in drawn]
        fresh_share = max(0.5**number, 0.35 if number + 1 < rounds else 0.1)
        task = partial(state.task, symmetric, fresh_share, total / rounds / tasks)
        found = budget.map(task, budget.seeds(tasks), f"searching {number + 1}/{rounds}")
        state.elite = _best(sum(found, state.elite), _ELITE)
        if budget.expired():
            return state.elite[0].points
    polished = budget.map(
        state.polish, state.elite[: min(_POLISHED, max(tasks // 4, 2))], "polishing"
    )
    best = _best([*polished, state.elite[0]], 1)[0]
    if goal.refines:
        best = refined(goal, best, _REFINING_SHARE * work, budget)
    finish = partial(goal.finished, work=_FINISH_WORK * max(budget.effort, 1), stop=budget.stop)
    return budget.map(finish, [best], "finishing")[0].points
