"""Multistart search in rounds: trials start at random at first, and later mostly from the elite."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._packing import symmetry
from dipy_sc.algorithms._packing.design_problem import DesignProblem
from dipy_sc.algorithms._packing.model import Model, build_model
from dipy_sc.algorithms._packing.trial import Packing, Trial, log_uniform
from dipy_sc.base._arrays import Floats

_ROUNDS = 4  # at effort 1
_TASKS = 16  # the maximum in a round, and so the most cores that can be used
_ELITE_SIZE = 12  # results kept between rounds
_N_POLISHED = 4
_FINISH_WORK = 40  # factorisations at effort 1; each takes about 0.2% of the search's time
_PATIENCE = 2.5  # hops without improvement, for each orbit, that end a trial
_MIN_TRIAL_WORK = 1e5  # the minimum work, for each direction, that justifies a trial
# Soft discs find the overall pattern, and hard discs find the contacts. Several shells need softer
# discs than one shell does, so that their directions can pass each other.
_SOFTNESS = {"one shell": (0.015, 0.25), "several": (0.05, 0.5)}
# Refinement takes the first share of the work. The rounds before it then need only the second.
_REFINING_SHARE, _SHARE_BEFORE_REFINING = 0.18, 0.65
_REFINING_SOFTNESS, _REFINING_ROUNDS, _REFINING_TASKS = (0.003, 0.04), 2, 4
# Work at effort 1 by number of directions; a unit takes about 6 ns.
_WORK_BY_SIZE = ([1, 12, 60, 100, 300, 1000, 5000], [1e6, 4e7, 5e8, 6.5e8, 1.7e9, 3.6e9, 8e9])
_LEAST_SIZE = 20  # a few directions beside fixed ones have as many gaps to try as these


def _best(packings: Sequence[Packing], count: int) -> list[Packing]:
    """Return the best packings, keeping only one of those with nearly equal scores."""
    kept: list[Packing] = []
    for packing in sorted(packings, key=lambda packing: -packing.score):
        if not kept or kept[-1].score - packing.score > 2e-5 * abs(packing.score):
            kept.append(packing)
    return kept[:count]


class _Multistart:
    def __init__(self, problem: DesignProblem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.softness = _SOFTNESS["several" if len(problem.objective.counts) > 1 else "one shell"]
        self.elite: list[Packing] = []

    def _trial(
        self, model: Model, points: Floats, rng: np.random.Generator, parent: Packing | None = None
    ) -> Trial:
        return Trial(model, points, rng, self.budget.stop, parent, self.elite[0].score)

    def _next_trial(
        self, symmetric_models: Sequence[Model], random_start_share: float, rng: np.random.Generator
    ) -> tuple[Trial, float]:
        """Return a trial and its softness.

        It starts at random, or takes from an elite result its symmetry, its points, or both.
        """
        problem, softness = self.problem, log_uniform(self.softness, rng)
        if rng.random() < random_start_share:
            symmetric = symmetric_models and rng.random() > problem.asymmetric_share
            model = (
                symmetric_models[int(rng.integers(len(symmetric_models)))]
                if symmetric
                else problem.asymmetric_model
            )
            return self._trial(model, problem.template, rng), softness
        parent, choice = self.elite[int(len(self.elite) * rng.random() ** 2)], rng.random()
        if choice < 0.35:
            return self._trial(parent.model, problem.template, rng, parent), softness
        model = parent.model if choice < 0.8 else problem.asymmetric_model
        return self._trial(model, parent.points, rng, parent), softness * rng.uniform(0.1, 1)

    def task(
        self, symmetric_models: Sequence[Model], random_start_share: float, work: float, seed: int
    ) -> list[Packing]:
        """Run trials one after another until the work is spent, and return the best results."""
        rng, remaining = np.random.default_rng(seed), work
        found: list[Packing] = []
        while not found or (remaining > 0.15 * work and not self.budget.stop[0]):
            trial, softness = self._next_trial(symmetric_models, random_start_share, rng)
            found.append(self.problem.attempt(trial, softness, _PATIENCE, 0.85 * remaining))
            remaining -= trial.work
        return _best(found, _ELITE_SIZE)

    def polish(self, packing: Packing) -> Packing:
        """Run a final descent without any symmetry constraint."""
        trial = self._trial(
            self.problem.asymmetric_model, packing.points, np.random.default_rng(0), packing
        )
        return self.problem.polish(trial)


def refined(problem: DesignProblem, best: Packing, work: float, budget: Budget) -> Packing:
    """Hop with nearly hard discs, since good packings of one pattern differ in their contacts."""

    def task(start: Floats, seed: int) -> Packing:
        rng = np.random.default_rng(seed)
        softness = log_uniform(_REFINING_SOFTNESS, rng)
        trial = Trial(problem.asymmetric_model, start, rng, budget.stop)
        return problem.refine(trial, softness, work / _REFINING_ROUNDS / _REFINING_TASKS)

    for _ in range(_REFINING_ROUNDS):
        found = budget.map(partial(task, best.points), budget.seeds(_REFINING_TASKS), "refining")
        best = _best([best, *found], 1)[0]
    return best


def search(problem: DesignProblem, budget: Budget, starts: Sequence[Floats] = ()) -> Floats:
    """Return the best directions found, shell by shell. They are never worse than any start."""
    min_work = _MIN_TRIAL_WORK * len(problem.template) + problem.repair_work
    size = max(problem.movable.sum(), min(len(problem.movable), _LEAST_SIZE))
    work = problem.effort * budget.work(size, _WORK_BY_SIZE)
    total = _SHARE_BEFORE_REFINING * work if problem.refines else work
    rounds = int(np.clip(total / min_work, 1, _ROUNDS * max(1, np.sqrt(budget.effort))))
    tasks = int(np.clip(total / (min_work * rounds) // 2 * 2, 2, _TASKS))
    multistart = _Multistart(problem, budget)
    multistart.elite = _best([*problem.starts(), *map(problem.packing, starts)], _ELITE_SIZE)
    symmetric: list[Model] = []
    for number in range(rounds):
        if number % _ROUNDS == 0 and problem.movable.all():
            drawn = symmetry.arrangements(problem.objective, budget.rng)[: 4 * rounds * tasks]
            symmetric = [build_model(arrangement, problem.objective) for arrangement in drawn]
        random_start_share = max(0.5**number, 0.35 if number + 1 < rounds else 0.1)
        task = partial(multistart.task, symmetric, random_start_share, total / rounds / tasks)
        found = budget.map(task, budget.seeds(tasks), f"searching {number + 1}/{rounds}")
        multistart.elite = _best(sum(found, multistart.elite), _ELITE_SIZE)
        if budget.expired():
            return multistart.elite[0].points
    polished = budget.map(
        multistart.polish, multistart.elite[: min(_N_POLISHED, max(tasks // 4, 2))], "polishing"
    )
    best = _best([*polished, multistart.elite[0]], 1)[0]
    if problem.refines:
        best = refined(problem, best, _REFINING_SHARE * work, budget)
    finish = partial(problem.finished, work=_FINISH_WORK * max(budget.effort, 1), stop=budget.stop)
    return budget.map(finish, [best], "finishing")[0].points
