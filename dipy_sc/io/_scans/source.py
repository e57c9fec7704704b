"""Reading a scan: an image or a gradient file, with its related files and its companions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dipy_sc.base._messages import FormatError, SchemeError, opt
from dipy_sc.base._options import REQUIRED, option
from dipy_sc.io._files.paths import (
    gradients_beside,
    header_format,
    is_image,
    sidecar_beside,
    stem_of,
)
from dipy_sc.io._gradients import encoding_files
from dipy_sc.io._gradients.detect_format import parse
from dipy_sc.io._gradients.formats import fsl
from dipy_sc.io._gradients.formats.mif import has_dw_scheme
from dipy_sc.io._gradients.read_options import Parsed, ReadOptions
from dipy_sc.io._gradients.resolve_bvals import resolve_table
from dipy_sc.io._scans.bids import scan_at, sidecars_of
from dipy_sc.io._scans.companions import open_scan_files, warn_of_other_lists
from dipy_sc.io._scans.image import Image, affine_of, files_of, open_image
from dipy_sc.io._scans.mrtrix_image import MrtrixImage
from dipy_sc.io._scans.per_volume import Expected
from dipy_sc.io._scans.scan import Scan, ScanFile
from dipy_sc.io._scans.sidecar import metadata_in, with_metadata
from dipy_sc.table._dipy import Indices, excluded
from dipy_sc.table._table import B0_THRESHOLD, Table


def related_files(path: Path) -> list[Path]:
    """Return the files beside `path` that may be read together with it."""
    if is_image(path):
        table = gradients_beside(path)
        bvec = table or path.with_name(f"{stem_of(path)}.bvec")
        found = [table, fsl.paired_file(bvec, "bvec", "bval"), sidecar_beside(path)]
    else:
        found = [fsl.paired_file(path, "bvec", "bval"), fsl.paired_file(path, "bval", "bvec")]
        found.append(encoding_files.beside([path], ".json"))
    found += [encoding_files.beside([path], suffix) for suffix in encoding_files.SUFFIXES]
    return [each for each in found if each is not None]


def empty_scan(read_options: ReadOptions, file_option: str) -> Scan:
    """Return a scan without volumes, for a job whose optional input file is not given.

    Setting any read option is then an error.
    """
    if name := next(iter(read_options.changed()), None):
        raise SchemeError(f"{opt(name)} has an effect only with {opt(file_option)}")
    return Scan(Table.of(np.zeros(0), np.zeros((0, 3)), B0_THRESHOLD, frame="free"), 0)


@dataclass(frozen=True, kw_only=True)
class Source(ReadOptions):
    """The files of a scan, and how to read them."""

    path: Path = option(REQUIRED, "file", "a gradient file, or an image", flags=("INPUT",))
    bvec: Path | None = option(None, "file", "an image's gradient file, if it is not beside it")
    reference: Path | None = option(
        None,
        "file",
        "an image whose affine converts between image (FSL) and scanner (MRtrix) coordinates",
        flags=("--image",),
    )
    companions: Sequence[Path] = option(
        (),
        "files",
        "further images or per-volume lists to subsample with the same indices",
        flags=("--companion",),
    )

    def _with_inherited_table(self) -> Self:
        """Name the bvec and bval that a file in a BIDS dataset lacks, if it inherits them."""
        if (
            (self.bvec and self.bval)
            or header_format(self.path)
            or not (scan := scan_at(self.path))
        ):
            return self
        table = self.bvec or (gradients_beside(self.path) if is_image(self.path) else self.path)
        found: dict[str, Any] = {}
        if table is None and scan.inherited(".bvec"):
            table = found["bvec"] = scan.nearest(".bvec")
        is_own = table is not None and table.suffix == ".bvec" and self.bvec is None
        if is_own and self.bval is None and self.bvals is None and scan.inherited(".bval"):
            found["bval"] = scan.nearest(".bval")
        return replace(self, **found) if found else self

    def open(
        self, need_table: bool = True, allow_3d: bool = False
    ) -> tuple[Image | None, Parsed | None]:
        """Read the image's header and parse the gradient file, without applying the options."""
        if (inherited := self._with_inherited_table()) is not self:
            return inherited.open(need_table, allow_3d)
        if not is_image(self.path) or header_format(self.path) == "nrrd":
            if self.bvec is not None:
                raise FormatError(
                    f"{self.path} is not a NIfTI or MRtrix image, so {opt('bvec')} has no effect; "
                    "name only one file with gradients"
                )
            return None, parse(self.path, self)
        image, path = open_image(self.path, allow_3d), self.bvec or gradients_beside(self.path)
        if isinstance(image, MrtrixImage) and "dw_scheme" in image.entries:
            path = self.bvec or self.path
        if path is None and (sidecar := sidecar_beside(self.path)) and has_dw_scheme(sidecar):
            path = sidecar
        if path is None and (need_table or self.bval):
            in_header = ", and no dw_scheme in it" if isinstance(image, MrtrixImage) else ""
            raise FormatError(
                f"there is no bvec file beside {image.path}{in_header}; name its gradients with "
                f"{opt('bvec')} and {opt('bval')}"
            )
        if isinstance(image, MrtrixImage) and path != self.path:
            image = replace(image, has_other_table=True)
        return image, None if path is None else parse(path, self)

    def scan(self, image: Image | None, parsed: Parsed | None) -> Scan:
        """Resolve the table and check the other files against it. Traces are kept and marked."""
        table = None
        if parsed is not None:
            parsed = encoding_files.with_encodings(
                parsed, [self.path, parsed.text.path], self.b_delta
            )
            table = resolve_table(parsed, self)
        n_volumes = image.n_volumes if image else len(table or ())
        inputs = [] if table is None else list(table.files)
        if table is not None and len(table) != n_volumes:
            raise FormatError(
                f"{inputs[0]} has {len(table)} volumes, but {self.path} has {n_volumes}"
            )
        affine = None if image is None else image.affine
        if self.reference is not None:
            affine = affine_of(self.reference)
            inputs.append(self.reference)
        for path in (self.path, *self.companions):
            inputs += filter(Path.exists, [path, *(related_files(path) if is_image(path) else ())])
        inputs += [*(files_of(image) if image else ()), *(sidecars := sidecars_of(self.path))]
        if table is not None:
            in_header = image.metadata if isinstance(image, MrtrixImage) else {}
            table = with_metadata(table, in_header | metadata_in(sidecars), self.path)
        if table is not None and (affine is not None or is_image(self.path)):
            table = replace(table, acquired=True)
        expected = Expected(n_volumes, table, affine=affine)
        read_options, inputs = ReadOptions.of(vars(self)), [self.path, *inputs]

        def open_files() -> list[ScanFile]:
            warn_of_other_lists(self.path, n_volumes, inputs)
            return open_scan_files(image, self.companions, expected, read_options)

        non_nifti = self.path if header_format(self.path) else None
        return Scan(table, n_volumes, open_files, affine, inputs, non_nifti=non_nifti)

    def checked(self, scan: Scan, exclude: Indices | None = None) -> Scan:
        """Raise if the scan has trace volumes that are neither to be dropped nor excluded."""
        if not self.drop_trace:
            rest = np.setdiff1d(np.arange(scan.n_volumes), excluded(exclude, scan.n_volumes))
            scan.gradients.refuse_undirected(
                f"pass {opt('drop_trace', True)} to leave it out", rest
            )
        return scan.with_inputs(getattr(exclude, "files", ()))

    def load(self, fallback_bvals: Sequence[float] = (), exclude: Indices | None = None) -> Scan:
        """Read the table and the image's header, and check them.

        `fallback_bvals` apply to a file that has only directions, if there is one for each shell.
        """
        source, (image, parsed) = self, self.open()
        assert parsed is not None
        n_shells = 1 if parsed.shells is None else parsed.shells.max() + 1
        supplied = self.bvals is not None or (self.b_max is not None and parsed.shells is None)
        supplied = supplied or parsed.has_b_as_length or self.lengths == "b"
        if parsed.takes_bvals and not supplied and len(fallback_bvals) == n_shells:
            source = replace(self, bvals=fallback_bvals)
        return self.checked(source.scan(image, parsed), exclude)
