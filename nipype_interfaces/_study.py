"""The workflow for a whole BIDS study, and running it for the command line."""

import csv
import logging
import re
import shutil
import warnings
from hashlib import sha256
from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow
from nipype.interfaces.base import traits
from nipype.pipeline import plugins

from dipy_sc import SchemeError, SchemeWarning, _checks
from dipy_sc._jobs import study
from dipy_sc.io._bids import find_scans
from dipy_sc.io._text import PathLike
from nipype_interfaces._base import as_fields
from nipype_interfaces._study_nodes import ChooseOnce, OptionInputs, Publish, SubsampleScan

_POLL_SECONDS = 0.1  # Nipype's 2 s is longer than a scan takes


def _node_name(scan: str) -> str:
    """Nipype allows few characters; the hash keeps apart names that differ only in the others."""
    readable = re.sub(r"[^A-Za-z0-9]", "_", Path(scan).name.partition(".")[0])[:80]
    return f"{readable}_{sha256(scan.encode(errors='replace')).hexdigest()[:6]}"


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
        The options of `dipy_sc.subsample`, and `b0_threshold` and `drop_trace`. Without
        `objective`, a derivative from version 0.1 is continued with the one that it recorded.

    Returns
    -------
    Workflow
        Set its ``base_dir``, and run it with any plugin.
    """
    bids, out = Path(bids_dir).absolute(), Path(out_dir).absolute()
    scans, fields = find_scans(bids), as_fields(n_dirs, options)
    if sum(key in fields for key in ("n_dirs", "fraction", "like")) != 1:
        raise SchemeError("give exactly one of n_dirs, fraction and like")
    try:
        shaping = OptionInputs(**fields).get_traitsfree()
    except traits.TraitError as error:
        raise SchemeError(str(error)) from None
    study.check_options(shaping)
    shaping["same_indices"] = same_indices
    earlier = study.earlier_objective(out, study.describe(bids, shaping))
    if earlier is not None and "objective" not in fields:
        fields["objective"] = shaping["objective"] = earlier
        message = f"{out} is continued with objective={earlier!r}, with which it was made"
        warnings.warn(message, SchemeWarning, stacklevel=2)
    description = study.describe(bids, shaping)
    study.check_derivative(bids, out, description, overwrite)

    workflow = Workflow(name)
    publish = Node(
        Publish(out_dir=str(out), description=description), "publish", run_without_submitting=True
    )
    merges = {}
    for output, field in (("result", "rows"), ("files", "files")):
        merges[output] = Node(
            Merge(len(scans), no_flatten=True), field, run_without_submitting=True
        )
        workflow.connect(merges[output], "out", publish, field)
    choose = (
        Node(ChooseOnce(scans=[s.to_dict() for s in scans], **fields), "choose")
        if same_indices
        else None
    )
    for k, scan in enumerate(scans, 1):
        node = Node(SubsampleScan(scans=[scan.to_dict()], **fields), _node_name(scan.name))
        for output, merge in merges.items():
            workflow.connect(node, output, merge, f"in{k}")
        if choose is not None:
            workflow.connect(choose, "result", node, "shared")
    workflow.config["execution"].update(
        poll_sleep_duration=_POLL_SECONDS, remove_unnecessary_outputs=False
    )
    return workflow


def run_study(
    bids_dir: Path,
    out_dir: Path,
    plugin_args: dict[str, Any],
    work_dir: Path | None = None,
    plugin: str = "MultiProc",
    **options: Any,
) -> tuple[Path, list[dict[str, str]]]:
    """Build and run the workflow; return the quality table's path and rows."""
    known = [name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin")]
    _checks.one_of(plugin, "plugin", known)
    _checks.whole(plugin_args.get("n_procs", 1), "n_procs")
    workflow = init_study_wf(bids_dir, out_dir, **options)
    out = out_dir.resolve()
    work = (work_dir or out.with_name(f"{out.name}-work")).absolute()
    workflow.base_dir = workflow.config["execution"]["crashdump_dir"] = str(work)
    if not plugin.endswith(("MultiProc", "Linear")):
        del workflow.config["execution"]["poll_sleep_duration"]  # spare a cluster's scheduler
    logging.getLogger("nipype.workflow").setLevel(logging.ERROR)
    try:
        workflow.run(plugin, plugin_args)
    except Exception as error:  # each plugin fails in its own way
        reason = f"{type(error).__name__}: {''.join(str(error).strip().splitlines()[-1:])}"
        raise SchemeError(f"Nipype stopped: {reason}; any crash files are in {work}") from error
    table = out_dir / study.TABLE
    if plugin.endswith("Graph"):
        return table, []  # submitted, not yet run
    with table.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    for (
        row
    ) in rows:  # the cause may pass, as a full disk does, so a failure is not left in the cache
        if row["status"] != "ok":
            shutil.rmtree(work / workflow.name / _node_name(row["scan"]), ignore_errors=True)
    return table, rows
