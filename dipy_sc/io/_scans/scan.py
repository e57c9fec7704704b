"""A scan: a gradient table, and every file that has an entry for each volume."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.io._scans.image import Image
from dipy_sc.io._scans.per_volume import TextFile
from dipy_sc.table._table import Table


@dataclass(frozen=True)
class ScanFile:
    """A per-volume file of a scan, whose role is "image", "companions" or "sidecars".

    Its output is named by the output prefix and `ending`. When runs are joined, files with the same
    `slot` are concatenated.
    """

    content: Image | TextFile
    role: str
    ending: str
    slot: str


@dataclass(frozen=True)
class Scan:
    """A table and its files, from which volumes are always selected together.

    The selection is applied to the files when they are written. Only an image that is subsampled by
    given indices may lack a table.
    """

    table: Table | None
    n_volumes: int
    open_files: Callable[[], Sequence[ScanFile]] = tuple  # opens and checks the files
    affine: Floats | None = None
    inputs: Sequence[Path] = ()  # the input files, which are never overwritten
    indices: Ints | None = None  # the selected volumes of the input; None before `take`
    non_nifti: Path | None = None  # the image, if it is in MRtrix or NRRD format

    @property
    def gradients(self) -> Table:
        """The table, for the jobs that always have one."""
        assert self.table is not None
        return self.table

    @property
    def has_traces(self) -> bool:
        """Whether any volumes are marked as traces, and so are always omitted."""
        return self.table is not None and bool(self.table.traces.any())

    def take(self, indices: Ints) -> Self:
        """Return the scan with the given volumes, in the given order."""
        return replace(
            self,
            table=None if self.table is None else self.table.take(indices),
            n_volumes=len(indices),
            indices=indices if self.indices is None else self.indices[indices],
        )

    def without_traces(self) -> Self:
        """Return the scan without its trace volumes, or unchanged if it has none."""
        return self.take(np.flatnonzero(~self.gradients.traces)) if self.has_traces else self

    def with_inputs(self, paths: Sequence[Path]) -> Self:
        """Return the scan with more files protected as inputs."""
        return replace(self, inputs=[*self.inputs, *paths])
