"""From parsed arguments to a job's call."""

import json
import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from dipy_sc import _options
from dipy_sc._errors import SchemeError
from dipy_sc._jobs import run
from dipy_sc._jobs.source import Source
from dipy_sc._jobs.target import Made, Target
from dipy_sc._shells import Counts
from dipy_sc.cli._parser import flag


def _count(word: str) -> int:
    try:
        return int(word)
    except ValueError:
        raise SchemeError(f"a count must be a whole number, not {word!r}") from None


def _counts(words: list[str]) -> Counts:
    """Such as "30", "30 20", "30,20" or "1000:30 2000:20"."""
    words = [piece for word in words for piece in word.split(",") if piece]
    if not any(":" in word for word in words):
        return _count(words[0]) if len(words) == 1 else list(map(_count, words))
    try:
        pairs = [(float(b), count) for b, count in (word.split(":") for word in words)]
    except ValueError:
        raise SchemeError(
            f"write every count as B:COUNT or none, not {' '.join(words)!r}"
        ) from None
    if len(dict(pairs)) < len(pairs):
        raise SchemeError(f"a b-value is named twice in {' '.join(words)!r}")
    return {b: _count(count) for b, count in pairs}


def _pull(arguments: dict[str, Any], kind: type) -> dict[str, Any]:
    """Take out the arguments that are fields of a dataclass."""
    return {f.name: arguments.pop(f.name) for f in fields(kind) if f.name in arguments}


def _tidy(arguments: dict[str, Any]) -> None:
    if "n_dirs" in arguments:
        arguments["n_dirs"] = _counts(arguments["n_dirs"])
    if len(arguments.get("shell_weights", ())) == 1 and isinstance(
        arguments["shell_weights"][0], str
    ):
        arguments["shell_weights"] = arguments["shell_weights"][0]
    if "parts" in arguments:
        parts = [_counts([word]) for word in arguments["parts"]]
        arguments["parts"] = parts[0] if len(parts) == 1 and isinstance(parts[0], int) else parts
    if "indices" in arguments:
        words = arguments["indices"]
        is_file = len(words) == 1 and not re.fullmatch(r"[-\d,]+", words[0])
        numbers = (piece for word in words for piece in word.split(",") if piece)
        arguments["indices"] = Path(words[0]) if is_file else list(map(_count, numbers))


def call_job(job: str, arguments: dict[str, Any]) -> list[Made]:
    """Run any command but `study`."""
    _tidy(arguments)
    if "progress" in _options.OF.get(job, {}):
        arguments.setdefault("progress", sys.stderr.isatty())
    if "prefix" in arguments:
        if arguments["prefix"].endswith(("/", "\\")) or not arguments["prefix"]:
            raise SchemeError(
                f"the output {arguments['prefix']!r} is a folder; add a name for the files"
            )
        arguments["prefix"] = Path(arguments["prefix"])
    target = Target(**_pull(arguments, Target))
    if job == "generate":
        reading = {k: arguments.pop(k) for k in _options.READING if k in arguments and k != "bvals"}
        if reading and "fixed" not in arguments:
            raise SchemeError(f"{flag(next(iter(reading)))} has a use only with --fixed")
        fixed = Source(arguments.pop("fixed"), **reading) if "fixed" in arguments else None
        return run.generate(target=target, fixed=fixed, **arguments)
    source = Source(arguments.pop("input"), **_pull(arguments, Source))
    results: list[Made] = getattr(run, job)(source, target, **arguments)
    return results


def call_study(arguments: dict[str, Any]) -> tuple[Path, list[dict[str, str]]]:
    """Run the study; return its table of quality figures, as a path and as rows."""
    from nipype_interfaces._study import run_study

    _tidy(arguments)
    try:
        plugin_args = dict(json.loads(arguments.pop("plugin_args", "{}")))
    except (ValueError, TypeError):
        raise SchemeError(
            "--plugin-args must be a JSON object, such as '{\"max_jobs\": 20}'"
        ) from None
    if "n_procs" in arguments:
        plugin_args["n_procs"] = arguments.pop("n_procs")
    return run_study(plugin_args=plugin_args, **arguments)
