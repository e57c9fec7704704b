"""The workflow for a whole BIDS study, and running it for the command line."""

import logging
import re
import shutil
from hashlib import sha256
from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow
from nipype.interfaces.base import traits
from nipype.pipeline import plugins

from dipy_sc.algorithms._methods import check_solver
from dipy_sc.base import _checks
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.io._bids import find_scans
from dipy_sc.io._text import PathLike
from dipy_sc.jobs import _derivative
from dipy_sc.jobs._study import SCAN_OPTIONS, StudyOptions
from nipype_interfaces._base import as_fields
from nipype_interfaces._plugin import WatchedWorkflow
from nipype_interfaces._study_nodes import (
    ChooseOnce,
    OptionInputs,
    Publish,
    SubsampleScan,
    options_of,
)

_POLL_SECONDS = 0.1  # Nipype's 2 s is longer than a scan takes


def _node_name(scan: str) -> str:
    """Nipype allows few characters; the hash keeps apart names that differ only in the others."""
    readable = re.sub(r"[^A-Za-z0-9]", "_", Path(scan).name.partition(".")[0])[:80]
    return f"{readable}_{sha256(scan.encode(errors='replace')).hexdigest()[:6]}"


def _shaping(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that shape the results, with defaults. Refuses what every scan would refuse."""
    try:
        inputs = OptionInputs(**fields).get_traitsfree()
    except traits.TraitError as error:
        raise SchemeError(str(error)) from None
    check_solver(options_of(inputs)[1].solver)
    idle = {name for name, option in SCAN_OPTIONS.items() if not option.shapes}
    return {name: value for name, value in inputs.items() if name not in idle}


def init_study_wf(
    bids_dir: PathLike,
    out_dir: PathLike,
    n_dirs: Any = None,
    *,
    same_indices: bool = False,
    overwrite: bool = False,
    name: str = "study_wf",
    **options: Any,
) -> Workflow:
    """Subsample every diffusion scan of a BIDS folder into a BIDS derivative.

    The derivative's ``quality.tsv`` has a row for each scan. A scan that fails gets its message
    there, and the others go on.

    Parameters
    ----------
    bids_dir, out_dir : path
    n_dirs : int, list of int, or {b: count}, optional
        As in `dipy_sc.subsample`.
    same_indices : bool
        Choose once, on the protocol that most scans have, and cut every scan that matches it alike.
    overwrite : bool
        Write into a folder that holds anything but a derivative made with the same options.
    name : str
    **options
        The options of `dipy_sc.subsample`, and `b0_threshold`, `drop_trace`, `lengths`, `b_unit`
        and `b_max`. Without `objective`, a derivative from version 0.1 is continued with the one
        that it recorded.

    Returns
    -------
    Workflow
        Set its ``base_dir``, and run it with any plugin.
    """
    bids, out = Path(bids_dir).absolute(), Path(out_dir).absolute()
    scans, fields = find_scans(bids), as_fields(n_dirs, options)
    shaping = _shaping(fields) | {"same_indices": same_indices}
    earlier = _derivative.earlier_objective(out, _derivative.describe(bids, shaping))
    if earlier is not None and "objective" not in fields:
        fields["objective"] = shaping["objective"] = earlier
        warn(f"{out} is continued with {opt('objective', earlier)}, with which it was made")
    description = _derivative.describe(bids, shaping)
    _derivative.check_derivative(bids, out, description, overwrite)

    workflow = WatchedWorkflow(name)
    publish = Node(
        Publish(out_dir=str(out), description=description), "publish", run_without_submitting=True
    )
    merges = {}
    for output, field in (("result", "rows"), ("files", "files")):
        merges[output] = Node(
            Merge(len(scans), no_flatten=True), field, run_without_submitting=True
        )
        workflow.connect(merges[output], "out", publish, field)
    choose = Node(ChooseOnce(scans=[scan.to_dict() for scan in scans], **fields), "choose")
    for k, scan in enumerate(scans, 1):
        node = Node(SubsampleScan(scans=[scan.to_dict()], **fields), _node_name(scan.name))
        for output, merge in merges.items():
            workflow.connect(node, output, merge, f"in{k}")
        if same_indices:
            workflow.connect(choose, "result", node, "shared")
    workflow.config["execution"].update(
        poll_sleep_duration=_POLL_SECONDS, remove_unnecessary_outputs=False
    )
    return workflow


def run_study(study: StudyOptions, scan_options: dict[str, Any]) -> list[dict[str, str]]:
    """Build and run the workflow; return the rows of the quality table."""
    known = [name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin")]
    plugin, plugin_args = (
        _checks.one_of(study.plugin, opt("plugin"), known),
        dict(study.plugin_args or {}),
    )
    if study.n_procs is not None:
        plugin_args["n_procs"] = study.n_procs
    _checks.whole(plugin_args.get("n_procs", 1), opt("n_procs"))
    workflow = init_study_wf(
        study.bids_dir,
        study.out_dir,
        same_indices=study.same_indices,
        overwrite=study.overwrite,
        **scan_options,
    )
    out = study.out_dir.resolve()
    work = (study.work_dir or out.with_name(f"{out.name}-work")).absolute()
    workflow.base_dir = workflow.config["execution"]["crashdump_dir"] = str(work)
    if not plugin.endswith(("MultiProc", "Linear")):
        del workflow.config["execution"]["poll_sleep_duration"]  # spare a cluster's scheduler
    logging.getLogger("nipype.workflow").setLevel(logging.ERROR)
    try:
        graph = workflow.run(plugin, plugin_args)
    except SchemeError:
        raise
    except Exception as error:  # each plugin fails in its own way
        reason = f"{type(error).__name__}: {''.join(str(error).strip().splitlines()[-1:])}"
        raise SchemeError(f"Nipype stopped: {reason}; any crash files are in {work}") from error
    if plugin.endswith("Graph"):
        return []  # submitted, not yet run
    (publish,) = (node for node in graph.nodes if node.name == "publish")
    rows = list(publish.result.outputs.rows)
    # The cause of a failure may pass, as a full disk does, so none is left in the cache.
    for row in rows:
        if row["status"] != "ok":
            shutil.rmtree(work / workflow.name / _node_name(row["scan"]), ignore_errors=True)
    return rows
