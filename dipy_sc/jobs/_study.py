"""Subsampling the scans of a BIDS study, one at a time."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._messages import FormatError, SchemeError, recorded_warnings, template_of
from dipy_sc.base._options import REQUIRED, Options, option
from dipy_sc.io._attached import earlier_indices
from dipy_sc.io._bids import BidsScan
from dipy_sc.io._entries import Expected
from dipy_sc.io._outputs import Outputs
from dipy_sc.io._paths import plus
from dipy_sc.io._reading import Reading
from dipy_sc.io._sidecar import sidecar_of
from dipy_sc.io._source import Source
from dipy_sc.jobs._derivative import stem_for
from dipy_sc.jobs._made import Made
from dipy_sc.jobs._select import TakeOptions, subsample, take
from dipy_sc.jobs._target import Target
from dipy_sc.measure._assess import measure
from dipy_sc.measure._precision import Modelling
from dipy_sc.measure._quality import table_row
from dipy_sc.schemes._subsample import SubsetOptions
from dipy_sc.table import _protocols
from dipy_sc.table._table import Table

# What a study passes on to each scan.
_READING = ("b0_threshold", "drop_trace", "lengths", "b_unit", "b_max")
SCAN_OPTIONS = SubsetOptions.described()
SCAN_OPTIONS |= {name: Reading.described()[name] for name in _READING}


def _json_object(text: str, name: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise SchemeError(f"{name} must be a JSON object, such as '{{\"max_jobs\": 20}}'") from None


@dataclass(frozen=True, kw_only=True)
class StudyOptions(Options):
    """Where a study is, and how Nipype is to run it."""

    bids_dir: Path = option(REQUIRED, "file", "the BIDS folder", flags=("BIDS_DIR",))
    out_dir: Path = option(REQUIRED, "file", "the derivative to write", flags=("OUT_DIR",))
    same_indices: bool = option(False, "bool", "choose once, for all scans whose protocols match")
    work_dir: Path | None = option(
        None, "file", "the folder of Nipype's cache (default: OUT_DIR-work)"
    )
    plugin: str = option("MultiProc", "str", "a Nipype plugin, such as SLURM")
    plugin_args: Any = option(None, "str", "the plugin's arguments, as a JSON object", _json_object)
    n_procs: int | None = option(
        None, "int", "processes for MultiProc (default: all cores)", _checks.whole
    )
    overwrite: bool = option(
        False, "bool", "replace a derivative made otherwise", flags=("--force",)
    )


def _source(scan: BidsScan, reading: Reading) -> Source:
    files = {"path": scan.image, "bvec": scan.nearest(".bvec"), "bval": scan.nearest(".bval")}
    return Source.of(vars(reading) | files)


def _target(prefix: Path) -> Target:
    return Target(prefix=prefix, formats=["fsl"], overwrite=True)


def choose_once(
    scans: Sequence[BidsScan], folder: Path, reading: Reading, options: SubsetOptions
) -> dict[str, Any]:
    """The choice for the commonest protocol, as plain values; or why there is none."""
    groups: list[tuple[Table, list[BidsScan]]] = []
    failure = None
    for scan in scans:
        try:
            table = _source(scan, reading).load(exclude=options.exclude).gradients
        except SchemeError as error:
            failure = failure or error
            continue
        for first, members in groups:
            if not _protocols.difference(table, first):
                members.append(scan)
                break
        else:
            groups.append((table, [scan]))
    if not groups:
        return {"error": f"no scan is readable: {template_of(failure)}"}
    reference = max((members for _, members in groups), key=len)[0]
    table_only = replace(_source(reference, reading), path=reference.nearest(".bvec"), bvec=None)
    try:
        (made,) = subsample(table_only, options, _target(folder / "shared"), Modelling())
    except SchemeError as error:
        return {"error": f"no choice could be made on {reference.name}: {error.template}"}
    return {"reference": reference.to_dict(), "indices": made.indices}


def _cut_like_all(source: Source, target: Target, shared: dict[str, Any]) -> Made:
    table = source.scan(*source.open()).gradients
    if "error" in shared:
        raise SchemeError(shared["error"])
    reference = BidsScan.from_dict(shared["reference"])
    model = _source(reference, source)
    if difference := _protocols.difference(table, model.scan(*model.open()).gradients):
        raise SchemeError(f"its protocol does not match that of {reference.name}: {difference}")
    return take(source, TakeOptions(indices=shared["indices"]), target)[0]


def _cut_scan(
    scan: BidsScan,
    prefix: Path,
    reading: Reading,
    options: SubsetOptions,
    shared: dict[str, Any] | None,
) -> tuple[dict[str, str], list[Path]]:
    if scan.name.endswith(".nii") and plus(scan.image, ".gz").exists():
        raise FormatError("the same scan is also there as .nii.gz; remove one of them")
    source = _source(scan, reading)
    metadata = scan.metadata() | {"Sources": [f"bids:raw:{scan.name}"]}
    whole = source.load(exclude=options.exclude)
    expected = Expected(whole.n_volumes, whole.table, earlier_indices(scan.image, whole.n_volumes))
    nearest = (scan.inherited(".json") or [scan.image])[-1]
    sidecar = sidecar_of(nearest, json.dumps(metadata, indent=2) + "\n", "utf-8", expected)
    if shared is None:
        made = subsample(source, options, _target(prefix), Modelling())[0]
    else:
        made = _cut_like_all(source, _target(prefix), shared)
        made.quality = measure(made.scan.gradients, options)
    with Outputs(overwrite=True) as outputs:  # it replaces the copy of the scan's own sidecar
        sidecar.write({plus(prefix, ".json"): np.array(made.indices)}, outputs)
    assert made.quality is not None
    row = table_row(made.quality) | {"proven": str(bool(made.proven)).lower()}
    return row, sorted({*made.paths, *outputs.paths})


def subsample_scan(
    scan: BidsScan,
    folder: Path,
    reading: Reading,
    options: SubsetOptions,
    shared: dict[str, Any] | None,
) -> tuple[dict[str, str], list[Path]]:
    """One scan's row of the quality table, and its files in `folder`. It never raises.

    The row's message is the failure, or else any warnings. It keeps its references to options, for
    whoever shows it.
    """
    row, files = {"scan": scan.name, "status": "ok"}, list[Path]()
    try:
        with recorded_warnings() as messages:
            figures, files = _cut_scan(scan, folder / stem_for(scan.name), reading, options, shared)
        row |= figures
    except Exception as error:  # whatever one scan does, the others must go on
        row["status"] = "failed"
        messages = [error.template if isinstance(error, SchemeError) else repr(error)]
    if messages:
        row["message"] = " ".join(" | ".join(messages).split())
    return row, files
