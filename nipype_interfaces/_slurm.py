"""Patched SLURM plugins, which report a rejected job and cancel their jobs when stopped.

They take the same arguments as Nipype's own.
"""

import re
import shlex
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins

from dipy_sc.base._messages import SchemeError
from dipy_sc.io._files.processes import cleanup_on_signal

_JOB_ID = r"Submitted batch job (\d+)"
_POLL_SECONDS = 1  # one squeue result is reused for all jobs for this long


def _submit(
    script: str, name: str, words: Sequence[str], user_args: str, job_id: str = _JOB_ID
) -> int:
    """Submit a script with sbatch, and return the job ID.

    `user_args` come last, so they take precedence. As in Nipype, a shell interprets them.
    """
    log = str(Path(script).with_name("slurm-%j.out"))
    ours = shlex.join(["sbatch", "--job-name", name, "--output", log, *words])
    command = f"{ours} {user_args} {shlex.quote(script)}"
    ended = subprocess.run(command, shell=True, capture_output=True, text=True, check=False)
    found = re.search(job_id, ended.stdout)
    if ended.returncode or found is None:
        reason = "; ".join((ended.stderr or ended.stdout).strip().splitlines())
        raise SchemeError(
            f"SLURM refused a job ({reason}); correct sbatch_args, or if there are too many jobs, "
            "set max_jobs for the SLURM plugin"
        )
    return int(found[1])


def _cancel(jobs: Iterable[int]) -> None:
    if ids := list(map(str, jobs)):
        subprocess.run(["scancel", *ids], capture_output=True, check=False)


def _in_queue(jobs: Iterable[int]) -> set[int]:
    """Return the jobs that are still queued or running; all of them if squeue fails."""
    command = ["squeue", "--noheader", "--format=%A", f"--jobs={','.join(map(str, jobs))}"]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    if ended.returncode and "Invalid job id" not in ended.stderr:
        return set(jobs)
    return set(map(int, ended.stdout.split()))


class SLURMPlugin(plugins.SLURMPlugin):
    """Submits each node as a job, and waits."""

    relies_on = (
        "_submit_batchtask", "_is_pending", "_get_result", "_pending", "_sbatch_args",
        "_max_tries", "_retry_timeout", "_jobid_re",
    )  # fmt: skip

    def __init__(self, plugin_args: Any = None) -> None:
        """Start with an empty cache of the queue."""
        super().__init__(plugin_args=plugin_args)
        self._queued: set[int] = set()
        self._polled = -float("inf")

    def _submit_batchtask(self, scriptfile: str, node: Any) -> int:
        user_args, own = self._sbatch_args or "", node.plugin_args.get("sbatch_args", "")
        user_args = own if own and node.plugin_args.get("overwrite") else f"{user_args} {own}"
        for tries_left in range(self._max_tries, -1, -1):
            try:
                job = _submit(scriptfile, node.name, [], user_args, self._jobid_re)
                break
            except SchemeError:
                if not tries_left:
                    raise
                time.sleep(self._retry_timeout)
        self._pending[job] = node.output_dir()
        self._queued.add(job)
        return job

    def _is_pending(self, taskid: int) -> bool:
        if time.monotonic() > self._polled + _POLL_SECONDS:
            self._queued, self._polled = _in_queue(self._pending), time.monotonic()
        return taskid in self._queued

    def _get_result(self, taskid: int) -> Any:
        result = super()._get_result(taskid)
        if result and "results file does not exist" in str(result["traceback"]):
            result["traceback"] = (
                f"job {taskid} left no result: it was cancelled, or ran out of time or memory"
            )
        return result

    def run(self, *arguments: Any, **keywords: Any) -> Any:
        """Run the graph."""
        try:
            with cleanup_on_signal(lambda: _cancel(self._pending)):
                return super().run(*arguments, **keywords)
        finally:
            _cancel(self._pending)


class SLURMGraphPlugin(plugins.SLURMGraphPlugin):
    """Submits all nodes at once, or none, and does not wait."""

    relies_on = ("_submit_graph", "_get_args")

    def _submit_graph(
        self, pyfiles: list[str], dependencies: dict[int, list[int]], nodes: list[Any]
    ) -> None:
        jobs: list[int] = []
        try:
            for k, (pyfile, node) in enumerate(zip(pyfiles, nodes, strict=True)):
                template, user_args = self._get_args(node, ["template", "sbatch_args"])
                script = Path(pyfile).with_suffix(".sh")
                script.write_text(f"{template}\n{shlex.join([sys.executable, pyfile])}\n", "utf-8")
                after = ":".join(str(jobs[earlier]) for earlier in dependencies[k])
                words = [f"--dependency=afterok:{after}", "--kill-on-invalid-dep=yes"]
                jobs.append(_submit(str(script), node.name, words if after else [], user_args))
        except BaseException:
            _cancel(jobs)
            raise
