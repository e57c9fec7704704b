"""The derivative dataset: its description, and preparing it to receive scans."""

import csv
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dipy_sc._version import __version__
from dipy_sc.base import _checks
from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.base._options import MAX_NOISE
from dipy_sc.io._files.outputs import TEMPORARY_PATTERN
from dipy_sc.io._files.processes import LOCK, locked_folder
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.jobs._study import links, names, other_files
from dipy_sc.jobs._study.options import Study
from dipy_sc.jobs._study.records import Record, read_json, write_if_changed

# A description may lack these options, which then had these values.
_UNRECORDED = {"max_noise": MAX_NOISE, "lengths": "auto", "b_unit": "auto"}
# A folder with only these entries, such as a scheduler's logs or the files of `datalad create`,
# counts as empty.
_ALLOWED_IN_EMPTY = (
    "logs",
    "code",
    ".git*",
    ".datalad",
    ".DS_Store",
    "._*",
    TEMPORARY_PATTERN,
    LOCK + "*",
)
# The BIDS validator has no rule for a gradient table with a desc entity.
_IGNORED = ["*_indices.txt", names.TABLE, names.PAGE, "*ubsampled_dwi.bval", "*ubsampled_dwi.bvec"]
_IGNORED += ["*.bshape", "*.echotime"]
_README = """\
Diffusion scans with fewer volumes than were acquired, chosen by dipy-sc.

The file *_indices.txt beside each scan lists the volumes that were kept, counted from 0.
dataset_description.json has the options. quality.tsv and quality.html report on every scan.
"""
_ORIGINAL = names.LOGS / "original_description.json"  # as it was when last copied
_ABANDONED_SECONDS = 3600  # a newer temporary file may belong to a running job


def _description_options(out: Path) -> dict[str, Any]:
    """Return the options in the dataset description, which are empty unless dipy-sc wrote it."""
    try:
        generators = read_json(out / names.DESCRIPTION)["GeneratedBy"]
        (ours,) = (generator for generator in generators if generator["Name"] == "dipy-sc")
        return dict(json.loads(ours["Description"]))
    except (ValueError, KeyError, TypeError):
        return {}


def recorded_options(out: Path) -> dict[str, Any] | None:
    """Return the options with which dipy-sc made a derivative, or None if it did not."""
    written = _description_options(out)
    return _UNRECORDED | written if written else None


def is_raw(out: Path) -> bool:
    """Return whether an output was made with `as_raw`."""
    return bool(_description_options(out).get("as_raw"))


def with_recorded_objective(study: Study) -> Study:
    """Adopt the objective of a derivative that records no noise cap, if its other options agree.

    Its objective may not be today's default, and all scans of a study must be subsampled
    with the same one.
    """
    written = _description_options(study.out)
    if "objective" not in written or "max_noise" in written:
        return study
    if _UNRECORDED | written != study.result_options | {"objective": written["objective"]}:
        return study
    objective = written["objective"]
    warn(f"{study.out} is continued with {opt('objective', objective)}, with which it was made")
    return replace(study, options=replace(study.options, objective=objective))


def check_output_folder(bids: Path, out: Path) -> None:
    """Raise if the output folder overlaps the raw data, or is itself a raw dataset."""
    raw, results = bids.resolve(), out.resolve()
    inside = results.relative_to(raw).parts if results.is_relative_to(raw) else ()
    if raw.is_relative_to(results) or (
        inside and inside[0].startswith(("sub-", *other_files.SHARED_FOLDERS))
    ):
        raise FormatError(
            f"{out} would mix with the raw data; choose a folder such as "
            f"{bids / 'derivatives/dipy-sc'}"
        )
    if out.exists() and not out.is_dir():
        raise FormatError(f"{out} is not a folder")
    description = read_json(out / names.DESCRIPTION)
    typed_raw = description.get("DatasetType", "raw") == "raw"
    if (
        description
        and typed_raw
        and not description.keys() & {"GeneratedBy", "PipelineDescription"}
    ):
        raise FormatError(
            f"{out} is itself a raw dataset; choose a folder such as {bids / 'derivatives/dipy-sc'}"
        )


def _moved_study(study: Study) -> Path | None:
    """Return the folder to which the output links, if that is not this study."""
    earlier = links.linked_study(study.out, study.as_raw)
    return None if earlier is None or earlier.resolve() == study.bids.resolve() else earlier


