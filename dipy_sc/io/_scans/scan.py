"""The one scan: a table, and everything else that has an entry for each volume."""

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
class Attached:
    """A file of a scan. Its role is "image", "companions" or "sidecars".

    A result's copy is named by the result's prefix and `ending`. The files of several runs that
    have the same `slot` are joined.
    """

    content: Image | TextFile
    role: str
    ending: str
    slot: str


@dataclass(frozen=True)
class Scan:
    """Jobs cut the scan, never a part of it. Its files are cut when they are written.

    Only an image that is cut by given indices may lack a table.
    """

    table: Table | None
    n_volumes: int
    attach: Callable[[], Sequence[Attached]] = tuple  # opens and checks its files, for cutting
    affine: Floats | None = None
    inputs: Sequence[Path] = ()  # every file that was read or belongs to one; none is overwritten
    indices: Ints | None = None  # of its volumes in those files; None until it is cut
    foreign: Path | None = None  # an image that is not NIfTI: we read its table, but cannot cut it

    @property
    def gradients(self) -> Table:
        """The table, for the jobs that always have one."""
        assert self.table is not None
        return self.table

    @property
    def has_traces(self) -> bool:
        """Whether some volumes are to be left out in any case."""
        return self.table is not None and bool(self.table.traces.any())

    def cut(self, indices: Ints) -> Self:
        """Some of the volumes, in any order."""
        return replace(
            self,
            table=None if self.table is None else self.table.cut(indices),
            n_volumes=len(indices),
            indices=indices if self.indices is None else self.indices[indices],
        )

    def without_traces(self) -> Self:
        """Cut only if there are any."""
        return self.cut(np.flatnonzero(~self.gradients.traces)) if self.has_traces else self

    def also_reading(self, paths: Sequence[Path]) -> Self:
        """With more inputs."""
        return replace(self, inputs=[*self.inputs, *paths])
