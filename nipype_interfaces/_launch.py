"""Running a study from the command line with the requested Nipype plugin."""

import getpass
import logging
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from typing import Any

from dipy_sc.base import _checks
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.jobs._study.local import available_cores
from dipy_sc.jobs._study.options import StudyOptions
from dipy_sc.jobs._study.steps import Steps
from dipy_sc.jobs._study.subsample_group import ScanGroup
from nipype_interfaces._plugin import LOCAL_PLUGINS, available_plugins
from nipype_interfaces._study import workflow_of


def _is_local(request: StudyOptions) -> bool:
    return request.plugin in LOCAL_PLUGINS


def _plugin_args(request: StudyOptions) -> dict[str, Any]:
    given = dict(request.plugin_args or {})
    if request.n_procs is not None:
        given["n_procs"] = request.n_procs
    if "n_procs" in given:
        _checks.whole(given["n_procs"], opt("n_procs"))
    elif _is_local(request):  # Nipype would use every core of a shared machine
        given["n_procs"] = available_cores()
    return given


def check_launch(request: StudyOptions) -> None:
    """Raise if the plugin cannot work on this machine. Call this before anything is written."""
    _checks.one_of(request.plugin, opt("plugin"), available_plugins() or LOCAL_PLUGINS)
    _plugin_args(request)
    if request.plugin.startswith("SLURM") and shutil.which("sbatch") is None:
        raise SchemeError(f"there is no sbatch here; leave out {opt('plugin')} to use this machine")
    if not _is_local(request) and not re.fullmatch(r"[\w/.,+=@:-]+", str(request.work)):
        raise SchemeError(
            f"Nipype writes {request.work} into job scripts without quotes; give {opt('work_dir')} "
            "a path of letters, digits, dots and dashes"
        )


def launch(steps: Steps, groups: Sequence[ScanGroup]) -> str | None:
    """Run the workflow, and return a message if it failed after some groups may have finished.

    Each call has its own working folder, which is kept only for submitted jobs or after a failure.
    """
    request, name = steps.request, f"study_{secrets.token_hex(4)}"
    logging.getLogger("nipype.workflow").setLevel(logging.CRITICAL)
    workflow = workflow_of(name, groups, None, steps if request.only_submits else None)
    request.work.mkdir(parents=True, exist_ok=True)
    folder = request.work / name
    workflow.base_dir, workflow.config["execution"]["crashdump_dir"] = (
        str(request.work),
        str(folder),
    )
    workflow.config["execution"]["create_report"] = False
    if not _is_local(request):
        del workflow.config["execution"]["poll_sleep_duration"]  # poll a scheduler less often
        os.environ.setdefault("LOGNAME", getpass.getuser())  # Nipype names its jobs by it
    try:
        workflow.run(request.plugin, _plugin_args(request))
    except SchemeError:
        raise
    except Exception as error:  # each plugin fails in its own way
        first = error.__cause__ or error
        reason = "".join(str(first).strip().splitlines()[-1:]) or type(first).__name__
        failure = f"Nipype reports: {reason}; its logs are in {folder}"
        if request.only_submits:
            raise SchemeError(failure) from error
        return failure
    if not request.only_submits:
        shutil.rmtree(folder, ignore_errors=True)
    return None
