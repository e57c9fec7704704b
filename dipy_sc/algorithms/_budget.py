"""The work that a job may do, and the threads that do it."""

import copy
import os
import threading
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue
from typing import Any, Self, TypeVar

import numpy as np

from dipy_sc.algorithms._jit import working_clock
from dipy_sc.base._messages import inform, opt
from dipy_sc.base._options import Searching

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_POLL_SECONDS = 0.02  # how soon a time limit is noticed
_CUT_SHORT = (
    f"{opt('time_limit')} cut the search short, so the result may be much worse than usual; raise "
    "it, or leave it out"
)


def usable_cores() -> int:
    """Return the number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Budget:
    """The random generator, effort, threads and deadline of one search.

    Work is divided into tasks that have their own seeds and are counted in steps, so neither the
    number of threads nor the load on the machine changes a result. Kernels take `stop` and return
    their best result so far once the time limit or Ctrl-C sets `stop[0]`.
    """

    def __init__(self, options: Searching) -> None:
        self.rng = np.random.default_rng(options.rng)
        self.effort, self.progress = options.effort, options.progress
        self.stop = np.zeros(1, np.bool_)
        self._threads = options.num_threads or usable_cores()
        self._deadline = working_clock() + (options.time_limit or np.inf)
        self._unsaid = [_CUT_SHORT]  # all stages share this list, so that it is said once

    def part(self, share: float) -> Self:
        """Return the budget of a stage that must stop after a share of the remaining time."""
        stage = copy.copy(self)
        stage.stop = self.stop.copy()
        stage._deadline = working_clock() + share * self.seconds_left()
        return stage

    def with_fixed_seed(self, effort: float) -> Self:
        """Return a budget with scaled effort for a reference value, independent of `rng`."""
        stage = copy.copy(self)
        stage.rng, stage.effort = np.random.default_rng(0), effort * self.effort
        return stage

    def seconds_left(self) -> float:
        """Time until the limit; infinite without one."""
        return max(self._deadline - working_clock(), 0.0)

    def expired(self) -> bool:
        """Whether the time is up."""
        return bool(self.stop[0]) or self.seconds_left() == 0

    def work(self, size: float, table: tuple[Sequence[float], Sequence[float]]) -> float:
        """The work for a problem's size, from a table of sizes and their work at effort 1."""
        return self.effort * float(np.exp(np.interp(np.log(max(size, 1)), *np.log(table))))

    def seeds(self, count: int) -> list[int]:
        """A seed for each of `count` tasks."""
        return [int(seed) for seed in self.rng.integers(2**31, size=count)]

    def map(
        self, work: Callable[[_Task], _Result], tasks: Sequence[_Task], label: str
    ) -> list[_Result]:
        """The results of `work` on the tasks, in their order.

        Once the time is up no further task starts, but the first always runs.
        """
        waiting: SimpleQueue[int] = SimpleQueue()
        reports: SimpleQueue[Any] = SimpleQueue()
        results: dict[int, _Result] = {}
        for number in range(len(tasks)):
            waiting.put(number)

        def serve() -> None:
            try:
                while (number := waiting.get_nowait()) == 0 or not self.stop[0]:
                    results[number] = work(tasks[number])
                    reports.put("task")
            except Empty:
                pass
            except BaseException as error:
                reports.put(error)
            reports.put("thread")

        # Daemon threads, not an executor: Ctrl-C must not wait for a compilation to end.
        running = min(self._threads, len(tasks))
        threads = [threading.Thread(target=serve, daemon=True) for _ in range(running)]
        try:
            self.stop[0] = self.expired()
            for thread in threads:
                thread.start()
            self._watch(reports, running, len(tasks), label)
        except BaseException as error:
            self.stop[0] = True
            for thread in threads:
                if isinstance(error, Exception) and thread.is_alive():
                    thread.join()  # so that no work goes on while the caller handles the error
            raise
        if self.stop[0] and self._unsaid:
            inform(self._unsaid.pop())
        return [results[number] for number in sorted(results)]

    def _watch(self, reports: SimpleQueue[Any], running: int, total: int, label: str) -> None:
        """Wait for the threads, update the progress bar and enforce the time limit."""
        bar = None
        if self.progress:  # a disabled tqdm still starts a thread, which a later fork would inherit
            from tqdm.auto import tqdm

            bar = tqdm(total=total, desc=label, leave=False)
        try:
            while running:
                if self.expired():
                    self.stop[0] = True
                try:
                    report = reports.get(timeout=_POLL_SECONDS)
                except Empty:
                    continue
                if isinstance(report, BaseException):
                    raise report
                if report == "thread":
                    running -= 1
                elif bar is not None:
                    bar.update()
        finally:
            if bar is not None:
                bar.close()
