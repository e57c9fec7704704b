"""Solving a PuLP problem and obtaining a reliable status, on PuLP 3 and 4."""

import contextlib
import inspect
import time
from dataclasses import dataclass
from typing import Any, Literal

import highspy
import numpy as np
import pulp

from dipy_sc.algorithms._budget import Budget
from dipy_sc.base._messages import SchemeError

Status = Literal["infeasible", "solved", "interrupted"]

_CHECK_WORK = 3000  # what one of HiGHS's checks costs apart from the model's coefficients
_SECONDS_PER_WORK = 3e-6  # for solvers whose work we cannot count


@dataclass(frozen=True)
class Outcome:
    """How a solve ended, and a lower bound on the minimum."""

    status: Status
    bound: float = -np.inf


def _solve_with_highs(problem: Any, solver: Any) -> Outcome:
    """Solve, and read the status from HiGHS, since PuLP 3 calls an interrupted solve optimal."""
    with contextlib.suppress(KeyError):  # PuLP 3 has no name for the end at a node limit
        problem.solve(solver)
    status, known = problem.solverModel.getModelStatus(), highspy.HighsModelStatus
    if status == known.kInfeasible:
        return Outcome("infeasible")
    if status not in (known.kOptimal, known.kInterrupt, known.kTimeLimit, known.kSolutionLimit):
        return Outcome("interrupted")
    bound = problem.solverModel.getInfo().mip_dual_bound
    return Outcome("solved" if status == known.kOptimal else "interrupted", bound)


class Solver:
    """A PuLP solver with a limit on the work of all its solves together.

    `choice` is None for HiGHS, the name of a PuLP solver, or a PuLP solver object, whose own
    limits then apply.
    """

    def __init__(self, choice: Any, work: float, budget: Budget) -> None:
        self.choice, self.work, self.budget = "HiGHS" if choice is None else choice, work, budget
        if isinstance(self.choice, str):
            usable = self.choice in pulp.listSolvers() and pulp.getSolver(self.choice).available()
        else:
            usable = isinstance(self.choice, pulp.LpSolver) and self.choice.available()
        if not usable:
            installed = ", ".join(pulp.listSolvers(onlyAvailable=True))
            raise SchemeError(f"solver {choice!r} is not available; PuLP has {installed} here")

    def solve(self, problem: Any, size: int) -> Outcome:
        """Solve a minimisation with `size` coefficients. Its variables may hold anything after."""
        if self.work <= 0 or self.budget.expired():
            return Outcome("interrupted")
        if self.choice == "HiGHS":
            return self._on_highs(problem, size)
        began = time.monotonic()
        if isinstance(self.choice, pulp.HiGHS):
            outcome = _solve_with_highs(problem, self.choice)
        else:
            outcome = self._on_other(problem)
        self.work -= (time.monotonic() - began) / _SECONDS_PER_WORK
        return outcome

    def _on_highs(self, problem: Any, size: int) -> Outcome:
        def check(kind: Any, message: Any, state: Any, reply: Any, data: Any) -> None:
            # HiGHS checks its limits at fixed points of its work, independent of the clock.
            self.work -= size + _CHECK_WORK
            reply.user_interrupt = self.work <= 0 or self.budget.expired()

        seconds = self.budget.seconds_left()
        solver = pulp.HiGHS(
            msg=False,
            threads=1,  # with more, a child forked later hangs
            gapRel=0,
            gapAbs=0,
            timeLimit=seconds if np.isfinite(seconds) else None,
            callbackTuple=(check, None),
            callbacksToActivate=[highspy.cb.HighsCallbackType.kCallbackMipInterrupt],
            mip_feasibility_tolerance=1e-9,
        )
        return _solve_with_highs(problem, solver)

    def _on_other(self, problem: Any) -> Outcome:
        solver = self.choice
        if isinstance(solver, str):
            seconds = min(self.budget.seconds_left(), self.work * _SECONDS_PER_WORK)
            options = {"msg": False, "timeLimit": max(1, round(seconds))}
            accepted = inspect.signature(type(pulp.getSolver(solver))).parameters
            solver = pulp.getSolver(solver, **{k: v for k, v in options.items() if k in accepted})
        began = time.monotonic()
        try:
            result = problem.solve(solver)
        except pulp.PulpSolverError as error:
            raise SchemeError(f"solver {solver.name} failed: {error}") from error
        elapsed = time.monotonic() - began
        if elapsed >= 0.9 * (solver.timeLimit or np.inf):  # some then report "infeasible"
            return Outcome("interrupted")
        code = int(getattr(result, "status", result))  # PuLP 4 returns more than the code
        return Outcome("infeasible" if code == -1 else "solved" if code == 1 else "interrupted")
