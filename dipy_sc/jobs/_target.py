"""Naming the output files of a job, and writing them atomically."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dipy_sc.base._messages import FormatError, SchemeError, opt, warn
from dipy_sc.base._options import Options, Scoring, option
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import (
    HEADERS,
    MRTRIX_SUFFIXES,
    NIFTI_SUFFIXES,
    append_suffix,
    data_file_of,
    header_format,
    matching_suffix,
    strip_suffix,
)
from dipy_sc.io._gradients import write
from dipy_sc.io._gradients.encoding_files import (
    SIDECAR,
    encoding_line,
    encoding_suffixes,
    paths_to_write,
)
from dipy_sc.io._gradients.formats.headers import extraction_command
from dipy_sc.io._gradients.read_options import WRITABLE_FORMATS, checked_format
from dipy_sc.io._scans.per_volume import TextFile
from dipy_sc.io._scans.scan import Scan, ScanFile
from dipy_sc.jobs._result import Files, Result
from dipy_sc.report._methods import Methods
from dipy_sc.report._plot_data import PlotData
from dipy_sc.report._save import checked_figure, checked_page, save_figure, save_page
from dipy_sc.table._table import TIMINGS

_IMAGES = (*NIFTI_SUFFIXES, *HEADERS)


def checked_prefix(prefix: Path, name: str) -> Path:
    """Return the output prefix, or raise if it names a folder."""
    if prefix.name in ("", ".."):
        raise FormatError(f"the output {prefix} is a folder; add a name for the files")
    return prefix


def _checked_formats(formats: Sequence[str], name: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(checked_format(each, name, WRITABLE_FORMATS) for each in formats))


@dataclass(frozen=True, kw_only=True)
class Target(Options):
    """The options that name a job's outputs."""

    prefix: Path | None = option(
        None, "prefix", "the output prefix", checked_prefix, flags=("-o", "--output")
    )
    formats: Sequence[str] = option(
        (),
        "formats",
        f"{', '.join(WRITABLE_FORMATS)} or an extension such as dvs (default: the extension of the "
        "output, or else fsl)",
        _checked_formats,
        flags=("--format",),
    )
    plot: Path | None = option(None, "file", "save a figure (.png, .pdf, .svg)", checked_figure)
    html: Path | None = option(
        None,
        "file",
        "save a report as a web page, with a sentence for a paper's methods",
        checked_page,
    )
    overwrite: bool = option(False, "bool", "replace existing outputs", flags=("--force",))


