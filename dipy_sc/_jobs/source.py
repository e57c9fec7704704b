"""What a job reads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from dipy_sc._errors import FormatError
from dipy_sc.algorithms._geometry import Floats, Ints
from dipy_sc.io._formats import fsl
from dipy_sc.io._lists import VolumeList
from dipy_sc.io._paths import gradients_beside, is_image, sidecar_beside
from dipy_sc.io._read import read_for_image, read_table
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._volumes import Image, affine_of


@dataclass(frozen=True)
class Scan:
    """A table, an image, or both; and the other files that have an entry for each volume."""

    table: Table | None
    image: Image | None = None
    affine: Floats | None = None
    companions: Sequence[Image | VolumeList] = ()
    other_inputs: Sequence[Path] = ()

    @property
    def gradients(self) -> Table:
        """The table, for the jobs that always have one."""
        assert self.table is not None
        return self.table

    @property
    def n_volumes(self) -> int:
        """Counting any trace volumes."""
        return self.image.n_volumes if self.image else len(self.gradients.bvals)

    @property
    def usable(self) -> Ints:
        """The volumes that are not traces."""
        return np.flatnonzero(~self.gradients.traces)

    @property
    def inputs(self) -> list[Path]:
        """Every file that was read or belongs to one."""
        paths = [each.path for each in (self.image, *self.companions) if each is not None]
        sidecars = filter(None, map(sidecar_beside, paths))
        return [*paths, *sidecars, *(self.table.files if self.table else ()), *self.other_inputs]

    def also_reading(self, paths: Sequence[Path]) -> Self:
        """With more inputs, which no output may replace."""
        return replace(self, other_inputs=[*self.other_inputs, *paths])


def found_beside(path: Path) -> list[Path]:
    """The files that reading `path` may bring along."""
    bvec = gradients_beside(path) if is_image(path) else None
    found = [bvec, fsl.partner(bvec or path, "bvec", "bval"), sidecar_beside(path)]
    return [each for each in found if each is not None]


def _companion(path: Path, n_volumes: int) -> Image | VolumeList:
    if not is_image(path):
        return VolumeList.open(path, n_volumes)
    image = Image.open(path)
    if image.n_volumes != n_volumes:
        raise FormatError(f"the companion {path} has {image.n_volumes} volumes, not {n_volumes}")
    return image


@dataclass(frozen=True)
class Source:
    """An image or a gradient file, and how to read it; `_options.READING` describes the fields.

    `reference` is an image that only lends its affine.
    """

    path: Path
    bvec: Path | None = None
    bval: Path | None = None
    reference: Path | None = None
    companions: Sequence[Path] = ()
    in_format: str | None = None
    b_max: float | None = None
    n_volumes: int | None = None
    bvals: Sequence[float] | None = None
    b0_threshold: float = 50
    drop_trace: bool = False

    def load(self, need_table: bool = True) -> Scan:
        """Read and check everything but the images' data."""
        options = ReadOptions(
            self.bval, self.in_format, self.b_max, self.n_volumes, self.bvals, self.b0_threshold
        )
        image = Image.open(self.path) if is_image(self.path) else None
        if image is None and self.bvec is not None:
            raise FormatError(
                f"{self.path} is no image, so bvec has no use; name one gradient file"
            )
        if image is None:
            table = read_table(self.path, options)
        elif need_table or self.bvec or self.bval or gradients_beside(self.path):
            table = read_for_image(image, self.bvec, options)
        else:
            table = None
        if table is not None and need_table and not self.drop_trace:
            table.refuse_traces("pass drop_trace=True to leave it out")
        n_volumes = Scan(table, image).n_volumes
        companions = [_companion(path, n_volumes) for path in self.companions]
        if self.reference is not None:
            return Scan(table, image, affine_of(self.reference), companions, [self.reference])
        return Scan(table, image, image.affine if image else None, companions)

    def load_directions(self, bvals: Sequence[float]) -> Scan:
        """Like `load`, with b-values to fall back on if the file has only directions."""
        try:
            return self.load()
        except FormatError as error:
            try:
                return replace(self, bvals=bvals).load()
            except FormatError:
                raise error from None
