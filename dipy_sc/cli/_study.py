"""The command `study`."""

import os
from collections.abc import Callable
from typing import Any

from dipy_sc.jobs._study.cut import Run
from dipy_sc.jobs._study.names import PAGE, TABLE
from dipy_sc.jobs._study.options import SCAN_OPTIONS, StudyOptions
from dipy_sc.jobs._study.shared import shared_mark
from dipy_sc.jobs._study.steps import Steps

Say = Callable[[str, str], None]  # takes a kind of message and its template

_SOME_FAILED = 1


def _cut(steps: Steps, arguments: dict[str, Any], say: Say) -> list[Run]:
    """Do the runs that are not up to date. Nipype is slow to load, so only if there are any."""
    os.environ.setdefault("NIPYPE_NO_ET", "1")  # it would ask a server for its latest version
    asked = steps.asked
    study = steps.study({name: arguments[name] for name in SCAN_OPTIONS if name in arguments})
    if asked.plugin not in ("MultiProc", "Linear") or asked.plugin_args:
        from nipype_interfaces._launch import check_launch

        check_launch(asked)
    steps.begin(study)
    asked.work.mkdir(parents=True, exist_ok=True)
    shared = shared_mark(steps.out, study.shaping)
    runs = [run for run in steps.runs(study) if not run.is_done(shared)]
    if runs:
        from nipype_interfaces._launch import launch

        if trouble := launch(steps, runs):
            say("warning", trouble)
    return runs


def run_study(arguments: dict[str, Any], say: Say) -> int:
    """Returns the exit status."""
    steps = Steps.of(StudyOptions.of(arguments))
    asked = steps.asked
    if asked.analysis_level == "group":
        steps.adopt()
    elif (runs := _cut(steps, arguments, say)) and asked.only_submits:
        print(f"Submitted {len(runs)} runs to {asked.plugin}.")
        return 0
    rows = steps.end()
    for row in rows:
        if "message" in row and (row["status"] != "ok" or asked.analysis_level != "group"):
            kind = "warning" if row["status"] == "ok" else row["status"]
            say(kind, f"{row['scan']}: {row['message']}")
    done = sum(row["status"] == "ok" for row in rows)
    print(f"{done} of {len(rows)} scans done.")
    if differing := sum("differences" in row for row in rows):
        print(f"{differing} of them {'differ' if differing > 1 else 'differs'} from the rest.")
    if asked.analysis_level != "participant":
        print(f"Wrote {asked.out_dir / TABLE}\nWrote {asked.out_dir / PAGE}")
    return 0 if done == len(rows) else _SOME_FAILED