def _check_layout(study: Study, scans: Sequence[BidsScan]) -> None:
    """Raise if results could replace acquired scans, or mix with those of the other layout."""
    recorded, remedy = recorded_options(study.out), "choose another folder"
    if recorded is not None and recorded.get("as_raw", False) != study.as_raw:
        made = "without" if study.as_raw else "with"
        if names.results_in(study.out, not study.as_raw) or not study.as_raw:
            raise FormatError(f"{study.out} was made {made} {opt('as_raw', True)}; {remedy}")
    if not study.as_raw:
        return
    # Another job may have started meanwhile, but it writes the description before any scan.
    if names.results_in(study.out, True) and recorded_options(study.out) is None:
        raise FormatError(f"{study.out} holds scans that dipy-sc did not write; {remedy}")
    for scan in scans:
        if (study.out / scan.folder).resolve() == scan.image.parent.resolve():
            raise FormatError(
                f"{study.out / scan.folder} is a link into the study; remove the link"
            )


def _check_source(study: Study, overwrite: bool) -> None:
    """Raise if the derivative is from another study. A moved study is recognised by its name."""
    if (earlier := _moved_study(study)) is None:
        return
    was, now = (read_json(bids / names.DESCRIPTION).get("Name") for bids in (earlier, study.bids))
    if was is not None and was != now and not overwrite:
        raise FormatError(
            f"{study.out} holds results of another study, {earlier}; choose another folder, or "
            f"pass {opt('overwrite', True)}"
        )
    warn(f"{study.out} was made from {earlier}; its links now lead to {study.bids}")


def check_contents(study: Study, overwrite: bool, scans: Sequence[BidsScan]) -> None:
    """Raise if the output folder holds other files, or results made with other options."""
    _check_layout(study, scans)
    _check_source(study, overwrite)
    if overwrite or not study.out.exists():
        return
    # The description is written first and read last, because another job may be just starting.
    if all(any(map(path.match, _ALLOWED_IN_EMPTY)) for path in study.out.iterdir()):
        return
    recorded = recorded_options(study.out)
    if recorded is not None and not names.results_in(study.out, study.as_raw):
        return  # every scan failed, or the run was stopped early
    if recorded != study.result_options:
        raise FormatError(
            f"{study.out} holds {_describe_conflict(recorded, study.result_options)}; "
            f"choose another folder, or pass {opt('overwrite', True)}"
        )


def _describe_conflict(recorded: dict[str, Any] | None, wanted: dict[str, Any]) -> str:
    if recorded is None:
        return "files that are not a derivative of dipy-sc"
    changed = [name for name in recorded | wanted if recorded.get(name) != wanted.get(name)]
    named = [
        f"no {opt(name)}"
        if recorded.get(name) is None
        else f"{opt(name)} set to {json.dumps(recorded[name])}"
        for name in changed
    ]
    return f"results made with other options (the earlier run had {' and '.join(named)})"


def _edits(description: dict[str, Any], original: dict[str, Any], out: Path) -> dict[str, Any]:
    """Return what the user has changed in a description since it was copied from the original."""
    seen, ours = read_json(out / _ORIGINAL), ("GeneratedBy", "DatasetLinks", "DatasetType")
    edits = {key: value for key, value in description.items() if seen.get(key) != value}
    both = [key for key in edits if original.get(key) not in (None, seen.get(key), edits[key])]
    if conflicts := [key for key in both if key not in ours]:
        warn(
            f"{', '.join(conflicts)} in {out / names.DESCRIPTION} differs from the study's, and "
            f"was kept; {opt('overwrite', True)} replaces it"
        )
    return edits


def _description(study: Study, earlier: dict[str, Any], overwrite: bool) -> dict[str, Any]:
    """Return the dataset description with these options, keeping other content of `earlier`."""
    options, kind = json.dumps(study.result_options, sort_keys=True), {"DatasetType": "derivative"}
    if study.as_raw:  # pipelines skip a derivative, so the dataset keeps the type of the original
        original = read_json(study.bids / names.DESCRIPTION)
        if doi := original.pop("DatasetDOI", None):
            original["SourceDatasets"] = [{"DOI": doi}]
        original.pop("DatasetLinks", None)
        edits = {} if overwrite else _edits(earlier, original, study.out)
        kept = {key: earlier[key] for key in earlier if key == "DatasetLinks" or key in edits}
        write_if_changed(study.out / _ORIGINAL, json.dumps(original, indent=2) + "\n")
        earlier, kind = original | kept, {"DatasetType": original.get("DatasetType", "raw")}
    generators = earlier.get("GeneratedBy")
    others = [
        m for m in _checks.listed(generators) if isinstance(m, dict) and m.get("Name") != "dipy-sc"
    ]
    ours = {"Name": "dipy-sc", "Version": __version__, "Description": options}
    usual = {"Name": "Subsampled diffusion scans", "BIDSVersion": "1.9.0"}
    return usual | earlier | kind | {"GeneratedBy": [ours, *others]}


