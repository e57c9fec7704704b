"""Texts that list something for each volume, and cutting those lists and nothing else."""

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
from dipy_sc.table import _protocols
from dipy_sc.table._frames import in_frame
from dipy_sc.table._table import B0_THRESHOLD, Table

MRTRIX_KEYS = ("dw_scheme", "pe_scheme")  # x y z b, and the phase encoding, of each volume

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan", re.I)


@dataclass(frozen=True)
class Expected:
    """What the files of a scan must agree with.

    `earlier` are the indices by which the scan was itself cut, if they were saved beside it.
    """

    n_volumes: int
    table: Table | None = None
    earlier: Ints | None = None
    affine: Floats | None = None


@dataclass(frozen=True)
class Entries:
    """The text of each volume's entry, and what stands between one and the next."""

    name: str
    items: Sequence[str]
    separators: Sequence[str]

    @classmethod
    def at(cls, name: str, text: str, spans: Sequence[tuple[int, int]], separator: str) -> Self:
        """From where they start and end in a text. `separator` serves if there is only one."""
        between = [text[end:start] for (_, end), (start, _) in pairwise(spans)]
        return cls(name, [text[start:end] for start, end in spans], between or [separator])

    def __str__(self) -> str:
        before = chain([""], self.separators, repeat(self.separators[-1]))
        return "".join(mark + item for mark, item in zip(before, self.items, strict=False))


@dataclass(frozen=True)
class Count:
    """A place that states the number of volumes."""

    value: int

    def __str__(self) -> str:
        return str(self.value)


def _table_difference(items: Sequence[str], table: Table, may_turn: bool = True) -> str | None:
    """How MRtrix's rows of x y z b depart from a table."""
    rows = [_NUMBER.findall(item)[:4] for item in items]
    if any(len(row) < 4 for row in rows):
        return None
    # MRtrix may take a trace for a b0, and a low b for 0.
    numbers = np.nan_to_num(np.array(rows, dtype=float))
    judged = np.flatnonzero(table.bvecs.any(axis=1) | (table.b0s & numbers[:, :3].any(axis=1)))
    threshold = max(table.b0_threshold, B0_THRESHOLD)
    vectors, bvals = table.bvecs.copy(), table.bvals.copy()
    reference = Table.of(table.bvals, table.bvecs, threshold)
    vectors[judged], differences = numbers[judged, :3], []
    for scale in (1, (vectors[judged] ** 2).sum(axis=1)):  # lengths may scale b
        bvals[judged] = numbers[judged, 3] * scale
        differences.append(
            _protocols.difference(Table.of(bvals, vectors, threshold), reference, may_turn)
        )
    return differences[0] if all(differences) else None


@dataclass(frozen=True)
class Listing:
    """A text in pieces: lists with an entry for each volume, and the rest as it was."""

    pieces: Sequence[str | Entries | Count]

    @property
    def lists(self) -> list[Entries]:
        """The pieces that go with the volumes."""
        return [piece for piece in self.pieces if isinstance(piece, Entries)]

    def __str__(self) -> str:
        return "".join(map(str, self.pieces))

    def cut(self, indices: Ints) -> Self:
        """With the entries of those volumes."""
        pieces = list(self.pieces)
        for k, piece in enumerate(pieces):
            if isinstance(piece, Entries):
                pieces[k] = replace(piece, items=[piece.items[volume] for volume in indices])
            elif isinstance(piece, Count):
                pieces[k] = Count(len(indices))
        return replace(self, pieces=pieces)

    @property
    def rest(self) -> list[str]:
        """What does not go with the volumes."""
        return [piece for piece in self.pieces if isinstance(piece, str)]

    def join(self, others: Sequence[Self]) -> Self | None:
        """With their entries after its own; None unless they have the same lists."""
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

    def _fault(self, expected: Expected) -> str | None:
        for entries in self.lists:
            name, count = entries.name, len(entries.items)
            if count != expected.n_volumes:
                return f"{name} has {count} entries, but the scan has {expected.n_volumes} volumes"
            if name == "dw_scheme" and expected.table is not None:
                difference = _table_difference(entries.items, expected.table)
                if difference is not None:
                    return f"{name} is not the scan's gradient table: {difference}"
        return None

    def has_other_axes(self, expected: Expected) -> bool:
        """Whether a dw_scheme points elsewhere in the world than the scan's table does."""
        table = expected.table
        if table is None or expected.affine is None or table.frame not in ("image", "world"):
            return False
        world = in_frame(table, "world", expected.affine)
        schemes = [entries.items for entries in self.lists if entries.name == "dw_scheme"]
        return any(_table_difference(items, world, may_turn=False) for items in schemes)

    def checked(self, expected: Expected, where: str, remedy: str) -> Self:
        """Refuse lists that contradict the scan, unless version 0.1 left them uncut."""
        fault, earlier = self._fault(expected), expected.earlier
        if fault is None:
            return self
        if earlier is not None and all(len(each.items) > earlier.max() for each in self.lists):
            mended = self.cut(earlier)
            if mended._fault(expected) is None:
                warn(
                    f"{where} lists the volumes of the scan that this one was cut from; the "
                    "indices saved beside it say which entries apply"
                )
                return mended
        raise FormatError(f"{where}: {fault}; {remedy}")


@dataclass(frozen=True)
class TextFile:
    """A sidecar or a list, in its own encoding."""

    path: Path
    listing: Listing
    codec: str

    def write(self, wanted: Mapping[Path, Ints], outputs: Outputs) -> None:
        """Stage a file for each path, with those volumes in that order."""
        for path, indices in wanted.items():
            outputs.stage(path).write_bytes(encoded(str(self.listing.cut(indices)), self.codec))
