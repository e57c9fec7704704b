"""JSON metadata of an image, and finding the lists in it that have an entry for each volume."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dipy_sc.base._messages import FormatError, warn
from dipy_sc.io._files.json_text import check_limits
from dipy_sc.io._files.text import read_text, read_with_codec
from dipy_sc.io._gradients.encoding_files import check_times
from dipy_sc.io._scans.per_volume import (
    MRTRIX_KEYS,
    Count,
    Entries,
    Expected,
    TextFile,
    VolumeListing,
)
from dipy_sc.io._scans.phase_encoding import phase_rows
from dipy_sc.table._table import TIMINGS, Table
from dipy_sc.table._timings import PULSE_TIMINGS, pulse_times

RUNS_KEY = "JoinedRuns"  # dipy-sc's key for the values that differ between joined runs
# In BIDS, these keys have an entry for each volume if their value is a list.
PER_VOLUME = {
    *(timing.key for timing in TIMINGS.values()),
    "FlipAngle", "InversionTime", "RepetitionTimePreparation", "VolumeTiming",
    "PostLabelingDelay", "LabelingDuration", "FrameTimesStart", "FrameDuration",
}  # fmt: skip
# These lists are unrelated to the volumes, whatever their length.
_NOT_PER_VOLUME = re.compile(
    r"SliceTiming|SliceEncoding.*|MosaicRefAcqTimes|Image(Orientation|Position|Type).*|ShimSetting"
    r"|IntendedFor|(Raw)?Sources|B0Field.*|Deidentification.*|TablePosition|ScanOptions"
    r"|ScanningSequence|SequenceVariant|AcquisitionVoxelSize|command_history|comments|dcmmeta_.*"
)
_SPACE = re.compile(r"[\s\ufeff]*")
_DECODER = json.JSONDecoder()


@dataclass(frozen=True)
class _Value:
    """A value in a JSON text, with its path of keys and its span."""

    keys: tuple[str, ...]
    value: Any
    start: int
    end: int


def _skip_whitespace(text: str, at: int) -> int:
    match = _SPACE.match(text, at)
    return at if match is None else match.end()


def _members(text: str, parent: _Value) -> Iterator[_Value]:
    """Yield the members of an object or a list."""
    at = _skip_whitespace(text, parent.start + 1)
    while at < parent.end - 1:
        keys = parent.keys
        if isinstance(parent.value, dict):
            key, at = _DECODER.raw_decode(text, at)
            keys, at = (*keys, key), _skip_whitespace(text, _skip_whitespace(text, at) + 1)
        value, end = _DECODER.raw_decode(text, at)
        yield _Value(keys, value, at, end)
        at = _skip_whitespace(text, _skip_whitespace(text, end) + 1)


def _leaves(text: str, parent: _Value) -> Iterator[_Value]:
    """Yield the values of an object, descending into nested objects."""
    for member in _members(text, parent):
        if isinstance(member.value, dict):
            yield from _leaves(text, member)
        else:
            yield member


def _has_length(value: Any, length: int) -> bool:
    """Return whether a value contains a list of the given length at any depth."""
    if isinstance(value, dict):
        return any(_has_length(each, length) for each in value.values())
    if isinstance(value, list):
        return len(value) == length or any(_has_length(each, length) for each in value)
    return False


def _is_unrelated(keys: tuple[str, ...]) -> bool:
    known = keys[0] == RUNS_KEY or keys[:2] in (("global", "const"), ("time", "slices"))
    return known or bool(_NOT_PER_VOLUME.fullmatch(keys[-1]))


def _spans(text: str, leaf: _Value, n_volumes: int, shape: Any) -> list[tuple[int, int]]:
    """Return the span of each volume's entry in a value, or nothing if it is not per-volume.

    `shape` is the image's shape, which dcmstack's JSON records.
    """
    name = ".".join(leaf.keys)
    if isinstance(leaf.value, str) and name in MRTRIX_KEYS:  # the rows are lines of one string
        rows = re.compile(r"(?<!\\)[^\\]+").finditer(text, leaf.start + 1, leaf.end - 1)
        return [row.span() for row in rows]
    if not isinstance(leaf.value, list):
        return []
    spans = [(item.start, item.end) for item in _members(text, leaf)]
    if name in MRTRIX_KEYS and len(spans) > 1 and isinstance(leaf.value[0], int | float):
        return [(leaf.start, leaf.end)]  # the row of a single volume
    if name in MRTRIX_KEYS or name.startswith("time.samples."):
        return spans
    if name.startswith("global.slices.") and shape and len(spans) % shape[3] == 0:
        slices = max(len(spans) // shape[3], 1)
        return [(spans[k][0], spans[k + slices - 1][1]) for k in range(0, len(spans), slices)]
    return spans if name in PER_VOLUME and len(spans) == n_volumes else []


def _stack_shape(top: dict[str, Any]) -> list[int] | None:
    shape = top.get("dcmmeta_shape")
    usable = isinstance(shape, list) and len(shape) == 4 and isinstance(shape[3], int)
    return shape if usable and shape and shape[3] > 0 else None


def json_listing(text: str, n_volumes: int, where: str) -> VolumeListing | None:
    """Parse a JSON object, or return None if the text is not one.

    An unrecognised list with as many entries as the scan has volumes gets a warning.
    """
    start = _skip_whitespace(text, 0)
    if not text.startswith("{", start):
        return None
    check_limits(text, where)
    try:
        top, end = _DECODER.raw_decode(text, start)
    except ValueError:
        return None
    pieces: list[str | Entries | Count] = []
    shape, done, unknown = _stack_shape(top), 0, []
    for leaf in _leaves(text, _Value((), top, start, end)):
        name = ".".join(leaf.keys)
        if spans := _spans(text, leaf, n_volumes, shape):
            separator = r"\n" if isinstance(leaf.value, str) else ", "
            pieces += [text[done : spans[0][0]], Entries.at(name, text, spans, separator)]
            done = spans[-1][1]
        elif name == "dcmmeta_shape" and shape:
            count = list(_members(text, leaf))[3]
            pieces += [text[done : count.start], Count(count.value)]
            done = count.end
        elif name in PER_VOLUME and isinstance(leaf.value, list) and len(leaf.value) > 1:
            count_text = f"{len(leaf.value)} entries for {n_volumes} volumes"
            warn(f"{where}: {name} has {count_text}, so it is copied unchanged")
        elif _has_length(leaf.value, n_volumes) and not _is_unrelated(leaf.keys):
            unknown.append(name)
    if unknown:
        warn(
            f"{where}: {', '.join(unknown)} has {n_volumes} entries, but is not known to be a "
            "per-volume list, so it is copied unchanged; if it is, subsample it with the saved "
            "indices"
        )
    return VolumeListing([*pieces, text[done:]])


def sidecar_of(path: Path, text: str, codec: str, expected: Expected) -> TextFile:
    """Parse the text of a sidecar, and check it against the scan."""
    listing = json_listing(text, expected.n_volumes, str(path))
    if listing is None:
        _warn_of_bad_json(path)
        listing = VolumeListing([text])
    remedy = "correct that key or remove it"
    listing = listing.checked(expected, str(path), remedy)
    listing.warn_of_frame_mismatch(expected, path)
    return TextFile(path, listing, codec)


def _warn_of_bad_json(path: Path) -> None:
    warn(f"{path} is not a JSON object, so it is not used, and any copy of it is unchanged")


def metadata_in(sidecars: Iterable[Path]) -> dict[str, Any]:
    """Merge the sidecars that can be read, of which the last is the most specific."""
    merged: dict[str, Any] = {}
    for path in sidecars:
        try:
            text = read_text(path)
        except FormatError as error:
            warn(f"the sidecar is not used: {error.template}")
            continue
        check_limits(text, path)
        try:
            merged |= json.loads(text if text.strip() else "{}")
        except (ValueError, TypeError):
            _warn_of_bad_json(path)
    return merged


def _with_timing(table: Table, name: str, value: Any, image: Path) -> Table:
    where = f"{TIMINGS[name].key} in the metadata of {image}"
    try:
        times = np.array(value, dtype=float)
    except (ValueError, TypeError):
        times = np.array(np.nan)
    if times.shape not in ((), (len(table),)) or not (np.isfinite(times) & (times >= 0)).all():
        if isinstance(value, list) and len(value) > 1:
            warn(f"{where} is not a time for each of the {len(table)} volumes, so it is not used")
        return table
    if name in PULSE_TIMINGS:
        times = pulse_times(name, times, where)
    if times.shape == ():
        common = {**table.common_timings, name: float(times)}
        return replace(table, common_timings=common) if times > 0 else table
    if name in table.encodings:
        check_times(table.encodings[name], times, f"{table.files[-1]} and the sidecar of {image}")
        return table
    column: dict[str, Any] = {name: times}
    return replace(table, **column)


def with_metadata(table: Table, metadata: dict[str, Any], image: Path) -> Table:
    """Add each volume's phase encoding and timings, as far as the metadata have them."""
    with suppress(ValueError, TypeError, LookupError):
        axes = np.array(phase_rows(metadata, len(table)), dtype=float)[:, :3]
        table = replace(table, phase_encoding=axes) if axes.shape == table.bvecs.shape else table
    for name, timing in TIMINGS.items():
        if metadata.get(timing.key) is not None:
            table = _with_timing(table, name, metadata[timing.key], image)
    if any(np.ndim(getattr(table, name)) for name in PULSE_TIMINGS):  # dipy's models need both
        common: dict[str, Any] = dict(table.common_timings)
        table = replace(
            table, **{n: common[n] for n in PULSE_TIMINGS & common.keys() - table.encodings.keys()}
        )
    return table


def open_sidecar(path: Path, expected: Expected) -> TextFile:
    """Read a sidecar, and check it against the scan."""
    return sidecar_of(path, *read_with_codec(path), expected)