def import_quality_table(out: Path) -> None:
    """Create a record for each row of the quality table that has none."""
    options = recorded_options(out)
    if options is None or not (out / names.TABLE).is_file():
        return
    with (out / names.TABLE).open(newline="", encoding="utf-8", errors="replace") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            name = Path(row.get("scan") or "/")
            usable = row.get("status") in ("ok", "failed") and name.parts[0].startswith("sub-")
            if usable and ".." not in name.parts and not Record.path(out, row["scan"]).exists():
                known = {key: value for key, value in row.items() if key and value != "n/a"}
                known.pop("differences", None)
                known.pop("protocol", None)
                Record(row=known, options=options).write(out)


def _ignored_in(folder: Path) -> list[str]:
    path = folder / ".bidsignore"
    return path.read_text("utf-8-sig", "replace").splitlines() if path.is_file() else []


def add_bids_files(out: Path, ignored: Sequence[str] = ()) -> None:
    """Add the files that make the derivative valid BIDS, and keep what the user has added."""
    if (out / names.DESCRIPTION).exists() and "max_noise" not in _description_options(out):
        common = {"SkullStripped": False} | read_json(out / names.COMMON_SIDECAR)
        # The key goes in a top-level sidecar, so that existing sidecars stay unchanged.
        write_if_changed(out / names.COMMON_SIDECAR, json.dumps(common, indent=2) + "\n")
    lines = dict.fromkeys([*_ignored_in(out), *_IGNORED, *ignored])
    write_if_changed(out / ".bidsignore", "".join(f"{line}\n" for line in lines))
    if not any(out.glob("README*")):
        write_if_changed(out / "README", _README)


def begin(study: Study, scans: Sequence[BidsScan], copier: other_files.Copier) -> bool:
    """Prepare the derivative for scans, and return whether different options were replaced."""
    out, overwrite = study.out, copier.overwrite
    if study.as_raw:
        other_files.dataset_files(study.bids)  # raises before anything is written
    out.mkdir(parents=True, exist_ok=True)
    with locked_folder(out, "-study"):
        check_contents(study, overwrite, scans)
        import_quality_table(out)
        recorded = recorded_options(out)
        # Unless the options have changed, the description is kept, with anything the user has
        # added.
        description = read_json(out / names.DESCRIPTION)
        if recorded != study.result_options or study.as_raw:
            description = _description(study, description, overwrite)
        if recorded != study.result_options:
            for report in (names.TABLE, names.PAGE):
                (out / report).unlink(missing_ok=True)
        ours, kept = (
            links.datasets(study.bids, out, study.as_raw),
            description.get("DatasetLinks", {}),
        )
        description["DatasetLinks"] = kept | ours if _moved_study(study) else ours | kept
        write_if_changed(out / names.DESCRIPTION, json.dumps(description, indent=2) + "\n")
        endings = {names.ending_of(path) for scan in scans for path in scan.lists}
        ignored = [f"*_dwi{ending}" for ending in sorted(endings)]
        if study.as_raw:
            copier.bring_dataset_files()
            ignored = [*ignored, "logs/", *_ignored_in(study.bids)]
        add_bids_files(out, ignored)
    return recorded is not None and recorded != study.result_options


def _orphans(out: Path, current: dict[str, names.Names]) -> list[Path]:
    wanted = {out / path for each in current.values() for path in each.all}
    return sorted(set(names.results_in(out, is_raw(out))) - wanted)


def warn_of_orphans(out: Path, current: dict[str, names.Names]) -> None:
    """Warn of results without a scan. They are kept, since the input may be a partial study."""
    if orphans := _orphans(out, current):
        warn(
            f"{len(orphans)} file(s), such as {orphans[0]}, belong to scans that are no longer in "
            "the study under that name; they are in no report, so delete them unless you need them"
        )


def remove_stale_files(out: Path, current: dict[str, names.Names], replaced: bool) -> None:
    """Remove abandoned temporary files, and also orphaned results if options were `replaced`."""
    for leftover in [*out.glob(TEMPORARY_PATTERN), *out.glob(f"sub-*/**/{TEMPORARY_PATTERN}")]:
        with suppress(OSError):
            if time.time() - leftover.lstat().st_ctime > _ABANDONED_SECONDS:
                leftover.unlink()
    if replaced and (orphans := _orphans(out, current)):
        warn(f"removed {len(orphans)} file(s) without a scan in the study, such as {orphans[0]}")
        for path in orphans:
            path.unlink(missing_ok=True)
