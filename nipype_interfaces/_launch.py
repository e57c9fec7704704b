"""Running a study's runs for the command line, with the plugin that was asked for."""

import getpass
import logging
import os
import re
import secrets
import shutil
from collections.abc import Sequence
from typing import Any

from nipype.pipeline import plugins

from dipy_sc.algorithms._budget import usable_cores
from dipy_sc.base import _checks
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.jobs._study.cut import Run
from dipy_sc.jobs._study.options import StudyOptions
from dipy_sc.jobs._study.steps import Steps
from nipype_interfaces._study import workflow_of


def _is_local(asked: StudyOptions) -> bool:
    return asked.plugin.endswith(("MultiProc", "Linear"))


def _plugin_args(asked: StudyOptions, runs: Sequence[Run]) -> dict[str, Any]:
    given = dict(asked.plugin_args or {})
    if asked.n_procs is not None:
        given["n_procs"] = asked.n_procs
    if "n_procs" in given:
        _checks.whole(given["n_procs"], opt("n_procs"))
    elif _is_local(asked):  # Nipype would take every core of a node that is shared
        allotted = os.environ.get("SLURM_CPUS_ON_NODE", "")
        wanted = sum(run.study.options.num_threads or 1 for run in runs)
        most = min(usable_cores(), int(allotted) if allotted.isdigit() else wanted, wanted)
        given["n_procs"] = max(most, 1)
    return given


def check_launch(asked: StudyOptions) -> None:
    """Refuse a plugin that cannot work here, before anything is written."""
    known = [name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin")]
    _checks.one_of(asked.plugin, opt("plugin"), known)
    _plugin_args(asked, [])
    if asked.plugin.startswith("SLURM") and shutil.which("sbatch") is None:
        raise SchemeError(f"there is no sbatch here; leave out {opt('plugin')} to use this machine")
    if not _is_local(asked) and not re.fullmatch(r"[\w/.,+=@:-]+", str(asked.work)):
        raise SchemeError(
            f"Nipype writes {asked.work} into job scripts without quotes; give {opt('work_dir')} "
            "a path of letters, digits, dots and dashes"
        )


def launch(steps: Steps, runs: Sequence[Run]) -> str | None:
    """Returns what went wrong, if other runs may have been done all the same.

    Each call has a folder of its own, which stays only if Nipype needs it or has failed.
    """
    asked, name = steps.asked, f"study_{secrets.token_hex(4)}"
    workflow = workflow_of(name, runs, None, steps if asked.only_submits else None)
    folder = asked.work / name
    workflow.base_dir, workflow.config["execution"]["crashdump_dir"] = str(asked.work), str(folder)
    workflow.config["execution"]["create_report"] = False
    if not _is_local(asked):
        del workflow.config["execution"]["poll_sleep_duration"]  # spare a cluster's scheduler
        os.environ.setdefault("LOGNAME", getpass.getuser())  # Nipype names its jobs by it
    logging.getLogger("nipype.workflow").setLevel(logging.CRITICAL)
    try:
        workflow.run(asked.plugin, _plugin_args(asked, runs))
    except SchemeError:
        raise
    except Exception as error:  # each plugin fails in its own way
        first = error.__cause__ or error
        reason = "".join(str(first).strip().splitlines()[-1:]) or type(first).__name__
        trouble = f"Nipype reports: {reason}; its logs are in {folder}"
        if asked.only_submits:
            raise SchemeError(trouble) from error
        return trouble
    if not asked.only_submits:
        shutil.rmtree(folder, ignore_errors=True)
    return None
