"""Writing scans and tables. Every job and `write_gradients` go through this one writer."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import FormatError, SchemeError, warn
from dipy_sc.io._files.json_text import read_object
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import (
    IMAGE_SUFFIXES,
    MRTRIX_SUFFIXES,
    NIFTI_SUFFIXES,
    append_suffix,
    data_file_of,
    header_format,
    matching_suffix,
    starting_with,
    strip_suffix,
    unchanging_folders,
)
from dipy_sc.io._gradients import write
from dipy_sc.io._gradients.encoding_files import (
    SIDECAR,
    encoding_line,
    encoding_suffixes,
    is_stored,
)
from dipy_sc.io._scans.old_files import COLUMNS, INDICES, OldFiles
from dipy_sc.io._scans.per_volume import TextFile
from dipy_sc.io._scans.scan import Scan, ScanFile
from dipy_sc.table._table import TIMINGS, Table

# Files by role: a format's name, "image", "data", "indices", "columns", "encodings", "companions",
# "sidecars", "plot", "html", or one of a job's own.
Files = dict[str, list[Path]]

_REPORTS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".html", ".htm")
_TIMING_KEYS = {timing.key for timing in TIMINGS.values()}


def default_formats(prefix: Path, scan: Scan) -> list[str]:
    """Return the formats that the output's name implies, or else those that hold the table."""
    if named := write.format_named_by(prefix):
        return [named]
    if scan.gradients.frame == "world":  # conversion to FSL's frame needs an affine
        return ["mrtrix"] if scan.affine is None else ["fsl", "mrtrix"]
    return ["fsl"] if scan.gradients.strength is None else ["fsl", "camino"]


def _refuse_other_content(sidecar: Path) -> None:
    try:
        has_more = bool(read_object(sidecar).keys() - _TIMING_KEYS)
    except SchemeError:
        return
    if has_more:
        raise FormatError(
            f"the timings would replace the content of {sidecar}; choose another name"
        )


