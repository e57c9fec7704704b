"""The command `study`."""

import os
from collections.abc import Callable
from typing import Any

from dipy_sc.jobs._study.local import available_cores, run_locally
from dipy_sc.jobs._study.names import PAGE, TABLE
from dipy_sc.jobs._study.options import SCAN_OPTIONS, StudyOptions
from dipy_sc.jobs._study.requests import Requests
from dipy_sc.jobs._study.shared_indices import shared_of
from dipy_sc.jobs._study.steps import Steps

Notify = Callable[[str, str], None]  # takes a kind of message and its template

_SOME_FAILED = 1
_MOST_NAMED = 10  # scans that differ from the rest


def _subsample_groups(steps: Steps, arguments: dict[str, Any], notify: Notify) -> int | None:
    """Process the groups that are out of date, and count them; return None if nothing changed.

    Nipype loads slowly, so it is imported on demand.
    """
    os.environ.setdefault("NIPYPE_NO_ET", "1")  # it would ask a server for its latest version
    request = steps.request
    values = {name: arguments[name] for name in SCAN_OPTIONS if name in arguments}
    study, requests = steps.study(values)
    needs_nipype = request.plugin not in ("MultiProc", "Linear") or request.plugin_args
    if needs_nipype:
        from nipype_interfaces._launch import check_launch, launch

        check_launch(request)
    changed = steps.begin(study, requests)
    shared = shared_of(steps.out, study.result_options, study.request)
    groups = [group for group in steps.groups(study) if not group.is_done(shared)]
    if groups and not needs_nipype:
        n_cores = request.n_procs or available_cores()
        run_locally(groups, 1 if request.plugin == "Linear" else n_cores)
    elif groups and (failure := launch(steps, groups)):
        notify("warning", failure)
    return len(groups) if groups or changed else None


def run_study(arguments: dict[str, Any], notify: Notify) -> int:
    """Run the command `study`, and return its exit status."""
    steps = Steps.of(StudyOptions.of(arguments))
    request = steps.request
    n_groups: int | None = 0
    if request.analysis_level == "group":
        steps.prepare_report()
    elif (n_groups := _subsample_groups(steps, arguments, notify)) and request.only_submits:
        print(f"Submitted {n_groups} jobs to {request.plugin}.")
        return 0
    rows = steps.end()
    for row in rows:
        if "message" in row and (row["status"] != "ok" or request.analysis_level != "group"):
            kind = "warning" if row["status"] == "ok" else row["status"]
            notify(kind, f"{row['scan']}: {row['message']}")
    done = sum(row["status"] == "ok" for row in rows)
    print(f"{done} of {len(rows)} scans done.")
    if n_groups is None:
        print("There was nothing to do, since everything was already up to date.")
    for line in Requests.read(steps.out).lines():
        print(line)
    if differing := [row for row in rows if "differences" in row]:
        print(f"{len(differing)} of them {'differ' if differing[1:] else 'differs'} from the rest.")
    for row in differing if "verbose" in arguments else differing[:_MOST_NAMED]:
        print(f"  {row['scan']}: {row['differences']}")
    if request.analysis_level != "participant":
        opening = "The reports are" if n_groups is None else "Wrote"
        print(f"{opening} {request.out_dir / TABLE} and {PAGE}.")
    return 0 if done == len(rows) else _SOME_FAILED
