"""What a job writes: the names of its files, and writing them all or none."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dipy.core.gradients import GradientTable

from dipy_sc._errors import FormatError
from dipy_sc._jobs.source import Scan
from dipy_sc._names import WRITABLE_FORMATS
from dipy_sc._quality import FORMAT_VERSION, Quality
from dipy_sc.algorithms._geometry import Ints
from dipy_sc.io import _write
from dipy_sc.io._lists import VolumeList
from dipy_sc.io._outputs import Outputs
from dipy_sc.io._paths import NIFTI_SUFFIXES, plus, sidecar_beside, suffix_among, without
from dipy_sc.io._table import Table
from dipy_sc.io._volumes import Image, copy_volumes
from dipy_sc.report._files import picture_format, save_page, save_picture
from dipy_sc.report._subject import Subject

# Files by role: a format's name, "image", "indices", "columns", "companions", "sidecars",
# "plot" or "html".
Files = dict[str, list[Path]]


@dataclass(frozen=True)
class Target:
    """Where a job's results go. Without `formats`, the prefix's extension or the input decides."""

    prefix: Path | None = None
    formats: Sequence[str] = ()
    overwrite: bool = False
    plot: Path | None = None
    html: Path | None = None


@dataclass
class Made:
    """One result of a job. `indices` are into the input, and `origin` is a scheme's `source`."""

    table: Table | None
    quality: Quality | None
    indices: Ints | None = None
    proven: bool | None = None
    bound: float | None = None
    origin: str | None = None
    whole: GradientTable | None = None  # what it is a subset of
    files: Files = field(default_factory=dict)
    console: list[str] = field(default_factory=list)

    @property
    def paths(self) -> list[Path]:
        """All files written."""
        return [path for paths in self.files.values() for path in paths]

    def to_dict(self) -> dict[str, Any]:
        """The quality figures, and what else is known, for JSON."""
        more = {
            "indices": None if self.indices is None else self.indices.tolist(),
            "proven": self.proven,
            "bound": self.bound,
            "source": self.origin,
            "console": self.console or None,
            "files": list(map(str, self.paths)) or None,
        }
        figures = self.quality.to_dict() if self.quality else {"format_version": FORMAT_VERSION}
        return figures | {key: value for key, value in more.items() if value is not None}


def _formats(target: Target, prefix: Path, scan: Scan) -> list[str]:
    if scan.table is None:
        return []
    if target.formats:
        return list(dict.fromkeys(map(_write.checked_format, target.formats)))
    if named := _write.format_named_by(prefix):
        return [named]
    if scan.table.frame == "world":  # only an image can bring it into FSL's axes
        return ["mrtrix"] if scan.affine is None else ["fsl", "mrtrix"]
    return ["fsl"] if scan.table.pulses is None else ["fsl", "camino"]


def _refuse_mismatch(paths: list[Path]) -> None:
    """An image and a table of one name pass for a pair, so neither may be left from before."""
    tables = (".bvec", ".b")
    for path in paths:
        if suffix_among(path, NIFTI_SUFFIXES + tables):
            stem = without(path, NIFTI_SUFFIXES + tables)
            kinds = NIFTI_SUFFIXES + tables * bool(suffix_among(path, NIFTI_SUFFIXES))
            for other in (plus(stem, suffix) for suffix in kinds):
                if other not in paths and os.path.exists(other):
                    raise FormatError(
                        f"{other} would seem to belong with the new {path.name}, but "
                        "would not match "
                        "it; choose another name, or remove that file"
                    )


