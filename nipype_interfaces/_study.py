"""The workflow for a whole BIDS study."""

import os
import re
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow
from nipype.interfaces.base import traits

from dipy_sc.base._checks import COMMON
from dipy_sc.base._messages import SchemeError
from dipy_sc.io._files.text import PathLike
from dipy_sc.jobs._study.options import SCAN_OPTIONS, StudyOptions
from dipy_sc.jobs._study.steps import Steps
from dipy_sc.jobs._study.subsample_group import ScanGroup
from nipype_interfaces._base import as_fields, values_of
from nipype_interfaces._plugin import WatchedWorkflow
from nipype_interfaces._specs import InputSpec, traits_of, with_fields
from nipype_interfaces._study_nodes import Begin, Publish, SubsampleGroup

_POLL_SECONDS = 0.05  # Nipype's 2 s is longer than a scan takes


@with_fields(traits_of(SCAN_OPTIONS))
class _OptionInputs(InputSpec):
    pass


def _node(group: ScanGroup) -> Node:
    """Return the node of a group. A hash keeps its name unique after characters are replaced."""
    scan = group.scans[0].name
    readable = re.sub(r"[^A-Za-z0-9]", "_", Path(scan).name.partition(".")[0])[:80]
    name = f"{readable}_{sha256(scan.encode(errors='replace')).hexdigest()[:6]}"
    return Node(SubsampleGroup(work=group), name, n_procs=group.study.options.num_threads)


def workflow_of(
    name: str, groups: Sequence[ScanGroup], first: Node | None, last: Steps | None
) -> Workflow:
    """Build a workflow with a node for each group, after node `first` and before steps `last`."""
    workflow, nodes = WatchedWorkflow(name), list(map(_node, groups))
    workflow.add_nodes(nodes)
    if first is not None:
        workflow.add_nodes([first])
        workflow.connect([(first, node, [("done", "after")]) for node in nodes])
    if last is not None:
        publish = Node(Publish(work=last), "publish", run_without_submitting=True)
        waited = nodes or ([] if first is None else [first])
        merge = Node(Merge(len(waited)), "all_runs", run_without_submitting=True)
        workflow.connect([(node, merge, [("done", f"in{k}")]) for k, node in enumerate(waited, 1)])
        workflow.connect(merge, "out", publish, "after")
    workflow.config["execution"].update(
        poll_sleep_duration=_POLL_SECONDS, remove_unnecessary_outputs=False
    )
    return workflow


def init_study_wf(
    bids_dir: PathLike,
    out_dir: PathLike,
    n_dirs: Any = None,
    *,
    participant_label: str | Sequence[str] | None = None,
    session_label: str | Sequence[str] | None = None,
    same_indices: bool = False,
    per_protocol: bool = False,
    exclude_from: PathLike | None = None,
    outlier_threshold: float = StudyOptions.outlier_threshold,
    check: bool = False,
    as_raw: bool = False,
    link: bool = False,
    overwrite: bool = False,
    name: str = "study_wf",
    **options: Any,
) -> Workflow:
    """Build a workflow that subsamples every diffusion scan of a BIDS dataset.

    The output's ``quality.tsv`` has a row for each scan, and ``quality.html`` shows which scans
    differ from the rest. If a scan fails, its error goes into that table and the others continue.

    Parameters
    ----------
    bids_dir : path
        The BIDS dataset.
    out_dir : path
        The folder for the derivative.
    n_dirs : int, list of int, {b: count} or "common", optional
        The number of directions to keep in each shell. "common" keeps the shells that all scans
        have, with the largest counts that all can supply.
    participant_label : str or list of str, optional
        The participants to process, with or without "sub-". The default is all of them.
    session_label : str or list of str, optional
        The sessions to process, with or without "ses-". The default is all of them.
    same_indices : bool
        Whether to keep the same volumes in every scan of an acquisition. They are chosen on the
        protocol that most of its scans have, and a scan with another protocol fails.
    per_protocol : bool
        With `same_indices`, whether to choose the volumes once for each protocol instead.
    exclude_from : path, optional
        A table of each scan's bad volumes, with the columns participant_id or filename, and
        exclude. A cell has numbers and ranges, or names an index file or eddy's outlier map.
    outlier_threshold : float
        A volume of an outlier map is excluded if over this fraction of its slices are outliers.
    check : bool
        Whether to check each table against its image, and put the verdicts in the reports.
    as_raw : bool
        Whether to write a dataset that preprocessing takes in place of the original. The scans keep
        their names, and anat, fmap and all other files come along.
    link : bool
        With `as_raw`, whether the other images are hard links instead of copies. Saving over such
        an image changes the original too.
    overwrite : bool
        Whether to write into a folder that holds other files, or results made with other options.
    name : str
        The name of the workflow.
    **options
        The options of `dipy_sc.subsample`, and `b0_threshold`, `drop_trace`, `lengths`, `b_unit`
        and `b_max`. Without `objective`, a derivative from version 0.1 is continued with the
        objective that it recorded.

    Returns
    -------
    Workflow
        Set its ``base_dir``, and run it with any plugin. A scan that fails raises no error, so
        check the statuses in ``quality.tsv``, or in the ``rows`` of the last node, ``publish``.
    """
    request = StudyOptions(
        bids_dir=Path(bids_dir),
        out_dir=Path(out_dir),
        participant_label=() if participant_label is None else participant_label,
        session_label=() if session_label is None else session_label,
        same_indices=bool(same_indices),
        per_protocol=bool(per_protocol),
        exclude_from=None if exclude_from is None else Path(exclude_from),
        outlier_threshold=outlier_threshold,
        check=bool(check),
        as_raw=bool(as_raw),
        link=bool(link),
        overwrite=overwrite,
    )
    is_common = isinstance(n_dirs, str) and n_dirs == COMMON
    if isinstance(options.get("exclude"), str | os.PathLike):
        options["in_exclude"] = os.path.abspath(options.pop("exclude"))
    steps, fields = Steps.of(request), as_fields(None if is_common else n_dirs, options)
    try:
        values = values_of(_OptionInputs(**fields).get_traitsfree(), SCAN_OPTIONS)
    except traits.TraitError as error:
        raise SchemeError(str(error)) from None
    for unset in {"objective", "b0s"} - fields.keys():  # their defaults depend on the study
        values.pop(unset, None)
    study, requests = steps.study(values | ({"n_dirs": COMMON} if is_common else {}))
    first = Node(Begin(work=(steps, study, requests)), "begin")
    return workflow_of(name, steps.groups(study), first, steps)
