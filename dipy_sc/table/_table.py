"""The internal gradient table, which holds all that is known about each volume."""

import math
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.base._messages import FormatError, SchemeError, opt

# "image" is FSL's frame, which dipy uses, and "world" is MRtrix's scanner coordinates. "free" marks
# a scheme that has not been acquired, and so is valid in any frame. The frame of any other format
# has that format's name.
Frame = str

B0_THRESHOLD = 50  # dipy's default


def _column(attribute: str | None = None) -> Any:
    """Declare a column; `attribute` is its name on a GradientTable, if it is public there."""
    return field(default=None, metadata={"attribute": attribute})


def _normalised(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where((lengths > 0) & (np.abs(lengths - 1) > 1e-15), lengths, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """A gradient table. Each column has a row for each volume, is a scalar, or is None.

    `take`, `join` and conversion to and from a GradientTable preserve every column. Pickled
    GradientTables store these fields by name, so the names must not change.
    """

    bvals: Floats = _column("bvals")
    bvecs: Floats = _column("bvecs")
    b0s: Bools = _column("b0s_mask")
    btens: Floats | None = _column("btens")
    big_delta: Any = _column("big_delta")  # seconds
    small_delta: Any = _column("small_delta")
    strength: Floats | None = _column()  # T/m, from a Stejskal-Tanner scheme
    echo_time: Floats | None = _column()
    b_delta: Floats | None = _column()  # the b-tensor shapes as read, which a b0's tensor lacks
    phase_encoding: Floats | None = _column()  # (volumes, 3) a signed image axis, or zeros
    extra: np.ndarray | None = _column("extra_columns")  # a file's further columns, as text
    trace_marks: Bools | None = _column("trace_mask")
    as_written: Floats | None = _column()  # the vectors as in the file, not normalised

    b0_threshold: float = B0_THRESHOLD
    frame: Frame = "image"
    guessed_in: str | None = None  # the file's name, if its frame is only assumed
    affine: Floats | None = None  # of the image that was read with the table
    common_echo_time: float | None = None  # of all volumes, if the sidecar has one number
    acquired: bool = False  # whether it was read with an image, and so can no longer be changed
    source: str | None = None  # of a design: "catalogue", "search" or the paper's method
    files: tuple[Path, ...] = ()  # the files that were read

    @classmethod
    def of(cls, bvals: Floats, bvecs: Floats, b0_threshold: float, **more: Any) -> Self:
        """Build a table in which the volumes with b up to the threshold are b0s."""
        b0s = bvals <= b0_threshold
        return cls(bvals=bvals, bvecs=bvecs, b0s=b0s, b0_threshold=b0_threshold, **more)

    def __len__(self) -> int:
        return len(self.bvals)

    @property
    def unit(self) -> Floats:
        """The vectors normalised to unit length; zero vectors stay zero."""
        return _normalised(self.bvecs)

    @property
    def q(self) -> Floats:
        """The points in q-space, in units of the largest |q|."""
        return self.unit * np.sqrt(self.bvals / (self.bvals[~self.traces].max() or 1))[:, None]

    @property
    def undirected(self) -> Bools:
        """The mask of the weighted volumes that have no direction."""
        return ~self.b0s & ~self.bvecs.any(axis=1)

    @property
    def traces(self) -> Bools:
        """The mask of the volumes that are marked as trace images, which every job omits."""
        return np.zeros(len(self), bool) if self.trace_marks is None else self.trace_marks

    def refuse_undirected(self, remedy: str, among: Ints | None = None) -> None:
        """Raise an error that lists the weighted volumes without a direction, if any."""
        found = np.flatnonzero(self.undirected) if among is None else among[self.undirected[among]]
        if len(found):
            where = f"{self.files[0]}: " if self.files else ""
            names = ", ".join(map(str, found[:8])) + (", ..." if len(found) > 8 else "")
            highest, values = self.bvals[found].max(), [f"{b:g}" for b in self.bvals[found[:8]]]
            listed = values[0] if np.ptp(self.bvals[found]) == 0 else ", ".join(values)
            if not self.b0s.any() and highest < self.bvals[self.bvecs.any(axis=1)].min(
                initial=np.inf
            ):
                remedy += (
                    f"; but if it is a b0, pass {opt('b0_threshold', str(math.ceil(highest)))}"
                )
            raise FormatError(
                f"{where}volume {names} (from 0): b = {listed} but no direction, "
                f"like a trace image; {remedy}"
            )

    def _has_rows(self, name: str) -> bool:
        return np.shape(getattr(self, name))[:1] == (len(self),)

    def take(self, indices: Ints) -> Self:
        """Return the table of the given volumes, in the given order."""
        rows: dict[str, Any] = {}
        for name in filter(self._has_rows, COLUMNS):
            rows[name] = np.asarray(getattr(self, name))[indices]
        return replace(self, **rows)

    def _for_each_volume(self, name: str) -> Any:
        """Return a column with a row for each volume, or None if its values are unknown."""
        value = getattr(self, name)
        if value is not None:
            return value if self._has_rows(name) else np.full(len(self), value)
        if name == "btens":
            return np.einsum("n,ni,nj->nij", self.bvals, self.unit, self.unit)
        usual = {"b_delta": np.ones(len(self)), "phase_encoding": np.zeros((len(self), 3))}
        return {"trace_marks": self.traces, "as_written": self.bvecs, **usual}.get(name)

    def join(self, other: Self) -> Self:
        """Concatenate this table with another, which must have the same columns and frame."""
        joined: dict[str, Any] = {"b0_threshold": max(self.b0_threshold, other.b0_threshold)}
        for name in COLUMNS:
            same = np.array_equal(getattr(self, name), getattr(other, name))
            if same and not self._has_rows(name):
                continue
            own, more = self._for_each_volume(name), other._for_each_volume(name)
            if own is None or more is None or np.shape(own)[1:] != np.shape(more)[1:]:
                what = "further columns" if name == "extra" else f"timings ({name})"
                remedy = "convert both to FSL's format, which has none"
                if name == "echo_time":
                    remedy = "remove the .echotime file or the list of echo times"
                raise SchemeError(
                    f"the tables cannot be joined: they differ in which {what} they have; "
                    f"give them the same, or {remedy}"
                )
            joined[name] = np.concatenate([own, more])
        return replace(self, **joined, files=self.files + other.files)

    def excluding(self, volumes: Ints) -> Self:
        """Mark volumes as traces, so that they keep their indices but are never selected."""
        out = np.isin(np.arange(len(self)), volumes)
        return replace(self, b0s=self.b0s & ~out, trace_marks=self.traces | out)

    def transformed(self, matrix: Floats) -> Self:
        """Return the table with its vectors and b-tensors rotated or reflected by `matrix`."""
        btens = None if self.btens is None else matrix @ self.btens @ matrix.T
        return replace(self.with_vectors(self.bvecs @ matrix.T), btens=btens)

    def with_vectors(self, bvecs: Floats) -> Self:
        """Return the table with its vectors replaced."""
        return replace(self, bvecs=bvecs + 0.0, as_written=None)  # the sum turns -0 into 0


# Each column's attribute on a GradientTable, or None.
COLUMNS = {each.name: each.metadata["attribute"] for each in fields(Table) if each.metadata}