class Writer:
    """Names a job's files and checks them before the work; `write` then makes them."""

    def __init__(
        self,
        target: Target,
        scan: Scan,
        tags: Sequence[str] = ("",),
        selects: bool = False,
        same_volumes: bool = False,
    ) -> None:
        """There is a result for each tag. If the job `selects` volumes, images are cut too.

        Only a table that describes the `same_volumes` as the input may go beside an existing image.
        """
        self._target, self._scan, self._selects = target, scan, selects
        self._outputs = Outputs(scan.inputs, target.overwrite)
        self._cut = [each for each in (scan.image, *scan.companions) if each and selects]
        self._plans = [self._data_files(tag) | self._report_files(tag) for tag in tags]
        self._outputs.check(
            path for plan in self._plans for paths in plan.values() for path in paths
        )
        if not same_volumes:
            for plan in self._plans:
                _refuse_mismatch([path for paths in plan.values() for path in paths])

    def _report_files(self, tag: str) -> Files:
        if self._target.html is not None and not suffix_among(self._target.html, (".html", ".htm")):
            raise FormatError(f"the report {self._target.html} must end in .html")
        if self._target.plot is not None:
            picture_format(self._target.plot)
        wanted = {"plot": self._target.plot, "html": self._target.html}
        return {role: [plus(p.parent / p.stem, tag + p.suffix)] for role, p in wanted.items() if p}

    def _data_files(self, tag: str) -> Files:
        given, scan = self._target.prefix, self._scan
        if given is None:
            return {}
        if given.name in ("", ".."):
            raise FormatError(f"the output {given} is a folder; add a name for the files")
        formats = _formats(self._target, given, scan)
        stem = plus(_write.prefix_of(without(given, NIFTI_SUFFIXES)), tag)
        exact = len(formats) == 1 and not tag and not suffix_among(given, NIFTI_SUFFIXES)
        files: Files = {"image": [], "companions": [], "sidecars": []}
        for each in self._cut:
            if each is scan.image:
                suffix = suffix_among(given, NIFTI_SUFFIXES) or suffix_among(
                    each.path, NIFTI_SUFFIXES
                )
                files["image"].append(path := plus(stem, suffix))
            else:
                files["companions"].append(path := plus(stem, f"_{each.path.name}"))
            if isinstance(each, Image) and sidecar_beside(each.path):
                files["sidecars"].append(plus(without(path, NIFTI_SUFFIXES), ".json"))
        files |= {name: _write.paths_for(given if exact else stem, name) for name in formats}
        if scan.table is not None and scan.table.extra is not None and "mrtrix" not in formats:
            files["columns"] = [plus(stem, "_columns.txt")]
        if self._selects or (scan.table is not None and scan.table.traces.any()):
            files["indices"] = [plus(stem, "_indices.txt")]
        return {role: paths for role, paths in files.items() if paths}

    def _write_tables(self, made: Made) -> None:
        outputs, files, table = self._outputs, made.files, made.table
        for path in files.get("indices", ()):
            outputs.write_lines(path, map(str, _indices(made)))
        if table is None:
            return
        for name in filter(WRITABLE_FORMATS.__contains__, files):
            console = _write.write_table(table, files[name], name, self._scan.affine, outputs)
            made.console += [console] if console else []
        if table.extra is not None and "columns" in files:
            outputs.write_lines(files["columns"][0], map(" ".join, table.extra))

    def _write_volumes(self, results: list[Made]) -> None:
        sidecars = [iter(made.files.get("sidecars", ())) for made in results]
        for k, each in enumerate(self._cut):
            paths = [
                [*m.files.get("image", ()), *m.files.get("companions", ())][k] for m in results
            ]
            wanted = dict(zip(paths, map(_indices, results), strict=True))
            if isinstance(each, VolumeList):
                for path, indices in wanted.items():
                    self._outputs.write_lines(path, each.cut(indices))
                continue
            copy_volumes(each, wanted, self._outputs)
            if sidecar := sidecar_beside(each.path):
                for names in sidecars:
                    shutil.copyfile(sidecar, self._outputs.stage(next(names)))

    def _write_reports(self, made: Made, title: str, methods: str, options: dict[str, Any]) -> None:
        if not {"plot", "html"} & made.files.keys():
            return
        assert made.table is not None
        assert made.quality is not None
        shown = (made.table.gtab(), None) if made.whole is None else (made.whole, made.indices)
        subject = Subject(*shown, options.get("tolerance"), options.get("antipodal", True))
        for path in made.files.get("plot", ()):
            save_picture(subject, self._outputs.stage(path), picture_format(path))
        for path in made.files.get("html", ()):
            save_page(subject, made.quality, title, methods, self._outputs.stage(path))

    def write(
        self, results: list[Made], methods: str = "", options: dict[str, Any] | None = None
    ) -> list[Made]:
        """Write every result; `methods` and the job's `options` are for the reports."""
        named = self._target.prefix or self._scan.inputs[0]
        with self._outputs:
            for made, files in zip(results, self._plans, strict=True):
                made.files = files
                self._write_tables(made)
            self._write_volumes(results)
            for made in results:
                self._write_reports(made, named.name, methods, options or {})
        return results


def _indices(made: Made) -> Ints:
    assert made.indices is not None
    return made.indices
