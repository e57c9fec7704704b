"""The derivative as a whole: what it says of itself, and making it ready for scans."""

import csv
import json
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dipy_sc._version import __version__
from dipy_sc.base import _checks
from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.base._options import MAX_NOISE
from dipy_sc.io._files.outputs import LEFTOVERS
from dipy_sc.io._files.processes import LOCK, turn_in
from dipy_sc.jobs._study import links, names
from dipy_sc.jobs._study.options import Study
from dipy_sc.jobs._study.records import Record, read_json, write_if_changed

_SINCE_0_1 = {"max_noise": MAX_NOISE, "lengths": "auto", "b_unit": "auto"}  # it recorded none
# What may be in a folder that counts as empty: a scheduler's logs, and `datalad create`.
_HARMLESS = ("logs", "code", ".git*", ".datalad", ".DS_Store", LEFTOVERS, LOCK + "*")
# The validator has no rule for a table with a desc.
_IGNORED = ["*_indices.txt", names.TABLE, names.PAGE, "*ubsampled_dwi.bval", "*ubsampled_dwi.bvec"]
_README = """\
Diffusion scans with fewer volumes than were acquired, chosen by dipy-sc.

The file *_indices.txt beside each scan lists the volumes that were kept, counted from 0.
dataset_description.json has the options. quality.tsv and quality.html report on every scan.
"""
_ABANDONED_SECONDS = 3600  # a younger temporary file may be another job's


def _as_written(out: Path) -> dict[str, Any]:
    """The options in the description; none if dipy-sc did not write it."""
    try:
        makers = read_json(out / names.DESCRIPTION)["GeneratedBy"]
        (ours,) = (maker for maker in makers if maker["Name"] == "dipy-sc")
        return dict(json.loads(ours["Description"]))
    except (ValueError, KeyError, TypeError):
        return {}


def recorded_options(out: Path) -> dict[str, Any] | None:
    """Those with which a derivative was made, if it is one of ours."""
    written = _as_written(out)
    return _SINCE_0_1 | written if written else None


def continued(study: Study) -> Study:
    """With the objective of a derivative from version 0.1, if the other options are the same.

    The default has changed since, and the scans of one study must all be chosen alike.
    """
    written = _as_written(study.out)
    if "objective" not in written or "max_noise" in written:
        return study
    if _SINCE_0_1 | written != study.shaping | {"objective": written["objective"]}:
        return study
    objective = written["objective"]
    warn(f"{study.out} is continued with {opt('objective', objective)}, with which it was made")
    return replace(study, options=replace(study.options, objective=objective))


def check_place(bids: Path, out: Path) -> None:
    """Refuse a folder that is the study's own."""
    raw, results = bids.resolve(), out.resolve()
    inside = results.relative_to(raw).parts if results.is_relative_to(raw) else ()
    if raw.is_relative_to(results) or (inside and inside[0].startswith("sub-")):
        raise FormatError(
            f"{out} would mix with the raw data; write to, say, {bids / 'derivatives/dipy-sc'}"
        )
    if out.exists() and not out.is_dir():
        raise FormatError(f"{out} is not a folder")
    description = read_json(out / names.DESCRIPTION)
    is_raw = description.get("DatasetType", "raw") == "raw"
    if description and is_raw and not description.keys() & {"GeneratedBy", "PipelineDescription"}:
        raise FormatError(
            f"{out} is itself a raw dataset; write to, say, {bids / 'derivatives/dipy-sc'}"
        )


def _check_source(study: Study, overwrite: bool) -> None:
    """Refuse the derivative of another study. One that has only moved keeps its name."""
    earlier = links.raw_folder(read_json(study.out / names.DESCRIPTION))
    if earlier is None or earlier.resolve() == study.bids.resolve():
        return
    was, now = (read_json(bids / names.DESCRIPTION).get("Name") for bids in (earlier, study.bids))
    if was is not None and was != now and not overwrite:
        raise FormatError(
            f"{study.out} holds results of another study, {earlier}; choose another folder, or "
            f"pass {opt('overwrite', True)}"
        )
    warn(f"{study.out} was made from {earlier}; its links now lead to {study.bids}")


def check_contents(study: Study, overwrite: bool) -> None:
    """Refuse a folder that holds something else."""
    _check_source(study, overwrite)
    if overwrite or not study.out.exists():
        return
    # The description is written first and read last, as another job may be just beginning.
    if all(any(map(path.match, _HARMLESS)) for path in study.out.iterdir()):
        return
    recorded = recorded_options(study.out)
    if recorded is not None and not any(study.out.glob(names.RESULTS)):
        return  # every scan failed, or the run was stopped early
    if recorded != study.shaping:
        raise FormatError(
            f"{study.out} holds {_what_else(recorded, study.shaping)}; "
            f"choose another folder, or pass {opt('overwrite', True)}"
        )


