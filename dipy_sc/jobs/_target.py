"""What a job writes: the names of its files, and writing them all or none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dipy_sc.base._messages import FormatError, warn
from dipy_sc.base._options import Options, Scoring, option
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import HEADERS, NIFTI_SUFFIXES, plus, suffix_among, without
from dipy_sc.io._gradients import write
from dipy_sc.io._gradients.formats.headers import cutting_command
from dipy_sc.io._gradients.read_options import WRITABLE_FORMATS, format_among
from dipy_sc.io._scans.scan import Attached, Scan
from dipy_sc.jobs._made import Files, Made
from dipy_sc.report._files import checked_page, checked_picture, save_page, save_picture
from dipy_sc.report._subject import Subject

_IMAGES = (*NIFTI_SUFFIXES, *HEADERS)


def checked_prefix(prefix: Path, name: str) -> Path:
    """The prefix, unless it is a folder."""
    if prefix.name in ("", ".."):
        raise FormatError(f"the output {prefix} is a folder; add a name for the files")
    return prefix


def _checked_formats(formats: Sequence[str], name: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(format_among(each, name, WRITABLE_FORMATS) for each in formats))


@dataclass(frozen=True, kw_only=True)
class Target(Options):
    """Where a job's results go."""

    prefix: Path | None = option(
        None, "prefix", "how the files' names begin", checked_prefix, flags=("-o", "--output")
    )
    formats: Sequence[str] = option(
        (),
        "formats",
        f"{', '.join(WRITABLE_FORMATS)} (default: by the output's extension, or else fsl)",
        _checked_formats,
        flags=("--format",),
    )
    plot: Path | None = option(None, "file", "save a figure (.png, .pdf, .svg)", checked_picture)
    html: Path | None = option(None, "file", "save a report as one web page", checked_page)
    overwrite: bool = option(False, "bool", "replace existing outputs", flags=("--force",))


def _formats(target: Target, prefix: Path, scan: Scan) -> Sequence[str]:
    if scan.table is None:
        return []
    if target.formats:
        return target.formats
    if named := write.format_named_by(prefix):
        return [named]
    if scan.table.frame == "world":  # only an image can bring it into FSL's axes
        return ["mrtrix"] if scan.affine is None else ["fsl", "mrtrix"]
    return ["fsl"] if scan.table.strength is None else ["fsl", "camino"]


