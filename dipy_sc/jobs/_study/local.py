"""Running a study's groups on this machine. They share only a folder, and so need no workflow."""

import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from dipy_sc.algorithms._budget import usable_cores
from dipy_sc.base._messages import SchemeError
from dipy_sc.io._files.processes import cleanup_on_signal, end_with_parent
from dipy_sc.jobs._study.subsample_group import ScanGroup, subsample_group


def available_cores() -> int:
    """Return the cores of this machine that the process may use, or that SLURM has allotted."""
    allotted = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(usable_cores(), int(allotted)) if allotted.isdigit() else usable_cores()


def run_locally(groups: Sequence[ScanGroup], n_cores: int) -> None:
    """Subsample the groups, in as many processes as the cores allow."""
    n_workers = min(n_cores // (groups[0].study.options.num_threads or 1), len(groups))
    if n_workers < 2:
        for group in groups:
            subsample_group(group)
        return
    others = set(multiprocessing.active_children())

    def stop_workers() -> None:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()

    with ProcessPoolExecutor(n_workers, initializer=end_with_parent) as pool:
        try:
            with cleanup_on_signal(stop_workers):
                list(pool.map(subsample_group, groups))
        except BrokenProcessPool:
            raise SchemeError(
                "a worker process was killed, perhaps for lack of memory; run the same command "
                "again to resume, with fewer processes if necessary"
            ) from None
        except BaseException:
            stop_workers()
            raise