def _what_else(recorded: dict[str, Any] | None, wanted: dict[str, Any]) -> str:
    if recorded is None:
        return "files that are not a derivative of dipy-sc"
    changed = [name for name in recorded | wanted if recorded.get(name) != wanted.get(name)]
    named = [f"{opt(name)} was {json.dumps(recorded.get(name))}" for name in changed]
    return f"results made otherwise ({', '.join(named)})".replace("was null", "was not given")


def _description(study: Study, earlier: dict[str, Any]) -> dict[str, Any]:
    """With our options, and all that others have said in the `earlier` one."""
    options, makers = json.dumps(study.shaping, sort_keys=True), earlier.get("GeneratedBy")
    others = [
        m for m in _checks.listed(makers) if isinstance(m, dict) and m.get("Name") != "dipy-sc"
    ]
    ours = {"Name": "dipy-sc", "Version": __version__, "Description": options}
    usual = {"Name": "Subsampled diffusion scans", "BIDSVersion": "1.9.0"}
    return usual | earlier | {"DatasetType": "derivative", "GeneratedBy": [ours, *others]}


def adopt_table(out: Path) -> None:
    """Give a record to each row of the quality table that has none, as from version 0.1."""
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
                Record(row=known, options=options).write(out)


def complete(out: Path) -> None:
    """Add what makes it valid BIDS, and keep what the user has added."""
    if (out / names.DESCRIPTION).exists() and "max_noise" not in _as_written(out):
        common = {"SkullStripped": False} | read_json(out / names.COMMON_SIDECAR)
        # Said once for all, so that the sidecars from version 0.1 can stay as they are.
        write_if_changed(out / names.COMMON_SIDECAR, json.dumps(common, indent=2) + "\n")
    ignore = out / ".bidsignore"
    lines = ignore.read_text(errors="replace").splitlines() if ignore.is_file() else []
    write_if_changed(ignore, "".join(f"{line}\n" for line in dict.fromkeys(lines + _IGNORED)))
    if not any(out.glob("README*")):
        write_if_changed(out / "README", _README)


def begin(study: Study, overwrite: bool) -> bool:
    """Make the derivative ready for scans. Returns whether other options were replaced."""
    out = study.out
    out.mkdir(parents=True, exist_ok=True)
    with turn_in(out, "-study"):
        check_contents(study, overwrite)
        adopt_table(out)
        recorded = recorded_options(out)
        # The record of how it was begun stays, with anything that the user has added.
        description = read_json(out / names.DESCRIPTION)
        if recorded != study.shaping:
            description = _description(study, description)
            for report in (names.TABLE, names.PAGE):
                (out / report).unlink(missing_ok=True)
        description["DatasetLinks"] = description.get("DatasetLinks", {}) | links.datasets(
            study.bids
        )
        write_if_changed(out / names.DESCRIPTION, json.dumps(description, indent=2) + "\n")
        complete(out)
    return recorded is not None and recorded != study.shaping


def _without_scan(out: Path, current: dict[str, names.Names]) -> list[Path]:
    wanted = {out / path for each in current.values() for path in each.all}
    return sorted(set(out.glob(names.RESULTS)) - wanted)


def warn_of_orphans(out: Path, current: dict[str, names.Names]) -> None:
    """They are not deleted: the study at hand may be only a part of the whole."""
    if orphans := _without_scan(out, current):
        warn(
            f"{len(orphans)} file(s), such as {orphans[0]}, are of scans that the study no longer "
            "has under that name; they are in no report, so delete them unless you need them"
        )


def sweep(out: Path, current: dict[str, names.Names], replaced: bool) -> None:
    """Remove what killed jobs left; and if the options were `replaced`, results without a scan."""
    for leftover in [*out.glob(LEFTOVERS), *out.glob(f"sub-*/**/{LEFTOVERS}")]:
        with suppress(OSError):
            if time.time() - leftover.lstat().st_ctime > _ABANDONED_SECONDS:
                leftover.unlink()
    if replaced and (orphans := _without_scan(out, current)):
        warn(f"removed {len(orphans)} file(s) without a scan in the study, such as {orphans[0]}")
        for path in orphans:
            path.unlink(missing_ok=True)
