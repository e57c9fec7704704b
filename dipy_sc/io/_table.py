"""A gradient table as a file holds it, and the options for reading one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc._errors import FormatError
from dipy_sc._tables import check_table, make_table
from dipy_sc.algorithms._geometry import Bools, Floats, Ints

# "image" is FSL's frame, which dipy uses; "world" is MRtrix's; "free" is a scheme that has
# not been scanned, for which any frame is as good. Other formats have a frame of their own name.
Frame = str


@dataclass(frozen=True)
class ReadOptions:
    """What a file may leave open; see `read_gradients`."""

    bval: Path | None = None
    format: str | None = None
    b_max: float | None = None
    n_volumes: int | None = None
    bvals: float | Sequence[float] | None = None
    b0_threshold: float = 50


@dataclass(frozen=True)
class Table:
    """One row for each volume.

    Attributes
    ----------
    bvals, bvecs : the file's own numbers, unless lengths encoded b. Missing vectors are zero.
    extra : (volumes, k) further columns, as text.
    pulses : (volumes, 4) G, Delta, delta and TE in SI units, from a Stejskal-Tanner scheme.
    """

    bvals: Floats
    bvecs: Floats
    frame: Frame
    b0_threshold: float = 50
    extra: np.ndarray | None = None
    pulses: Floats | None = None
    format: str = "fsl"
    frame_assumed: bool = False
    files: tuple[Path, ...] = field(default=())

    @classmethod
    def from_gtab(cls, gtab: GradientTable) -> Self:
        """The numbers of a GradientTable."""
        check_table(gtab)
        bvecs = np.where(np.isfinite(gtab.bvecs).all(axis=1, keepdims=True), gtab.bvecs, 0.0)
        frame: Frame = "free" if getattr(gtab, "_unscanned", False) else "image"
        extra = getattr(gtab, "extra_columns", None)
        return cls(np.array(gtab.bvals, dtype=float), bvecs, frame, gtab.b0_threshold, extra)

    @property
    def unit(self) -> Floats:
        """The vectors at length one, or zero."""
        lengths = np.linalg.norm(self.bvecs, axis=1, keepdims=True)
        return self.bvecs / np.where((lengths > 0) & (np.abs(lengths - 1) > 1e-15), lengths, 1)

    @property
    def traces(self) -> Bools:
        """The weighted volumes that have no direction."""
        return (self.bvals > self.b0_threshold) & ~self.bvecs.any(axis=1)

    def refuse_traces(self, remedy: str, among: Ints | None = None) -> None:
        """Raise if there are any, and name them."""
        found = np.flatnonzero(self.traces) if among is None else among[self.traces[among]]
        if len(found):
            names = ", ".join(map(str, found[:8])) + (", ..." if len(found) > 8 else "")
            raise FormatError(
                f"{''.join(f'{path}: ' for path in self.files[:1])}volume {names} (from 0): "
                f"b = {self.bvals[found[0]]:g} but no direction, like a trace image; {remedy}"
            )

    def cut(self, indices: Ints) -> Self:
        """Some of the rows."""
        return replace(
            self,
            bvals=self.bvals[indices],
            bvecs=self.bvecs[indices],
            extra=None if self.extra is None else self.extra[indices],
            pulses=None if self.pulses is None else self.pulses[indices],
        )

    def gtab(self) -> GradientTable:
        """As a GradientTable, with any traces marked."""
        gtab = make_table(self.bvals.copy(), self.unit, self.b0_threshold)
        if self.pulses is not None:
            gtab.big_delta, gtab.small_delta = self.pulses[:, 1].copy(), self.pulses[:, 2].copy()
        if self.extra is not None:
            gtab.extra_columns = self.extra
        if self.traces.any():
            gtab.trace_mask = self.traces
        return gtab
