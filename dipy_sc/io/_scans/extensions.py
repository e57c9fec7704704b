"""The extensions of a NIfTI header, and cutting what they list for each volume."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import FormatError, warn
from dipy_sc.io._files.text import LINE_END, encoded
from dipy_sc.io._scans.join_metadata import PHASE_KEYS, joined_json, phase_scheme
from dipy_sc.io._scans.per_volume import MRTRIX_KEYS, Entries, Expected, Listing
from dipy_sc.io._scans.sidecar import json_listing

_FLAG_BYTES, _HEAD_BYTES, _ALIGNMENT = 4, 8, 16
_MIND = (20, 22)  # LONI's codes: each such extension holds one volume's b-value or direction
_REMEDY = "`mrconvert` writes a copy of the image without its extensions"


def _key_listing(text: str) -> Listing | None:
    """MRtrix's `key: value` lines. All lines of a key come to stand with its first."""
    pieces: list[str | Entries] = []
    rows: dict[str, list[str]] = {}
    line_end = match[0] if (match := LINE_END.search(text)) else "\n"
    for line in text.splitlines(keepends=True):
        key, row = line.partition(":")[0].strip(), line.rstrip("\r\n")
        if key not in MRTRIX_KEYS:
            pieces.append(line)
        elif key in rows:
            rows[key].append(row)
        else:
            rows[key] = [row]
            pieces += [Entries(key, rows[key], [line_end]), line_end]
    return Listing(pieces) if rows else None


def _listing(content: bytes, where: str, expected: Expected) -> Listing | None:
    """None for an extension that we do not understand."""
    text, count = content.rstrip(b"\0").decode("utf-8", "surrogateescape"), expected.n_volumes
    listing = json_listing(text, count, where)
    if listing is None and (listing := _key_listing(text)):
        keys = re.findall(r"^(\w+) *:", text, re.M)
        for key in sorted({key for key in keys if keys.count(key) == count} - {*MRTRIX_KEYS}):
            warn(f"{where}: {key} has {count} lines, and is kept whole")
    if listing is None or not listing.lists:
        return None
    return listing.checked(expected, where, _REMEDY)


def _joined_keys(runs: list[Listing], sizes: list[int]) -> Listing | None:
    """Of the other lines, only those that hold for every run stay."""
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
    return Listing(pieces)


def _joined(runs: list[Listing]) -> Listing | None:
    sizes = [len(run.lists[0].items) for run in runs]
    is_json = str(runs[0]).lstrip().startswith("{")
    return joined_json(runs, sizes) if is_json else _joined_keys(runs, sizes)


@dataclass(frozen=True)
class Extension:
    """Its content is a `Listing` if we can cut it."""

    code: int
    content: bytes | Listing

    def packed(self, byte_order: str) -> bytes:
        """As it stands in a file."""
        content = self.content
        data = encoded(str(content), "utf-8") if isinstance(content, Listing) else content
        data += bytes(-(len(data) + _HEAD_BYTES) % _ALIGNMENT)
        return struct.pack(f"{byte_order}ii", len(data) + _HEAD_BYTES, self.code) + data


@dataclass(frozen=True)
class Extensions:
    """All that lies between a header and its data."""

    raw: bytes
    byte_order: str
    found: Sequence[Extension] = ()
    per_volume: Sequence[int] = ()  # codes of which each volume has one extension

    @classmethod
    def of(cls, raw: bytes, byte_order: str, path: Path, expected: Expected) -> Self:
        """Check them against the scan, and warn of each that we cannot cut."""
        from nibabel.nifti1 import extension_codes

        stored, at = [], _FLAG_BYTES
        while raw[:1].strip(b"\0") and at + _ALIGNMENT <= len(raw):
            size, code = struct.unpack_from(f"{byte_order}ii", raw, at)
            if size < _HEAD_BYTES:
                break
            stored.append((code, raw[at + _HEAD_BYTES : at + size]))
            at += size
        codes = [code for code, _ in stored]
        for code in set(codes) & set(_MIND):
            if codes.count(code) != expected.n_volumes:
                raise FormatError(
                    f"{path} has {codes.count(code)} MiND extensions of code {code}, but "
                    f"{expected.n_volumes} volumes; {_REMEDY}"
                )
        per_volume = [code for code in dict.fromkeys(codes) if code in _MIND]
        found = []
        for code, content in stored:
            label = extension_codes.label.get(code, "unknown")
            where = f"the header extension '{label}' (code {code}) of {path}"
            is_mind = bool(per_volume) and code in (18, *_MIND)  # the first introduces them
            listing = None if is_mind else _listing(content, where, expected)
            if listing is None and not is_mind:
                warn(f"{where} is kept whole: if it lists the volumes, it will no longer match")
            found.append(Extension(code, listing or content))
        return cls(raw, byte_order, found, per_volume)

    def join(self, others: Sequence[Self], path: Path) -> Self:
        """With the entries of the others' volumes too. What cannot be joined is named."""
        found = []
        for number, own in enumerate(self.found):
            if own.code in self.per_volume:
                continue
            theirs = [other.found[number] for other in others if number < len(other.found)]
            listings = [each.content for each in theirs if isinstance(each.content, Listing)]
            if not isinstance(own.content, Listing):
                found.append(own)
            elif len(listings) == len(others) and (joined := _joined([own.content, *listings])):
                found.append(replace(own, content=joined))
            else:
                warn(
                    f"the header extension {number + 1} of {path} is left out: not all runs have it"
                )
        per_volume = [c for c in self.per_volume if all(c in other.per_volume for other in others)]
        found += [each for run in (self, *others) for each in run.found if each.code in per_volume]
        kept = [each for each in found if not isinstance(each.content, Listing)]
        later = [each for other in others for each in other.found if each.code not in per_volume]
        lost = [e for e in later if not isinstance(e.content, Listing) and e not in kept]
        if (
            lost
            or len(later) > len(others) * len(self.found)
            or per_volume != list(self.per_volume)
        ):
            warn(f"the header extensions differ between the runs; only those of {path} are kept")
        if found == list(self.found):
            return self
        raw = self.raw[:_FLAG_BYTES] + b"".join(each.packed(self.byte_order) for each in found)
        return replace(
            self, raw=raw if found else bytes(_FLAG_BYTES), found=found, per_volume=per_volume
        )

    def cut(self, indices: Ints) -> bytes:
        """What goes before the data of those volumes."""
        if not self.per_volume and not any(isinstance(e.content, Listing) for e in self.found):
            return self.raw
        kept = []
        for each in self.found:
            if isinstance(each.content, Listing):
                kept.append(replace(each, content=each.content.cut(indices)))
            elif each.code not in self.per_volume:
                kept.append(each)
        # MiND's follow their introduction, and so come last.
        by_code = [[e for e in self.found if e.code == code] for code in self.per_volume]
        kept += [own[volume] for volume in indices for own in by_code]
        return self.raw[:_FLAG_BYTES] + b"".join(each.packed(self.byte_order) for each in kept)
