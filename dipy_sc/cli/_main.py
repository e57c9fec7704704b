"""Running a command: results to stdout, warnings to stderr, and a user's mistake as one line."""

import json
import os
import sys
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

from dipy_sc.base._messages import SchemeError, recorded_warnings, spelled, template_of
from dipy_sc.cli._parser import build, spelling_in
from dipy_sc.jobs._job import JOBS, Job
from dipy_sc.jobs._made import Made

_MISTAKE, _INTERRUPTED = 2, 130
_MOST_NAMED = 40  # files
_ORIGINS = {"catalogue": "the catalogue of dipy-sc's longer searches", "search": "a new search"}


def _say(command: str | None, kind: str, template: str) -> None:
    lines = spelled(template, spelling_in(command)).splitlines()
    print(f"dipy-sc: {kind}: {' '.join(lines)}", file=sys.stderr)


def _describe(made: Made) -> str:
    lines = [] if made.quality is None else [str(made.quality), ""]
    if made.precision is not None:
        lines += [str(made.precision), ""]
    if made.source is not None:
        lines.append(f"Directions from {_ORIGINS.get(made.source, 'the method ' + made.source)}.")
    if made.proven:
        lines.append("Proved optimal: no other choice is better separated.")
    elif made.bound is not None:
        lines.append(
            f"Not proved optimal; no choice has an objective above {made.bound:.2f} degrees."
        )
    lines += [*made.notes, *made.console, *(f"Wrote {path}" for path in made.paths[:_MOST_NAMED])]
    if len(made.paths) > _MOST_NAMED:
        lines.append(f"Wrote {len(made.paths) - _MOST_NAMED} more files")
    return "\n".join(lines).rstrip()


def _as_json(job: Job, results: list[Made]) -> str:
    parts = [made.to_dict() for made in results]
    if job.gives == "parts":
        return json.dumps({"format_version": parts[0]["format_version"], "parts": parts}, indent=2)
    return json.dumps(parts[0], indent=2)


def _as_text(job: Job, results: list[Made]) -> str:
    if job.gives == "parts":
        return "\n\n".join(f"Part {k}: {_describe(made)}" for k, made in enumerate(results, 1))
    return _describe(results[0])


def _run_job(job: Job, arguments: dict[str, Any]) -> int:
    results = job({"progress": sys.stderr.isatty()} | arguments)
    text = _as_json(job, results) if "json" in arguments else _as_text(job, results)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _run(command: str, arguments: dict[str, Any]) -> int:
    if command == "study":
        from dipy_sc.cli._study import run_study

        return run_study(arguments, partial(_say, command))
    if command == "compile":
        from dipy_sc.jobs._compile import compile_kernels

        print(compile_kernels())
        return 0
    return _run_job(JOBS[command], arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `dipy-sc` and return its exit status."""
    command = None
    try:
        arguments = vars(build().parse_args(argv))
        command = arguments.pop("command")
        # Warnings wait for the end, so that a mistake is the only line.
        with recorded_warnings() as templates:
            status = _run(command, arguments)
        sys.stdout.flush()
        for template in templates:
            _say(command, "warning", template)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (SchemeError, OSError) as error:
        _say(command, "error", template_of(error))
        return _MISTAKE
    except KeyboardInterrupt:
        print("dipy-sc: interrupted", file=sys.stderr, flush=True)
        if threading.active_count() > 1:  # a thread inside the compiler cannot be shut down safely
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    return status
