"""Joining the files of several runs: images, lists and sidecars."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dipy_sc.base._messages import FormatError, recorded_warnings, warn
from dipy_sc.io._entries import Expected, TextFile
from dipy_sc.io._scan import Attached, Scan
from dipy_sc.io._sheet import cells_of
from dipy_sc.io._sidecar import PER_VOLUME, RUNS_KEY, sidecar_of
from dipy_sc.io._text import COMMENT_MARKS, plain
from dipy_sc.io._volumes import Image

Json = dict[str, Any]

_PHASE_KEYS = ("PhaseEncodingDirection", "TotalReadoutTime", "pe_scheme")
_PHASE_AXES = {"i": [1, 0, 0], "j": [0, 1, 0], "k": [0, 0, 1]}


def _rows(value: Any) -> list[Any]:
    """MRtrix's rows, however they are written."""
    rows = value.splitlines() if isinstance(value, str) else value
    rows = [rows] if isinstance(rows[0], int | float) else rows
    return [json.loads(f"[{row}]") if isinstance(row, str) else row for row in rows]


def _phase_rows(run: Json, size: int) -> list[list[float]] | None:
    """The axis, and the readout time if it is known, of each volume."""
    if "pe_scheme" in run:
        return _rows(run["pe_scheme"])
    direction = str(run.get("PhaseEncodingDirection"))
    if (axis := _PHASE_AXES.get(direction.removesuffix("-"))) is None:
        return None
    row: list[float] = [-value if direction.endswith("-") else value for value in axis]
    return [[*row, run["TotalReadoutTime"]] if "TotalReadoutTime" in run else row] * size


def _phase_scheme(runs: list[Json], sizes: Sequence[int]) -> list[list[float]] | None:
    each = [_phase_rows(run, size) for run, size in zip(runs, sizes, strict=True)]
    if None in each:
        return None
    rows = [row for run in each for row in run or ()]
    return [row[: min(map(len, rows))] for row in rows]


def _for_each_volume(key: str, runs: list[Json], sizes: Sequence[int]) -> list[Any] | None:
    """A key's entries, if it can have one for each volume and every run tells them."""
    if key not in (*PER_VOLUME, "dw_scheme") or any(key not in run for run in runs):
        return None
    entries = []
    for run, size in zip(runs, sizes, strict=True):
        value = _rows(run[key]) if key == "dw_scheme" else run[key]
        entries += value if isinstance(value, list) else [value] * size
    return entries if len(entries) == sum(sizes) else None


def _merged(runs: list[Json], sizes: Sequence[int]) -> Json:
    """What holds for all runs, lists where a key may have one, and the rest by run."""
    merged: Json = {}
    keys = list(dict.fromkeys(key for run in runs for key in run))
    alike = {key for key in keys if all(key in r and r[key] == runs[0][key] for r in runs)}
    alike -= {"dw_scheme", "pe_scheme", "dcmmeta_shape", "time", "global"}
    alike -= {key for key in alike & PER_VOLUME if isinstance(runs[0][key], list)}
    if (set(_PHASE_KEYS) & set(keys)) - alike and (scheme := _phase_scheme(runs, sizes)):
        merged["pe_scheme"] = scheme
        settled = _PHASE_KEYS if len(scheme[0]) > 3 else ("PhaseEncodingDirection", "pe_scheme")
        keys = [key for key in keys if key not in settled]
    differing = []
    for key in keys:
        if key in alike:
            merged[key] = runs[0][key]
        elif (entries := _for_each_volume(key, runs, sizes)) is not None:
            merged[key] = entries
        else:
            differing.append(key)
    if differing:
        names = ", ".join(differing)
        warn(f"the runs' sidecars differ in {names}; each run's values are under {RUNS_KEY}")
        merged[RUNS_KEY] = {
            f"run {number}": {key: run[key] for key in differing if key in run}
            for number, run in enumerate(runs, 1)
        }
    return merged


def _joined_sidecar(files: Sequence[TextFile | None], sizes: Sequence[int]) -> TextFile:
    first, *others = present = [file for file in files if file is not None]
    same_text = all(other.listing.rest == first.listing.rest for other in others)
    joined = first.listing.join([other.listing for other in others])
    if len(present) == len(files) and same_text and joined is not None:
        return replace(first, listing=joined)
    try:
        texts = ["{}" if file is None else str(file.listing).strip("\ufeff\0") for file in files]
        merged = _merged([dict(json.loads(text)) for text in texts], sizes)
    except (ValueError, TypeError, LookupError) as error:
        names = " or ".join(str(file.path) for file in present)
        raise FormatError(f"{names} is not a sidecar that can be joined: {error}") from None
    with recorded_warnings():  # each run's sidecar has had its own
        return sidecar_of(
            first.path, json.dumps(merged, indent=2) + "\n", "utf-8", Expected(sum(sizes))
        )


def _layout(file: TextFile) -> tuple[list[str], int]:
    """A list's words outside its entries and comments, and the cells in an entry."""
    lines = plain("\n".join(file.listing.rest)).splitlines()
    words = [word for line in lines if not line.startswith(COMMENT_MARKS) for word in line.split()]
    entry = plain(file.listing.lists[0].items[-1]).splitlines()[-1].partition(" #")[0]
    cells = entry.split("\t") if "\t" in entry.strip() else cells_of(entry, ";" in entry)
    return words, len(cells)


def _joined_list(first: TextFile, others: Sequence[TextFile]) -> TextFile:
    for other in others:
        if _layout(other) != _layout(first) or len(other.listing.lists) != len(first.listing.lists):
            raise FormatError(
                f"{first.path} and {other.path} differ in their headers or columns; save them alike"
            )
    joined = first.listing.join([other.listing for other in others])
    assert joined is not None
    return replace(first, listing=joined)


def joined_files(scans: Sequence[Scan]) -> list[Attached]:
    """The files of the runs, slot by slot, under the names of the first."""
    runs = [{each.slot: each for each in scan.attach()} for scan in scans]
    joined = []
    for slot in dict.fromkeys(slot for run in runs for slot in run):
        model = next(run[slot] for run in runs if slot in run)
        contents = [run[slot].content if slot in run else None for run in runs]
        texts = [each if isinstance(each, TextFile) else None for each in contents]
        images = [each for each in contents if isinstance(each, Image)]
        if slot.startswith("sidecar"):
            content: Image | TextFile = _joined_sidecar(texts, [scan.n_volumes for scan in scans])
        elif any(each is None for each in contents):
            raise FormatError(f"not every run has a file like {model.content.path}")
        elif images:
            content = images[0].join(images[1:])
        else:
            first, *others = filter(None, texts)
            content = _joined_list(first, others)
        if slot.startswith("sidecar") and (image := runs[0].get(slot.replace("sidecar", "image"))):
            model = replace(model, ending=re.sub(r"(?i)\.nii[.\w]*$", ".json", image.ending))
        joined.append(replace(model, content=content))
    return joined
