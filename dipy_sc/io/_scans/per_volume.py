"""Texts with an entry for each volume, in which entries are selected and the rest is preserved."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise, repeat
from pathlib import Path
from typing import Self

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import FormatError, warn
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.text import encoded
from dipy_sc.io._scans.phase_encoding import with_bids_keys
from dipy_sc.table import _protocols
from dipy_sc.table._frames import in_frame
from dipy_sc.table._table import B0_THRESHOLD, TIMINGS, Table

MRTRIX_KEYS = ("dw_scheme", "pe_scheme")  # x y z b, and the phase encoding, of each volume

_TIMING_KEYS = {timing.key for timing in TIMINGS.values()}
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan", re.I)


@dataclass(frozen=True)
class Expected:
    """The properties of a scan that its files must agree with.

    `saved_indices` holds the indices with which the scan was itself extracted, if they are saved
    beside it.
    """

    n_volumes: int
    table: Table | None = None
    saved_indices: Ints | None = None
    affine: Floats | None = None


@dataclass(frozen=True)
class Entries:
    """The text of each volume's entry, and the separators between the entries."""

    name: str
    items: Sequence[str]
    separators: Sequence[str]

    @classmethod
    def at(cls, name: str, text: str, spans: Sequence[tuple[int, int]], separator: str) -> Self:
        """Build from the entries' spans in a text. `separator` is used if there is one entry."""
        between = [text[end:start] for (_, end), (start, _) in pairwise(spans)]
        return cls(name, [text[start:end] for start, end in spans], between or [separator])

    def __str__(self) -> str:
        before = chain([""], self.separators, repeat(self.separators[-1]))
        return "".join(mark + item for mark, item in zip(before, self.items, strict=False))


@dataclass(frozen=True)
class Count:
    """A field in a text that states the number of volumes."""

    value: int

    def __str__(self) -> str:
        return str(self.value)


def _table_difference(
    items: Sequence[str], table: Table, allow_rotation: bool = True
) -> str | None:
    """Describe how MRtrix's rows of x y z b differ from a table, or return None."""
    rows = [_NUMBER.findall(item)[:4] for item in items]
    if any(len(row) < 4 for row in rows):
        return None
    # MRtrix may treat a trace image as a b0, and store a low b-value as 0.
    numbers = np.nan_to_num(np.array(rows, dtype=float))
    compared = np.flatnonzero(table.bvecs.any(axis=1) | (table.b0s & numbers[:, :3].any(axis=1)))
    threshold = max(table.b0_threshold, B0_THRESHOLD)
    vectors, bvals = table.bvecs.copy(), table.bvals.copy()
    reference = Table.of(table.bvals, table.bvecs, threshold)
    vectors[compared], differences = numbers[compared, :3], []
    for scale in (1, (vectors[compared] ** 2).sum(axis=1)):  # lengths may scale b
        bvals[compared] = numbers[compared, 3] * scale
        differences.append(
            _protocols.difference(Table.of(bvals, vectors, threshold), reference, allow_rotation)
        )
    return differences[0] if all(differences) else None


