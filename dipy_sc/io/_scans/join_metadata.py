"""Merging the JSON metadata of several runs into that of one scan."""

import json
from collections.abc import Sequence
from typing import Any

from dipy_sc.base._messages import recorded_warnings, warn
from dipy_sc.io._scans.per_volume import VolumeListing
from dipy_sc.io._scans.phase_encoding import PHASE_KEYS, READOUT, Json, numeric_rows, phase_rows
from dipy_sc.io._scans.sidecar import PER_VOLUME, RUNS_KEY, json_listing


def _with_readout(run: Json) -> Json:
    """Return metadata that has the readout times of its pe_scheme under their own key too."""
    times = [row[3] for row in phase_rows(run, 1) or () if len(row) > 3]
    return run | {READOUT: times if len(set(times)) > 1 else times[0]} if times else run


def phase_scheme(runs: list[Json], sizes: Sequence[int]) -> list[list[float]] | None:
    """Return MRtrix's pe_scheme for all volumes, if every run states its phase encoding."""
    each = [phase_rows(run, size) for run, size in zip(runs, sizes, strict=True)]
    if None in each:
        return None
    rows = [row for run in each for row in run or ()]
    width = min(map(len, rows))
    return [row[:width] for row in rows]


def _for_each_volume(key: str, runs: list[Json], sizes: Sequence[int]) -> list[Any] | None:
    """Return a key's value for each volume, if the key allows that and every run has it."""
    if key not in (*PER_VOLUME, "dw_scheme") or any(key not in run for run in runs):
        return None
    entries = []
    for run, size in zip(runs, sizes, strict=True):
        value = numeric_rows(run[key]) if key == "dw_scheme" else run[key]
        entries += value if isinstance(value, list) else [value] * size
    return entries if len(entries) == sum(sizes) else None


def _merged(runs: list[Json], sizes: Sequence[int]) -> Json:
    """Merge metadata into common values, per-volume lists, and per-run values for the rest."""
    merged: Json = {}
    runs = list(map(_with_readout, runs))
    keys = list(dict.fromkeys(key for run in runs for key in run))
    common = {key for key in keys if all(key in r and r[key] == runs[0][key] for r in runs)}
    common -= {"dw_scheme", "pe_scheme", "dcmmeta_shape", "time", "global"}
    common -= {key for key in common & PER_VOLUME if isinstance(runs[0][key], list)}
    if (set(PHASE_KEYS) & set(keys)) - common and (scheme := phase_scheme(runs, sizes)):
        merged["pe_scheme"] = scheme
        covered = PHASE_KEYS if len(scheme[0]) > 3 else ("PhaseEncodingDirection", "pe_scheme")
        keys = [key for key in keys if key not in covered]
    differing = []
    for key in keys:
        if key in common:
            merged[key] = runs[0][key]
        elif (entries := _for_each_volume(key, runs, sizes)) is not None:
            merged[key] = entries
        else:
            differing.append(key)
    if differing:
        names = ", ".join(differing)
        warn(f"the runs' metadata differ in {names}; each run's values are under {RUNS_KEY}")
        merged[RUNS_KEY] = {
            f"run {number}": {key: run[key] for key in differing if key in run}
            for number, run in enumerate(runs, 1)
        }
    return merged


def joined_json(
    listings: Sequence[VolumeListing | None], sizes: Sequence[int]
) -> VolumeListing | None:
    """Join the JSON of several runs, where None stands for a run without any.

    The result is None if any of the texts is not a JSON object.
    """
    first, *others = present = [each for each in listings if each is not None]
    common = len(present) == len(listings) and all(other.rest == first.rest for other in others)
    if common and (joined := first.join(others)):
        return joined
    texts = ["{}" if each is None else str(each).strip("\ufeff\0") for each in listings]
    try:
        merged = _merged([dict(json.loads(text)) for text in texts], sizes)
    except (ValueError, TypeError, LookupError):
        return None
    with recorded_warnings():  # these warnings were already issued for each run
        return json_listing(json.dumps(merged, indent=2) + "\n", sum(sizes), "")