@dataclass
class ScanWriter:
    """Names, checks and stages the files of results, each of which has a tag after the `prefix`.

    Attributes
    ----------
    scan_files
        The files of the input from which each result's volumes are extracted.
    same_volumes, may_correct
        Whether a table may be written beside an existing image; see `OldFiles`.
    """

    prefix: Path
    formats: Sequence[str]
    outputs: Outputs
    overwrite: bool
    scan_files: Sequence[ScanFile] = ()
    with_indices: bool = False
    same_volumes: bool = False
    may_correct: bool = False

    def named(self, tag: str, ending: str = "") -> Path:
        """Return the prefix without any extension, followed by a tag and an ending."""
        return append_suffix(
            write.prefix_of(strip_suffix(self.prefix, IMAGE_SUFFIXES)), tag + ending
        )

    def _path_of(self, scan_file: ScanFile, tag: str) -> Path:
        is_mrtrix = header_format(scan_file.content.path) == "mif"
        suffix = matching_suffix(self.prefix, MRTRIX_SUFFIXES if is_mrtrix else NIFTI_SUFFIXES)
        return self.named(tag, suffix if suffix and scan_file.role == "image" else scan_file.ending)

    def files(self, tag: str) -> Files:
        """Return the files that a result has whatever its table is."""
        files: Files = {"image": [], "companions": [], "sidecars": []}
        for scan_file in self.scan_files:
            files[scan_file.role].append(self._path_of(scan_file, tag))
        files["data"] = list(filter(None, map(data_file_of, files["image"])))
        is_exact = len(self.formats) == 1 and not tag
        is_exact = is_exact and not matching_suffix(self.prefix, IMAGE_SUFFIXES)
        for name in self.formats:
            files[name] = write.paths_for(self.prefix if is_exact else self.named(tag), name)
        files["indices"] = [self.named(tag, INDICES)] if self.with_indices else []
        return {role: paths for role, paths in files.items() if paths}

    def check(self, tags: Sequence[str], scan: Scan, series: str | None = None) -> list[Path]:
        """Raise before any long work if an old image is in the way, and return the results' files.

        `series` is a pattern for the tags, by which earlier results that remain are found.
        """
        paths = []
        with unchanging_folders():
            for tag in tags:
                own = [path for each in self.files(tag).values() for path in each]
                OldFiles(self.named(tag), own, scan, self.same_volumes).refuse_images()
                paths += own
            if series is not None:
                self.warn_of_earlier(tags, series, scan)
        asked = matching_suffix(self.prefix, IMAGE_SUFFIXES)
        for path in self.files("").get("image", ()):
            if asked and not path.name.endswith(asked):
                warn(f"images keep their format, so the result is {path}; mrconvert converts it")
        return paths

    def warn_of_earlier(self, tags: Sequence[str], series: str, scan: Scan) -> None:
        """Name the files whose tags are of the same `series`, but are not among `tags`."""
        stem, own, inputs = self.named(""), set(tags), {path.name for path in scan.inputs}
        pattern = re.compile(rf"{re.escape(stem.name)}({series})[._]")
        found = ((path, pattern.match(path.name)) for path in starting_with(stem))
        if left := [p for p, m in found if m and m[1] not in own and p.name not in inputs]:
            names = ", ".join(map(str, left[:12])) + (", ..." if len(left) > 12 else "")
            warn(
                f"{len(left)} file(s) of an earlier result remain, and do not belong with the new "
                f"ones; delete {names}"
            )

    def watch_reports(self, tag: str, files: Files) -> None:
        """Have the commit name any old figure or page of a result whose `files` change."""

        def check() -> list[Path]:
            stem, staged = self.named(tag), {path.absolute() for path in self.outputs.paths}
            named = (append_suffix(stem, suffix) for suffix in _REPORTS)
            left = [path for path in named if path.is_file() and path.absolute() not in staged]
            own = (path for role in (*self.formats, "indices") for path in files.get(role, ()))
            if left and any(map(self.outputs.is_changed, own)):
                warn(
                    f"{', '.join(map(str, left))} may show the earlier result, not the new one; "
                    f"save {'those files' if left[1:] else 'that file'} again"
                )
            return []

        self.outputs.last_checks.append(check)

    @cached_property
    def _sidecar(self) -> str | None:
        """The text of the input's sidecar, if each result gets one."""
        own = (each.content for each in self.scan_files if each.ending == SIDECAR)
        return next((str(each.listing) for each in own if isinstance(each, TextFile)), None)

    def _stage_encodings(self, tag: str, table: Table) -> tuple[list[Path], list[str]]:
        """Stage the files of shapes and timings. Return them, and the suffixes of all it has."""
        held = {name for name, each in TIMINGS.items() if f'"{each.key}"' in (self._sidecar or "")}
        held |= write.held_by(self.formats, table)
        suffixes = encoding_suffixes(table, held)
        suffixes = [each for each in suffixes if each != SIDECAR or self._sidecar is None]
        write.warn_of_losses(table, self.formats, suffixes, held)
        paths = [self.named(tag, suffix) for suffix in suffixes]
        paths = [path for path in paths if not (self.same_volumes and is_stored(path, table))]
        for path in paths:
            if path.suffix == SIDECAR:
                _refuse_other_content(path)
            self.outputs.write_lines(path, [encoding_line(table, path.suffix)])
        return paths, suffixes

    def stage(self, tag: str, scan: Scan) -> tuple[Files, list[str]]:
        """Stage a result's text files, and return all its files and any console instructions."""
        files, consoles, suffixes = self.files(tag), [], list[str]()
        if self.formats:
            table = scan.gradients
            files["encodings"], suffixes = self._stage_encodings(tag, table)
            is_lost = write.has_other_columns(table) and "mrtrix" not in self.formats
            if is_lost and table.extra is not None:
                files["columns"] = [self.named(tag, COLUMNS)]
                self.outputs.write_lines(files["columns"][0], map(" ".join, table.extra))
            table = write.for_formats(table, self.formats, scan.affine)
            for name in self.formats:
                consoles.append(
                    write.write_table(table, files[name], name, scan.affine, self.outputs)
                )
        if indices := files.pop("indices", None):
            files["indices"] = indices
            self.outputs.write_lines(
                indices[0], map(str, () if scan.indices is None else scan.indices)
            )
        written = [path for paths in files.values() for path in paths]
        old = OldFiles(self.named(tag), written, scan, self.same_volumes, self.may_correct)
        self.outputs.last_checks.append(
            lambda: old.obsolete(suffixes, self.overwrite, self.outputs.is_changed)
        )
        return {role: paths for role, paths in files.items() if paths}, list(filter(None, consoles))

    def extract(self, selections: Mapping[str, Ints]) -> None:
        """Stage the volumes of each tag. Each file of the input is read once, for all results."""
        for scan_file in self.scan_files:
            wanted = {self._path_of(scan_file, tag): rows for tag, rows in selections.items()}
            scan_file.content.write(wanted, self.outputs)
