"""Running a command: results to stdout, warnings to stderr, and a user's mistake as one line."""

import json
import os
import re
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dipy_sc._errors import SchemeError, SchemeWarning
from dipy_sc.cli._parser import COMMANDS, build, flag

if TYPE_CHECKING:
    from dipy_sc._jobs.target import Made

_SOME_FAILED, _MISTAKE, _INTERRUPTED = 1, 2, 130

# Messages name Python's arguments; these patterns find them, but not inside a file's name.
_ALONE = r"(?<![\w/\\.'\"-])"
_SETTING = re.compile(
    _ALONE + r"(objective|method|overwrite|drop_trace|antipodal)=(?:True|['\"]([\w+]+)['\"])"
)
_IDENTIFIER = re.compile(
    _ALONE + r"(b_max|n_volumes|n_b0|b0_every|keep_first|sh_order_max|shell_weights|both_signs"
    r"|time_limit|num_threads|b0_threshold|n_procs|max_noise)(?![\w/\\]|\.\w)"
)
_PHRASE = re.compile(
    r"\b(give|with|from|leave out|a) (format|bvals|bval|bvec|tolerance)"
    r"(?=[,;]|$| and bval| such)"
)


def _in_flags(message: object) -> str:
    """A message in the command line's terms."""
    text = _SETTING.sub(lambda m: flag(m[1]) + (f" {m[2]}" if m[2] else ""), str(message))
    text = _IDENTIFIER.sub(lambda m: flag(m[1]), text.replace("--overwrite", "--force"))
    text = text.replace("give format, such", "give --in-format, such")
    return _PHRASE.sub(lambda m: f"{m[1]} {flag(m[2])}", text).replace(
        "--bvec and bval", "--bvec and --bval"
    )


def _say(kind: str, message: object) -> None:
    print(f"dipy-sc: {kind}: {' '.join(_in_flags(message).splitlines())}", file=sys.stderr)


def _describe(made: "Made") -> str:
    lines = [] if made.quality is None else [_in_flags(made.quality), ""]
    if made.origin is not None:
        origins = {
            "catalogue": "the catalogue of dipy-sc's longer searches",
            "search": "a new search",
        }
        lines.append(f"Directions from {origins.get(made.origin, 'the method ' + made.origin)}.")
    if made.proven:
        lines.append("Proved optimal: no other choice is better separated.")
    elif made.bound is not None:
        lines.append(
            f"Not proved optimal; no choice has an objective above {made.bound:.2f} degrees."
        )
    lines += [*made.console, *(f"Wrote {path}" for path in made.paths)]
    return "\n".join(lines).rstrip()


def _run(arguments: dict[str, Any]) -> int:
    from dipy_sc.cli._calls import call_job, call_study

    command, as_json = arguments.pop("command"), arguments.pop("json", False)
    if command == "study":
        table, rows = call_study(arguments)
        failed = [row for row in rows if row["status"] != "ok"]
        for row in failed:
            _say("failed", f"{row['scan']}: {row['message']}")
        print(f"{len(rows) - len(failed)} of {len(rows)} scans done.\nWrote {table}")
        return _SOME_FAILED if failed else 0
    results = call_job(COMMANDS[command][0], arguments)
    if as_json:
        parts = [made.to_dict() for made in results]
        whole = {"format_version": parts[0]["format_version"], "parts": parts}
        print(json.dumps(whole if command == "split" else parts[0], indent=2))
    else:
        headings = [f"Part {k}: " * (command == "split") for k in range(1, len(results) + 1)]
        text = "\n\n".join(h + _describe(made) for h, made in zip(headings, results, strict=True))
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run `dipy-sc` and return its exit status."""
    try:
        # Warnings wait for the end, so that a mistake is the only line.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SchemeWarning)
            status = _run(vars(build().parse_args(argv)))
        sys.stdout.flush()
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            _say("warning", message)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (SchemeError, OSError) as error:
        _say("error", error)
        return _MISTAKE
    except KeyboardInterrupt:
        print("dipy-sc: interrupted", file=sys.stderr, flush=True)
        if threading.active_count() > 1:  # a thread inside the compiler cannot be shut down safely
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    return status
