"""Running a workflow on several processes without hanging when one of them is killed."""

from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from nipype.pipeline.plugins import MultiProcPlugin as NipypeMultiProc

from dipy_sc.base._messages import SchemeError
from dipy_sc.io._files.processes import cleanup_on_signal


class _WorkerLost(BaseException):
    """Signals a killed worker. Nipype would treat an Exception as the failure of one node."""


class MultiProcPlugin(NipypeMultiProc):
    """A MultiProc plugin that detects killed workers, and terminates its workers when stopped."""

    relies_on = ("_async_callback", "_get_result", "_task_obj", "pool")

    def __init__(self, plugin_args: Any = None) -> None:
        """Let a node that asks for more threads than are available run alone instead of failing."""
        super().__init__({"raise_insufficient": False} | dict(plugin_args or {}))

    def _async_callback(self, future: Future[Any]) -> None:
        if not future.cancelled() and future.exception() is None:
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if future.done() and isinstance(future.exception(), BrokenProcessPool):
            raise _WorkerLost
        if future.done():
            future.result()  # raises any error that prevented a result
        return super()._get_result(taskid)

    def _stop_workers(self) -> None:
        for worker in list((getattr(self.pool, "_processes", None) or {}).values()):
            worker.terminate()

    def run(self, *arguments: Any, **keywords: Any) -> Any:
        """Run the graph."""
        try:
            with cleanup_on_signal(self._stop_workers):
                return super().run(*arguments, **keywords)
        except (_WorkerLost, BrokenProcessPool):
            raise SchemeError(
                "a worker process was killed, perhaps for lack of memory; run the same command "
                "again to resume, with fewer processes if necessary"
            ) from None
        finally:
            self._stop_workers()