@dataclass(frozen=True, kw_only=True)
class OptionalTarget(Target):
    """The outputs of a design, which is only previewed if there is no output prefix."""

    prefix: Path | None = option(
        None,
        "optional prefix",
        "the output prefix; without it, the result is only printed",
        checked_prefix,
        flags=("-o", "--output"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prefix is None and self.formats:
            raise SchemeError(f"{opt('formats')} needs an output prefix; give {opt('prefix')}")


def _formats(target: Target, prefix: Path, scan: Scan) -> Sequence[str]:
    if scan.table is None:
        return []
    if target.formats:
        return target.formats
    if named := write.format_named_by(prefix):
        return [named]
    if scan.table.frame == "world":  # conversion to FSL's frame needs an affine
        return ["mrtrix"] if scan.affine is None else ["fsl", "mrtrix"]
    return ["fsl"] if scan.table.strength is None else ["fsl", "camino"]


class Writer:
    """Names and checks a job's outputs before the work starts, and writes them afterwards."""

    def __init__(
        self,
        target: Target,
        scan: Scan,
        tags: Sequence[str] = ("",),
        selects: bool = False,
        same_volumes: bool = False,
        with_indices: bool = True,
        overall: Mapping[str, str | Path] | None = None,
        n_runs: int | None = None,
    ) -> None:
        """Name the outputs of one result for each tag, and check that they can be written.

        If the job `selects` volumes, they are also extracted from the scan's files. A table may be
        written beside an existing image only if it describes the `same_volumes` as the input.
        `overall` maps a role to the path or ending of a text file about all results together.
        With `n_runs`, the table is written run by run, and the reports are of all runs together.
        """
        self._run_tags = [f"_run{k + 1}" for k in range(n_runs or 0)]
        self._target, self._scan, self._tags, self._selects = target, scan, tags, selects
        self.formats = () if target.prefix is None else _formats(target, target.prefix, scan)
        self._same_volumes = same_volumes
        self._with_indices = with_indices and (selects or scan.has_traces)
        self._scan_files = scan.open_files() if selects and target.prefix else ()
        self._warn_of_image_format()
        self._held = self._held_timings() if self.formats else set()
        self._beside = encoding_suffixes(scan.gradients, self._held) if self.formats else []
        if any(each.ending == SIDECAR for each in self._scan_files) and SIDECAR in self._beside:
            self._beside.remove(SIDECAR)
        self._outputs = Outputs(scan.inputs, target.overwrite, paired=not same_volumes)
        paths = [path for tag in tags for paths in self._files(tag).values() for path in paths]
        self.overall = {
            role: name if isinstance(name, Path) else self._named("", name)
            for role, name in (overall or {}).items()
        }
        self._outputs.check([*paths, *self.overall.values()])
        for name in self.formats if n_runs else ():
            for path in write.paths_for(self._named(f"_run{len(self._run_tags) + 1}"), name):
                if path.exists():
                    raise FormatError(
                        f"{path} would be mistaken for a further run of this design; choose "
                        "another name, or remove that file"
                    )

    def _warn_of_image_format(self) -> None:
        for image in (each for each in self._scan_files if each.role == "image"):
            assert self._target.prefix is not None
            asked, path = (
                matching_suffix(self._target.prefix, _IMAGES),
                self._output_path(image, ""),
            )
            if asked and not path.name.endswith(asked):
                warn(f"images keep their format, so the result is {path}; mrconvert converts it")

    def _named(self, tag: str, ending: str = "") -> Path:
        assert self._target.prefix is not None
        return append_suffix(
            write.prefix_of(strip_suffix(self._target.prefix, _IMAGES)), tag + ending
        )

    def _output_path(self, scan_file: ScanFile, tag: str) -> Path:
        assert self._target.prefix is not None
        is_mrtrix = header_format(scan_file.content.path) == "mif"
        suffix = matching_suffix(
            self._target.prefix, MRTRIX_SUFFIXES if is_mrtrix else NIFTI_SUFFIXES
        )
        return self._named(
            tag, suffix if suffix and scan_file.role == "image" else scan_file.ending
        )

    def _held_timings(self) -> set[str]:
        sidecars = [each.content for each in self._scan_files if each.ending == SIDECAR]
        text = "".join(str(each.listing) for each in sidecars if isinstance(each, TextFile))
        in_sidecar = {name for name, timing in TIMINGS.items() if f'"{timing.key}"' in text}
        return in_sidecar | write.held_by(self.formats, self._scan.gradients)

    def _files(self, tag: str) -> Files:
        given, scan = self._target.prefix, self._scan
        files: Files = {"image": [], "companions": [], "sidecars": []}
        if given is not None:
            for scan_file in self._scan_files:
                files[scan_file.role].append(self._output_path(scan_file, tag))
            files["data"] = list(filter(None, map(data_file_of, files["image"])))
            formats = self.formats
            exact = len(formats) == 1 and not tag and not matching_suffix(given, _IMAGES)
            for name in formats:
                stems = list(map(self._named, self._run_tags)) or [
                    given if exact else self._named(tag)
                ]
                files[name] = [path for stem in stems for path in write.paths_for(stem, name)]
            if formats:
                unchanged = scan.table if self._same_volumes else None
                files["encodings"] = paths_to_write(files[formats[0]][0], self._beside, unchanged)
            if formats and write.has_other_columns(scan.gradients) and "mrtrix" not in formats:
                files["columns"] = [self._named(tag, "_columns.txt")]
            if self._with_indices:
                files["indices"] = [self._named(tag, "_indices.txt")]
        for role, path in (("plot", self._target.plot), ("html", self._target.html)):
            if path is not None:
                files[role] = [append_suffix(path.parent / path.stem, tag + path.suffix)]
        return {role: paths for role, paths in files.items() if paths}

    def _write_texts(self, result: Result) -> None:
        scan, outputs = result.scan, self._outputs
        if formats := [role for role in result.files if role in WRITABLE_FORMATS]:
            table = replace(scan.gradients, extra=None)  # further columns get a file of their own
            write.warn_of_losses(table, formats, self._beside, self._held)
        for path in result.files.get("encodings", ()):
            outputs.write_lines(path, [encoding_line(scan.gradients, path.suffix)])
        for role, paths in result.files.items():
            if role == "indices":
                outputs.write_lines(paths[0], map(str, result.indices or ()))
            elif role == "columns" and scan.gradients.extra is not None:
                outputs.write_lines(paths[0], map(" ".join, scan.gradients.extra))
            elif role in WRITABLE_FORMATS:
                size = len(paths) // (len(result.runs) or 1)
                for k, table in enumerate(result.runs or [scan.gradients]):
                    own = paths[k * size : (k + 1) * size]
                    table = write.for_formats(table, formats, scan.affine)
                    if console := write.write_table(table, own, role, scan.affine, outputs):
                        result.console.append(f"Run {k + 1}, {console}" if result.runs else console)

    def _add_extraction_command(self, result: Result, tag: str) -> None:
        image = self._scan.non_nifti
        if image and self._target.prefix and self._selects and result.indices is not None:
            result.extras["command"] = extraction_command(image, result.indices, self._named(tag))
            if "image" not in result.files:
                warn(f"{image} is not subsampled itself; the result has a command that does that")
                result.notes += [
                    "To extract the volumes, run this (DWIConvert takes only data of type short):",
                    f"  {result.extras['command']}",
                ]

    def _write_reports(
        self, result: Result, tag: str, methods: Methods | None, scoring: Scoring
    ) -> None:
        if result.whole is None:
            sizes = list(map(len, result.runs))
            plot_data = PlotData(result.scan.gradients, None, scoring, result.precision, sizes)
        else:
            plot_data = PlotData(result.whole, result.scan.indices, scoring, result.precision)
        for path in result.files.get("plot", ()):
            save_figure(plot_data, self._outputs.stage(path), path.suffix[1:].lower())
        for path in result.files.get("html", ()):
            assert result.quality is not None
            assert methods is not None
            name = (self._target.prefix or next(iter(self._scan.inputs), path)).name + tag
            original = None if result.whole is None else plot_data.original_quality
            title, sentence = f"{methods.title}: {name}", methods.sentence(result.quality, original)
            staged = self._outputs.stage(path)
            save_page(plot_data, result.quality, title, result.notes, sentence, staged)

    def write(
        self,
        results: list[Result],
        methods: Methods | None = None,
        scoring: Scoring | None = None,
        texts: Mapping[str, list[str]] | None = None,
    ) -> list[Result]:
        """Write all results atomically.

        `methods` and `scoring` are used in reports, and `texts` holds the lines of the `overall`
        files.
        """
        tagged = list(zip(self._tags, results, strict=False))  # a time limit may shorten a bank
        with self._outputs:
            for role, lines in (texts or {}).items():
                self._outputs.write_lines(self.overall[role], lines)
            for tag, result in tagged:
                result.files = self._files(tag)
                self._write_texts(result)
                self._add_extraction_command(result, tag)
            selections = {tag: m.scan.indices for tag, m in tagged if m.scan.indices is not None}
            for scan_file in self._scan_files:  # each is read once, for all results
                wanted = {
                    self._output_path(scan_file, tag): rows for tag, rows in selections.items()
                }
                scan_file.content.write(wanted, self._outputs)
            if self._target.plot or self._target.html:
                for tag, result in tagged:
                    self._write_reports(result, tag, methods, scoring or Scoring())
        return results
