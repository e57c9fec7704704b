"""NIfTI header extensions, and selecting or joining their per-volume entries."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import warn
from dipy_sc.io._files.text import LINE_END, encoded
from dipy_sc.io._scans.join_metadata import PHASE_KEYS, joined_json, phase_scheme
from dipy_sc.io._scans.per_volume import MRTRIX_KEYS, Entries, Expected, VolumeListing
from dipy_sc.io._scans.sidecar import json_listing

_FLAG_BYTES, _HEAD_BYTES, _ALIGNMENT = 4, 8, 16
_REMEDY = "`mrconvert` writes a copy of the image without its extensions"


def key_listing(text: str) -> VolumeListing | None:
    """Parse MRtrix's `key: value` lines, gathering the rows of each key at its first line."""
    pieces: list[str | Entries] = []
    rows: dict[str, list[str]] = {}
    line_end = match[0] if (match := LINE_END.search(text)) else "\n"
    for line in re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text):
        key, row = line.partition(":")[0].strip().lower(), line.rstrip("\r\n")
        if key not in MRTRIX_KEYS:
            pieces.append(line)
        elif key in rows:
            rows[key].append(row)
        else:
            rows[key] = [row]
            pieces += [Entries(key, rows[key], [line_end]), line_end]
    return VolumeListing(pieces) if rows else None


def _listing(content: bytes, where: str, expected: Expected) -> VolumeListing | None:
    """Parse an extension, or return None if it has no recognised per-volume entries."""
    text, count = content.rstrip(b"\0").decode("utf-8", "surrogateescape"), expected.n_volumes
    listing = json_listing(text, count, where)
    if listing is None and (listing := key_listing(text)):
        keys = re.findall(r"^(\w+) *:", text, re.M)
        for key in sorted({key for key in keys if keys.count(key) == count}):
            if key.lower() in MRTRIX_KEYS:
                continue
            warn(f"{where}: {key} has {count} lines, and is copied unchanged")
    if listing is None or not listing.lists:
        return None
    return listing.checked(expected, where, _REMEDY)


def _joined_keys(runs: list[VolumeListing], sizes: list[int]) -> VolumeListing | None:
    """Join the per-volume keys of several runs, and keep the other lines that all runs share."""
    joined = runs[0].join(runs[1:])
    if joined is None:
        return None
    lines = [{line.strip() for line in run.rest} for run in runs]
    differing = set.union(*lines) - set.intersection(*lines)
    pieces = [p for p in joined.pieces if not (isinstance(p, str) and p.strip() in differing)]
    names = {line.partition(":")[0] for line in differing}
    values = [dict(re.findall(r"^(\w+) *: *(.*)", "\n".join(own), re.M)) for own in lines]
    if names & set(PHASE_KEYS) and (scheme := phase_scheme(values, sizes)):
        rows = [f"pe_scheme: {','.join(map(str, row))}" for row in scheme]
        pieces = [Entries("pe_scheme", rows, ["\n"]), "\n", *pieces]
        names -= set(PHASE_KEYS)
    if names:
        warn(f"the runs' header extensions differ in {', '.join(sorted(names))}, which is left out")
    return VolumeListing(pieces)


def _joined(runs: list[VolumeListing]) -> VolumeListing | None:
    sizes = [len(run.lists[0].items) for run in runs]
    is_json = str(runs[0]).lstrip().startswith("{")
    return joined_json(runs, sizes) if is_json else _joined_keys(runs, sizes)


@dataclass(frozen=True)
class Extension:
    """One extension, whose content is a `VolumeListing` if it has per-volume entries."""

    code: int
    content: bytes | VolumeListing

    def packed(self, byte_order: str) -> bytes:
        """Return the bytes of the extension as they are stored in a file."""
        content = self.content
        data = encoded(str(content), "utf-8") if isinstance(content, VolumeListing) else content
        data += bytes(-(len(data) + _HEAD_BYTES) % _ALIGNMENT)
        return struct.pack(f"{byte_order}ii", len(data) + _HEAD_BYTES, self.code) + data


@dataclass(frozen=True)
class Extensions:
    """All bytes between a NIfTI header and the image data."""

    raw: bytes
    byte_order: str
    found: Sequence[Extension] = ()

    @classmethod
    def of(cls, raw: bytes, byte_order: str, path: Path, expected: Expected) -> Self:
        """Parse the extensions and check them against the scan. Warn of unrecognised ones."""
        from nibabel.nifti1 import extension_codes

        stored, at = [], _FLAG_BYTES
        while raw[:1].strip(b"\0") and at + _ALIGNMENT <= len(raw):
            size, code = struct.unpack_from(f"{byte_order}ii", raw, at)
            if size < _HEAD_BYTES:
                break
            stored.append((code, raw[at + _HEAD_BYTES : at + size]))
            at += size
        found = []
        for code, content in stored:
            label = extension_codes.label.get(code, "unknown")
            where = f"the header extension '{label}' (code {code}) of {path}"
            if (listing := _listing(content, where, expected)) is None:
                warn(
                    f"{where} is copied unchanged; if it has an entry for each volume, it will no "
                    "longer match"
                )
            found.append(Extension(code, listing or content))
        return cls(raw, byte_order, found)

    def join(self, others: Sequence[Self], path: Path) -> Self:
        """Append the entries of other runs, and warn of extensions that cannot be joined."""
        found = []
        for number, own in enumerate(self.found):
            theirs = [other.found[number] for other in others if number < len(other.found)]
            listings = [each.content for each in theirs if isinstance(each.content, VolumeListing)]
            if not isinstance(own.content, VolumeListing):
                found.append(own)
            elif len(listings) == len(others) and (joined := _joined([own.content, *listings])):
                found.append(replace(own, content=joined))
            else:
                warn(
                    f"the header extension {number + 1} of {path} is left out: not all runs have it"
                )
        kept = [each for each in found if not isinstance(each.content, VolumeListing)]
        later = [each for other in others for each in other.found]
        lost = [e for e in later if not isinstance(e.content, VolumeListing) and e not in kept]
        if lost or len(later) > len(others) * len(self.found):
            warn(f"the header extensions differ between the runs; only those of {path} are kept")
        if found == list(self.found):
            return self
        raw = self.raw[:_FLAG_BYTES] + b"".join(each.packed(self.byte_order) for each in found)
        return replace(self, raw=raw if found else bytes(_FLAG_BYTES), found=found)

    def take(self, indices: Ints) -> bytes:
        """Return the extension bytes for an image with the given volumes."""
        kept = [
            replace(e, content=e.content.take(indices))
            if isinstance(e.content, VolumeListing)
            else e
            for e in self.found
        ]
        if not any(isinstance(each.content, VolumeListing) for each in kept):
            return self.raw
        return self.raw[:_FLAG_BYTES] + b"".join(each.packed(self.byte_order) for each in kept)
