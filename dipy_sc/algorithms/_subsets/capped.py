"""The search for the widest separation at which the noise of every fit stays under its cap."""

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._subsets.fits import Fits
from dipy_sc.base._arrays import Ints

_TASKS = 8
_ROUNDS = 3  # of climbs; each starts from the better half of the results so far
# The widest solution is mended with its separations lowered by each of these shares. Among many
# candidates that is a far better start than the least noise.
_CONCESSIONS = (0.0, 0.01, 0.03, 0.08)
_CONCESSION_SHARE, _TIE_SHARE = 0.15, 0.05  # of the climbs' work
# Work at effort 1 by number of candidates; a unit takes about 0.7 ns.
_WORK_BY_SIZE = ([2, 20, 90, 270, 3000, 20000], [1e5, 1e8, 1.4e9, 5e9, 1.5e10, 5e10])


def _mended(fits: Fits, widest: Ints, work: float, budget: Budget) -> list[Ints]:
    """The solutions within the caps that are found by conceding a little of the widest."""

    def task(numbered: tuple[float, int]) -> tuple[float, Ints]:
        return fits.quieter(widest, numbered[0], work / len(_CONCESSIONS), numbered[1], budget.stop)

    tasks = list(zip(_CONCESSIONS, budget.seeds(len(_CONCESSIONS)), strict=True))
    return [chosen for worst, chosen in budget.map(task, tasks, "lowering the noise") if worst <= 1]


def widest_subset_within(fits: Fits, start: Ints, widest: Ints, budget: Budget) -> Ints:
    """The widest solution found within the caps, with ties broken by noise.

    `start` is within them, and `widest` is the best that is known without them.
    """
    work = fits.work(budget, _WORK_BY_SIZE)
    tasks = _TASKS if len(fits.problem.shell) <= 1000 else 2

    def climb(task: tuple[Ints, int]) -> Ints:
        return fits.wider(task[0], work / _ROUNDS / tasks, task[1], budget.stop)

    def settle(seed: int) -> tuple[float, Ints]:
        return fits.quieter(found[0], 0.0, _TIE_SHARE * work / 2, seed, budget.stop)

    mended = _mended(fits, widest, _CONCESSION_SHARE * work, budget.part(_CONCESSION_SHARE))
    found = [*mended[:1], start]
    for number in range(_ROUNDS):
        starts = [(found[k % len(found)], seed) for k, seed in enumerate(budget.seeds(tasks))]
        found += budget.map(climb, starts, f"searching under the caps {number + 1}/{_ROUNDS}")
        found = sorted(found, key=fits.problem.score, reverse=True)[: tasks // 2]
    return min(budget.map(settle, budget.seeds(2), "breaking ties"), key=lambda end: end[0])[1]
