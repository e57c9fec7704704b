"""The steps of subsampling a BIDS study."""

import csv
import filecmp
import json
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

import dipy_sc as sc
from dipy_sc import _checks, _protocols
from dipy_sc._errors import FormatError, SchemeError
from dipy_sc._fitting import Fitting
from dipy_sc._jobs import run
from dipy_sc._jobs.source import Source
from dipy_sc._jobs.target import Made, Target
from dipy_sc._names import MAX_NOISE
from dipy_sc._options import NOT_SHAPING
from dipy_sc._tables import make_table
from dipy_sc._version import __version__
from dipy_sc.io._bids import BidsScan
from dipy_sc.io._outputs import LEFTOVERS, Outputs
from dipy_sc.io._paths import plus
from dipy_sc.report._text import verdict_lines

TABLE = "quality.tsv"
_DESCRIPTION = "dataset_description.json"
_COLUMNS = [
    "scan",
    "status",
    "n_volumes",
    "n_b0",
    "objective",
    "proven",
    "order_score",
    "separation",
    "largest_gap",
    "shell_bvals",
    "shell_counts",
    "shell_separations",
    "verdicts",
    "message",
]
_READING = ("b0_threshold", "drop_trace")  # the options that are not subsample's
_ENDINGS = (".nii.gz", ".nii", ".bval", ".bvec", ".json", "_indices.txt")


def _source(scan: BidsScan, options: dict[str, Any]) -> Source:
    reading = {name: options[name] for name in _READING}
    return Source(scan.image, scan.nearest(".bvec"), scan.nearest(".bval"), **reading)


def _subsample(source: Source, prefix: Path, options: dict[str, Any]) -> Made:
    own = {name: value for name, value in options.items() if name not in _READING}
    return run.subsample(source, Target(prefix, ["fsl"], overwrite=True), **own)[0]


def _stem(name: str) -> str:
    """The derivative's file name for a scan, less the extension."""
    entities = Path(name).name.rpartition("_dwi.nii")[0].split("_")
    return "_".join([*(e for e in entities if not e.startswith("desc-")), "desc-subsampled", "dwi"])


def choose_once(scans: Sequence[BidsScan], folder: Path, **options: Any) -> dict[str, Any]:
    """The choice for the commonest protocol, as plain values; or why there is none."""
    groups: list[tuple[GradientTable, list[BidsScan]]] = []
    failure = None
    for scan in scans:
        try:
            gtab = _source(scan, options).load().gradients.gtab()
        except SchemeError as error:
            failure = failure or error
            continue
        alike = next(
            (members for first, members in groups if not _protocols.difference(gtab, first)), None
        )
        if alike is None:
            groups.append((gtab, alike := []))
        alike.append(scan)
    if not groups:
        return {"error": f"no scan is readable: {failure}"}
    reference = max(groups, key=lambda group: len(group[1]))[1][0]
    source = _source(reference, options)
    table = replace(source, path=reference.nearest(".bvec"), bvec=None)
    try:
        made = _subsample(table, folder / "shared", options)
    except SchemeError as error:
        return {"error": f"no choice could be made on {reference.name}: {error}"}
    return {"reference": reference.to_dict(), "indices": made.to_dict()["indices"]}


def _cut_like_all(
    scan: BidsScan, prefix: Path, shared: dict[str, Any], options: dict[str, Any]
) -> Made:
    source = _source(scan, options)
    gtab = source.load().gradients.gtab()
    if "error" in shared:
        raise SchemeError(shared["error"])
    reference = BidsScan.from_dict(shared["reference"])
    if difference := _protocols.difference(
        gtab, _source(reference, options).load().gradients.gtab()
    ):
        raise SchemeError(f"its protocol does not match that of {reference.name}: {difference}")
    (made,) = run.take(source, Target(prefix, ["fsl"], overwrite=True), shared["indices"])
    assert made.table is not None
    made.quality = run.quality_with(made.table, options)
    return made


def _figures(made: Made) -> dict[str, str]:
    quality = made.quality
    assert quality is not None

    def angle(value: float | None) -> str:
        return "n/a" if value is None else f"{value:.3f}"

    return {
        "n_volumes": str(quality.n_volumes),
        "n_b0": str(quality.n_b0),
        "objective": angle(quality.objective),
        "proven": str(bool(made.proven)).lower(),
        "order_score": f"{quality.order_score:.3f}",
        "separation": angle(quality.combined.separation),
        "largest_gap": angle(quality.combined.largest_gap),
        "shell_bvals": " ".join(f"{shell.bval:.0f}" for shell in quality.shells),
        "shell_counts": " ".join(str(shell.count) for shell in quality.shells),
        "shell_separations": " ".join(angle(shell.separation) for shell in quality.shells),
        "verdicts": " | ".join(verdict_lines(quality)) or "n/a",
    }


def subsample_scan(
    scan: BidsScan, folder: Path, shared: dict[str, Any] | None = None, **options: Any
) -> tuple[dict[str, str], list[Path]]:
    """One scan's row of the quality table, and its files in `folder`. It never raises."""
    prefix = folder / _stem(scan.name)
    try:
        if scan.name.endswith(".nii") and plus(scan.image, ".gz").exists():
            raise FormatError("the same scan is also there as .nii.gz; remove one of them")
        metadata = scan.metadata() | {"Sources": [f"bids:raw:{scan.name}"]}
        if shared is None:
            made = _subsample(_source(scan, options), prefix, options)
        else:
            made = _cut_like_all(scan, prefix, shared, options)
        sidecar = plus(prefix, ".json")
        sidecar.write_text(json.dumps(metadata, indent=2) + "\n")
        return {"scan": scan.name, "status": "ok", **_figures(made)}, sorted({*made.paths, sidecar})
    except Exception as error:  # whatever one scan does, the others must go on
        message = str(error) if isinstance(error, SchemeError) else repr(error)
        return {"scan": scan.name, "status": "failed", "message": " ".join(message.split())}, []


