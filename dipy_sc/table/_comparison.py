"""The comparison of two tables, volume by volume: in b, direction, b-tensor shape and timings."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.table._alignment import agree, fit_transform
from dipy_sc.table._bval_groups import same_bval
from dipy_sc.table._encodings import describe_encoding, parameter_name, spherical_volumes
from dipy_sc.table._kinds import SHAPE_GAP, differ
from dipy_sc.table._shells import shell_bvals
from dipy_sc.table._table import TIMINGS, Table

MOTION_TOLERANCE = np.radians(8)  # by which motion correction may change a direction
# The times of two scans follow one pattern if, as fractions of the longest, they differ by no more.
_SAME_PATTERN = 0.05
_PARAMETERS = ("shape", *TIMINGS)


@dataclass(frozen=True)
class TableComparison:
    """The `volumes` of a table, each beside the one of `reference_volumes` that it should equal.

    Each mask has an entry for each such pair. `max_angle` is in radians.
    """

    table: Table
    reference: Table
    volumes: Ints
    reference_volumes: Ints
    max_angle: float = MOTION_TOLERANCE

    @classmethod
    def in_order(cls, table: Table, reference: Table) -> Self:
        """Compare tables of one length volume by volume, apart from their common b0s."""
        volumes = np.flatnonzero(~(table.b0s & reference.b0s))
        return cls(table, reference, volumes, volumes)

    @cached_property
    def other_bvals(self) -> Bools:
        """The mask of the pairs whose b-values differ, as do those of their shells."""
        rows, theirs = self.volumes, self.reference_volumes
        same = same_bval(self.table.bvals[rows], self.reference.bvals[theirs])
        if not same.all():
            same |= same_bval(shell_bvals(self.table)[rows], shell_bvals(self.reference)[theirs])
        return ~same

    @cached_property
    def _directed(self) -> Bools:
        own, other = (
            each.bvecs.any(axis=1) & ~spherical_volumes(each)
            for each in (self.table, self.reference)
        )
        return own[self.volumes] & other[self.reference_volumes]

    @cached_property
    def directions(self) -> tuple[Floats, Floats]:
        """The reference's unit vectors and the table's, of the pairs that have directions."""
        own, other = self.volumes[self._directed], self.reference_volumes[self._directed]
        return self.reference.unit[other], self.table.unit[own]

    @cached_property
    def transform(self) -> Floats:
        """The orthogonal matrix that takes most of the reference's directions to the table's."""
        return fit_transform(*self.directions, self.max_angle)

    def other_directions(self, aligned: bool = True) -> Bools:
        """Return the mask of the pairs whose axes differ, by default after the `transform`."""
        moved, transform = self._directed.copy(), self.transform if aligned else np.eye(3)
        moved[self._directed] = ~agree(*self.directions, transform, self.max_angle)
        return moved

    def _stated(self, name: str) -> list[Floats | None]:
        """Return the table's and the reference's shapes, or their times in seconds."""
        found = []
        for table, rows in (self.table, self.volumes), (self.reference, self.reference_volumes):
            values = table.stated(name)
            if values is not None and name in TIMINGS:
                values = TIMINGS[name].in_seconds(values)
            found.append(None if values is None else values[rows])
        return found

    def other_encodings(self) -> Iterator[tuple[str, Bools, str]]:
        """Yield each parameter that both tables state and in which they differ.

        With its name come the mask of the pairs, and the values of the first of them as text.
        """
        for name in _PARAMETERS:
            own, other = self._stated(name)
            if own is not None and other is not None and (found := differ(name, own, other)).any():
                texts = (describe_encoding({name: x[found][0]}, [name]) for x in (own, other))
                yield parameter_name(name), found, ", not ".join(texts)

    def other_patterns(self) -> Iterator[tuple[str, Bools]]:
        """Yield each parameter that divides the volumes of the two tables differently.

        A table without shapes is linear, and one without a list of times has a single one.
        """
        for name in _PARAMETERS:
            stated = self._stated(name)
            pair = np.array([np.ones(len(self.volumes)) if x is None else x for x in stated])
            if name in TIMINGS:
                pair /= pair.max(axis=1, keepdims=True, initial=1e-9)
            found = np.abs(pair[0] - pair[1]) > (_SAME_PATTERN if name in TIMINGS else SHAPE_GAP)
            if found.any():
                yield parameter_name(name), found

    def not_compared(self) -> list[str]:
        """Return the parameters that only one table states, and that distinguish its volumes."""
        both = [
            parameter_name(n) for n in _PARAMETERS if all(x is not None for x in self._stated(n))
        ]
        return [name for name, _ in self.other_patterns() if name not in both]