class Writer:
    """Names a job's files and checks them before the work; `write` then makes them."""

    def __init__(
        self,
        target: Target,
        scan: Scan,
        tags: Sequence[str] = ("",),
        selects: bool = False,
        same_volumes: bool = False,
        with_indices: bool = True,
        overall: Mapping[str, str | Path] | None = None,
    ) -> None:
        """There is a result for each tag. If the job `selects` volumes, the scan's files are cut.

        Only a table that describes the `same_volumes` as the input may go beside an existing image.
        `overall` has, by role, the path or the ending of each text about all results together.
        """
        self._target, self._scan, self._tags, self._selects = target, scan, tags, selects
        self._with_indices = with_indices and (selects or scan.has_traces)
        self._attached = scan.attach() if selects and target.prefix else ()
        self._outputs = Outputs(scan.inputs, target.overwrite, paired=not same_volumes)
        paths = [path for tag in tags for paths in self._files(tag).values() for path in paths]
        self.overall = {
            role: name if isinstance(name, Path) else self._named("", name)
            for role, name in (overall or {}).items()
        }
        self._outputs.check([*paths, *self.overall.values()])

    def _named(self, tag: str, ending: str = "") -> Path:
        assert self._target.prefix is not None
        return plus(write.prefix_of(without(self._target.prefix, _IMAGES)), tag + ending)

    def _copy_of(self, attached: Attached, tag: str) -> Path:
        assert self._target.prefix is not None
        asked = suffix_among(self._target.prefix, NIFTI_SUFFIXES)
        return self._named(tag, asked if asked and attached.role == "image" else attached.ending)

    def _files(self, tag: str) -> Files:
        given, scan = self._target.prefix, self._scan
        files: Files = {"image": [], "companions": [], "sidecars": []}
        if given is not None:
            for attached in self._attached:
                files[attached.role].append(self._copy_of(attached, tag))
            formats = _formats(self._target, given, scan)
            exact = len(formats) == 1 and not tag and not suffix_among(given, _IMAGES)
            for name in formats:
                files[name] = write.paths_for(given if exact else self._named(tag), name)
            if scan.table is not None and scan.table.extra is not None and "mrtrix" not in formats:
                files["columns"] = [self._named(tag, "_columns.txt")]
            if self._with_indices:
                files["indices"] = [self._named(tag, "_indices.txt")]
        for role, path in (("plot", self._target.plot), ("html", self._target.html)):
            if path is not None:
                files[role] = [plus(path.parent / path.stem, tag + path.suffix)]
        return {role: paths for role, paths in files.items() if paths}

    def _write_texts(self, made: Made) -> None:
        scan, outputs = made.scan, self._outputs
        if formats := [role for role in made.files if role in WRITABLE_FORMATS]:
            # Further columns get a file of their own, and echo times may be in the sidecar.
            table = replace(scan.gradients, extra=None)
            write.warn_of_losses(
                replace(table, echo_time=None) if self._attached else table, formats
            )
        for role, paths in made.files.items():
            if role == "indices":
                outputs.write_lines(paths[0], map(str, made.indices or ()))
            elif role == "columns" and scan.gradients.extra is not None:
                outputs.write_lines(paths[0], map(" ".join, scan.gradients.extra))
            elif role in WRITABLE_FORMATS:
                console = write.write_table(scan.gradients, paths, role, scan.affine, outputs)
                made.console += [console] if console else []

    def _tell_how_to_cut(self, made: Made, tag: str) -> None:
        image = self._scan.foreign
        if image and self._target.prefix and self._selects and made.indices is not None:
            warn(f"only NIfTI images are cut; the result has a command that cuts {image}")
            made.figures["command"] = cutting_command(image, made.indices, self._named(tag))
            made.notes += ["To cut the image, run:", f"  {made.figures['command']}"]

    def _write_reports(self, made: Made, methods: str, scoring: Scoring) -> None:
        if made.whole is None:
            subject = Subject(made.scan.gradients, None, scoring, made.precision)
        else:
            subject = Subject(made.whole, made.scan.indices, scoring, made.precision)
        for path in made.files.get("plot", ()):
            save_picture(subject, self._outputs.stage(path), path.suffix[1:].lower())
        for path in made.files.get("html", ()):
            assert made.quality is not None
            title = (self._target.prefix or next(iter(self._scan.inputs), path)).name
            save_page(subject, made.quality, title, made.notes, methods, self._outputs.stage(path))

    def write(
        self,
        results: list[Made],
        methods: str = "",
        scoring: Scoring | None = None,
        texts: Mapping[str, list[str]] | None = None,
    ) -> list[Made]:
        """Write them all; `methods` and `scoring` are for reports, and `texts` are overall."""
        tagged = list(zip(self._tags, results, strict=True))
        with self._outputs:
            for role, lines in (texts or {}).items():
                self._outputs.write_lines(self.overall[role], lines)
            for tag, made in tagged:
                made.files = self._files(tag)
                self._write_texts(made)
                self._tell_how_to_cut(made, tag)
            cuts = {tag: m.scan.indices for tag, m in tagged if m.scan.indices is not None}
            for attached in self._attached:  # each is read once, for all results
                wanted = {self._copy_of(attached, tag): rows for tag, rows in cuts.items()}
                attached.content.write(wanted, self._outputs)
            if self._target.plot or self._target.html:
                for made in results:
                    self._write_reports(made, methods, scoring or Scoring())
        return results