def check_options(options: dict[str, Any]) -> None:
    """Refuse now what every scan would refuse, by trying the options on three directions."""
    scan_bound = ("n_dirs", "shells", "like", "keep", "b0s", "shell_weights", "sh_order_max")
    trial = {k: v for k, v in options.items() if k not in scan_bound + _READING}
    trial.setdefault("fraction", 1)
    sc.subsample(make_table(np.full(3, 1000.0), np.eye(3), 0), **trial)
    _checks.number(options["b0_threshold"], "b0_threshold")
    Fitting.of(
        options["objective"],
        options.get("sh_order_max"),
        options["max_noise"],
        options["method"],
        options["antipodal"],
    )


def _options_in(description: Any) -> dict[str, Any]:
    """The options that a description records; none if dipy-sc did not write it."""
    try:
        (maker,) = description["GeneratedBy"]
        return dict(json.loads(maker["Description"])) if maker["Name"] == "dipy-sc" else {}
    except (ValueError, KeyError, TypeError):
        return {}


def _description_of(out: Path) -> Any:
    try:
        return json.loads((out / _DESCRIPTION).read_text())
    except (OSError, ValueError):
        return None


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1 had no `max_noise` to record."""
    return {"max_noise": MAX_NOISE} | options


def _made_alike(out: Path, description: dict[str, Any]) -> bool:
    recorded = _options_in(_description_of(out))
    return _with_defaults(recorded) == _with_defaults(_options_in(description))


def earlier_objective(out: Path, description: dict[str, Any]) -> str | None:
    """The objective of a derivative from version 0.1, if its other options are those described.

    The default has changed since, and the scans of one study must all be chosen alike.
    """
    recorded = _options_in(_description_of(out))
    if "objective" not in recorded or "max_noise" in recorded:
        return None
    wanted = _options_in(description) | {"objective": recorded["objective"]}
    return recorded["objective"] if _with_defaults(recorded) == wanted else None


def describe(bids: Path, options: dict[str, Any]) -> dict[str, Any]:
    """The derivative's dataset_description.json, with the options that shape it."""
    shaping = {name: value for name, value in options.items() if name not in NOT_SHAPING}
    return {
        "Name": "Subsampled diffusion scans",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "DatasetLinks": {"raw": bids.as_uri()},
        "GeneratedBy": [
            {
                "Name": "dipy-sc",
                "Version": __version__,
                "Description": json.dumps(shaping, sort_keys=True),
            }
        ],
    }


def check_derivative(bids: Path, out: Path, description: dict[str, Any], overwrite: bool) -> None:
    """Refuse a folder that is the study's own, or that holds something else."""
    inside = (
        out.resolve().relative_to(bids.resolve()).parts
        if out.resolve().is_relative_to(bids.resolve())
        else None
    )
    if bids.resolve().is_relative_to(out.resolve()) or (inside and inside[0].startswith("sub-")):
        raise FormatError(
            f"{out} would mix with the raw data; write to, say, {bids / 'derivatives/dipy-sc'}"
        )
    if out.exists() and not out.is_dir():
        raise FormatError(f"{out} is not a folder")
    if overwrite or not out.exists() or not set(out.iterdir()) - set(out.glob(LEFTOVERS)):
        return
    if not _made_alike(out, description):
        raise FormatError(
            f"{out} holds results made otherwise; choose another folder, or pass overwrite=True"
        )


def publish(
    out: Path, description: dict[str, Any], rows: list[dict[str, str]], files: list[list[Path]]
) -> Path:
    """Bring the derivative up to date, scan by scan, and write the table last."""
    out.mkdir(parents=True, exist_ok=True)
    if _made_alike(out, description):  # the record of how it was begun stays
        description = description | {"GeneratedBy": _description_of(out)["GeneratedBy"]}
    else:  # also of scans that have since left the study
        for outdated in list(out.glob("sub-*/**/*_desc-subsampled_dwi*")):
            outdated.unlink()
    with Outputs(overwrite=True) as outputs:
        outputs.write_lines(out / _DESCRIPTION, [json.dumps(description, indent=2)])
    for leftover in list(out.rglob(LEFTOVERS)):  # from a run that was killed
        leftover.unlink()
    current = {
        out / Path(row["scan"]).parent / p.name
        for row, ps in zip(rows, files, strict=True)
        for p in ps
    }
    for row, paths in zip(rows, files, strict=True):
        folder = out / Path(row["scan"]).parent
        for stale in {folder / (_stem(row["scan"]) + ending) for ending in _ENDINGS} - current:
            stale.unlink(missing_ok=True)  # it would not match the table
        with Outputs(overwrite=True) as outputs:
            for path in paths:
                folder.mkdir(parents=True, exist_ok=True)
                copy = folder / path.name
                if not copy.exists() or not filecmp.cmp(path, copy, shallow=False):
                    shutil.copyfile(path, outputs.stage(copy))
    with Outputs(overwrite=True) as outputs:
        outputs.write_lines(out / ".bidsignore", ["*_indices.txt", TABLE])
        with outputs.stage(out / TABLE).open(
            "w", newline="", encoding="utf-8", errors="replace"
        ) as file:
            writer = csv.DictWriter(
                file, _COLUMNS, restval="n/a", delimiter="\t", lineterminator="\n"
            )
            writer.writeheader()
            writer.writerows(rows)
    return out / TABLE