@dataclass(frozen=True)
class VolumeListing:
    """A text that is split into per-volume lists and the literal text around them."""

    pieces: Sequence[str | Entries | Count]

    @property
    def lists(self) -> list[Entries]:
        """The pieces that have an entry for each volume."""
        return [piece for piece in self.pieces if isinstance(piece, Entries)]

    def __str__(self) -> str:
        return "".join(map(str, self.pieces))

    def take(self, indices: Ints) -> Self:
        """Return the text with only the entries of the given volumes."""
        pieces = list(self.pieces)
        for k, piece in enumerate(pieces):
            if isinstance(piece, Entries):
                pieces[k] = replace(piece, items=[piece.items[volume] for volume in indices])
            elif isinstance(piece, Count):
                pieces[k] = Count(len(indices))
        return replace(self, pieces=pieces)

    def with_constant_timings(self) -> Self:
        """Return the JSON text with one number in place of each list of equal times."""
        pieces = list(self.pieces)
        for k, piece in enumerate(pieces):
            is_timing = isinstance(piece, Entries) and piece.name in _TIMING_KEYS
            if isinstance(piece, Entries) and is_timing and len(set(piece.items)) == 1:
                before, after = str(pieces[k - 1]), str(pieces[k + 1])
                number = piece.items[0]
                pieces[k - 1 : k + 2] = before.rpartition("[")[0], number, after.partition("]")[2]
        return replace(self, pieces=pieces)

    @property
    def rest(self) -> list[str]:
        """The pieces that do not depend on the volumes."""
        return [piece for piece in self.pieces if isinstance(piece, str)]

    def join(self, others: Sequence[Self]) -> Self | None:
        """Append the entries of other texts, or return None unless all have the same lists."""
        names = [entries.name for entries in self.lists]
        if any([entries.name for entries in other.lists] != names for other in others):
            return None
        runs = zip(*(each.lists for each in (self, *others)), strict=True)
        pieces = list(self.pieces)
        for k, piece in enumerate(pieces):
            if isinstance(piece, Entries):
                lists = next(runs)
                longest = max(lists, key=lambda entries: len(entries.items))
                pieces[k] = replace(longest, items=[item for each in lists for item in each.items])
        return replace(self, pieces=pieces)

    def _mismatch(self, expected: Expected) -> str | None:
        for entries in self.lists:
            name, count = entries.name, len(entries.items)
            if count != expected.n_volumes:
                return f"{name} has {count} entries, but the scan has {expected.n_volumes} volumes"
            if name == "dw_scheme" and expected.table is not None:
                difference = _table_difference(entries.items, expected.table)
                if difference is not None:
                    return f"{name} is not the scan's gradient table: {difference}"
        return None

    def warn_of_frame_mismatch(self, expected: Expected, path: Path) -> None:
        """Warn if a dw_scheme disagrees with the scan's table in scanner coordinates."""
        table = expected.table
        if table is None or expected.affine is None or table.frame not in ("image", "world"):
            return
        world = in_frame(table, "world", expected.affine)
        schemes = [entries.items for entries in self.lists if entries.name == "dw_scheme"]
        if any(_table_difference(items, world, allow_rotation=False) for items in schemes):
            warn(
                f"the dw_scheme of {path} is rotated or mirrored relative to the scan's gradient "
                "table; both are subsampled, but only one can be right"
            )

    def checked(self, expected: Expected, where: str, remedy: str) -> Self:
        """Raise if a list contradicts the scan.

        A subsampled scan may have the whole lists of its original. They are repaired with the
        indices that are saved beside it.
        """
        mismatch, saved = self._mismatch(expected), expected.saved_indices
        if mismatch is None:
            return self
        if saved is not None and all(len(each.items) > saved.max() for each in self.lists):
            repaired = self.take(saved)
            if repaired._mismatch(expected) is None:
                warn(
                    f"{where} lists the volumes of the scan from which this one was extracted; the "
                    "indices saved beside it were used to select the right entries"
                )
                return repaired
        raise FormatError(f"{where}: {mismatch}; {remedy}")


@dataclass(frozen=True)
class TextFile:
    """A sidecar or a list, with the encoding in which it was read."""

    path: Path
    listing: VolumeListing
    codec: str

    def write(self, wanted: Mapping[Path, Ints], outputs: Outputs) -> None:
        """Stage a file for each path, with the given volumes in the given order."""
        for path, indices in wanted.items():
            text = str(self.listing.take(indices).with_constant_timings())
            if any(e.name == "pe_scheme" and len(set(e.items)) > 1 for e in self.listing.lists):
                text = with_bids_keys(text)
            outputs.stage(path).write_bytes(encoded(text, self.codec))
