"""A study's BIDS derivative: its description, its names, and bringing it up to date."""

import csv
import filecmp
import json
import shutil
from pathlib import Path
from typing import Any

from dipy_sc._version import __version__
from dipy_sc.base._messages import FormatError, opt, spelled
from dipy_sc.base._options import MAX_NOISE
from dipy_sc.io._outputs import LEFTOVERS, Outputs
from dipy_sc.io._processes import LOCK

TABLE = "quality.tsv"
_DESCRIPTION = "dataset_description.json"
_COLUMNS = [
    "scan", "status", "n_volumes", "n_b0", "objective", "proven", "order_score", "separation",
    "largest_gap", "shell_bvals", "shell_counts", "shell_separations", "verdicts", "message",
    "shell_noises",
]  # fmt: skip
_ENDINGS = (".nii.gz", ".nii", ".bval", ".bvec", ".json", "_indices.txt")


def stem_for(name: str) -> str:
    """The derivative's file name for a scan, less the extension."""
    entities = Path(name).name.rpartition("_dwi.nii")[0].split("_")
    return "_".join([*(e for e in entities if not e.startswith("desc-")), "desc-subsampled", "dwi"])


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
    """Version 0.1 had none of these to record."""
    return {"max_noise": MAX_NOISE, "lengths": "auto", "b_unit": "auto"} | options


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


def describe(bids: Path, shaping: dict[str, Any]) -> dict[str, Any]:
    """The derivative's dataset_description.json, with the options that shape it."""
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
    raw, results = bids.resolve(), out.resolve()
    inside = results.relative_to(raw).parts if results.is_relative_to(raw) else ()
    if raw.is_relative_to(results) or (inside and inside[0].startswith("sub-")):
        raise FormatError(
            f"{out} would mix with the raw data; write to, say, {bids / 'derivatives/dipy-sc'}"
        )
    if out.exists() and not out.is_dir():
        raise FormatError(f"{out} is not a folder")
    if overwrite or not out.exists() or set(out.iterdir()) <= {*out.glob(LEFTOVERS), out / LOCK}:
        return
    if not _made_alike(out, description):
        raise FormatError(
            f"{out} holds results made otherwise; choose another folder, or pass "
            f"{opt('overwrite', True)}"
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
        for stale in {folder / (stem_for(row["scan"]) + ending) for ending in _ENDINGS} - current:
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
            for row in rows:
                writer.writerow(row | {"message": spelled(row.get("message", "n/a"))})
    return out / TABLE
