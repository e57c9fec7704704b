"""The job that concatenates several runs into one scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dipy_sc.base._messages import FormatError, SchemeError, opt
from dipy_sc.base._options import REQUIRED, option
from dipy_sc.io._files.paths import bval_beside, header_format, is_image, unchanging_folders
from dipy_sc.io._files.text import Text
from dipy_sc.io._gradients.encoding_files import TIMES
from dipy_sc.io._gradients.formats import fsl
from dipy_sc.io._gradients.read_options import Parsed, ReadOptions
from dipy_sc.io._gradients.resolve_bvals import applicable_options
from dipy_sc.io._scans.image import Image
from dipy_sc.io._scans.join_files import joined_files
from dipy_sc.io._scans.scan import Scan
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._job import job
from dipy_sc.jobs._result import Result, measured_if_shelled
from dipy_sc.jobs._target import Target, Writer
from dipy_sc.schemes._join import JoinOptions, joined, joined_order, with_timings
from dipy_sc.table._table import TIMINGS, Table


def _all_b0s(image: Image, threshold: float) -> Parsed:
    """Return the table of a run that is declared to have only b0s, unless its bval disagrees."""
    bval = bval_beside(image.path)
    if bval is not None and fsl.bval_cells(bval).numbers().max() > threshold:
        raise FormatError(f"{bval} has weighted volumes, so {image.path} needs its bvec file")
    zeros = np.zeros((image.n_volumes, 3))
    return Parsed(Text(image.path, {}), "free", [zeros], zeros[:, 0])


@dataclass(frozen=True, kw_only=True)
class JoinInputs(ReadOptions):
    """The files of several runs."""

    in_files: Sequence[Path] = option(
        REQUIRED, "files", "the runs, which are all images or all gradient files", flags=("INPUT",)
    )
    in_bvecs: Sequence[Path] = option(
        (), "files", "each image's gradient file, if not beside it", flags=("--bvec",)
    )
    in_bvals: Sequence[Path] = option(
        (), "files", "each run's bval file, if not beside its bvec", flags=("--bval",)
    )
    companions: Sequence[Path] = option(
        (),
        "files",
        "further images or per-volume lists to join, one for each run; repeat it for each kind",
        flags=("--companion",),
    )
    assume_b0: bool = option(
        False, "bool", "treat an image without a gradient file as a run of only b0s"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        count = len(self.in_files)
        if count < 2:
            raise SchemeError("join needs two runs or more")
        for name in ("in_bvecs", "in_bvals", "companions"):
            files = getattr(self, name)
            if len(files) % count or (name != "companions" and len(files) > count):
                raise SchemeError(f"{opt(name)} needs a file for each of the {count} runs")
        if len({is_image(path) for path in self.in_files}) > 1:
            raise SchemeError(
                "some runs are images and some are only tables; give all as images or all as tables"
            )
        if path := next(filter(header_format, self.in_files), None):
            raise SchemeError(f"only NIfTI images are joined, not {path}; use MRtrix's `mrcat`")

    def load(self, run: int) -> Scan:
        """Read one of the runs."""
        own = {
            "path": self.in_files[run],
            "bvec": self.in_bvecs[run] if self.in_bvecs else None,
            "bval": self.in_bvals[run] if self.in_bvals else None,
            "companions": self.companions[run :: len(self.in_files)],
        }
        by_run = isinstance(self.b_delta, list) and len(self.b_delta) == len(self.in_files)
        source = Source.of(vars(self) | own | ({"b_delta": self.b_delta[run]} if by_run else {}))
        image, parsed = source.open(need_table=False, allow_3d=True)
        if parsed is None:
            assert image is not None
            if not self.assume_b0:
                raise FormatError(
                    f"there is no bvec file beside {source.path}; name each run's with "
                    f"{opt('in_bvecs')}, or if this run has only b0s, pass {opt('assume_b0', True)}"
                )
            parsed = _all_b0s(image, source.b0_threshold)
        return source.checked(applicable_options(parsed, source).scan(image, parsed))


def _with_shared_timings(tables: list[Table]) -> list[Table]:
    """Leave out the timings that only some sidecars list. The joined sidecar keeps each run's."""
    tables = with_timings(tables)
    missing: dict[str, Any] = {
        n: None for n in TIMINGS if any(getattr(t, n) is None for t in tables)
    }
    files = [path for table in tables for path in table.files if path.suffix == TIMES]
    if files and "echo_time" in missing:
        raise FormatError(f"not every run has echo times like {files[0]}; add them, or remove it")
    return [replace(t, **missing) if t.strength is None and t.extra is None else t for t in tables]


@job(
    "join",
    "concatenate several runs into one scan or gradient table",
    node="JoinDWI",
    node_prefix="joined",
    verb="Joined the runs into",
    result_kind="selection",
    examples=[
        "half_part1.nii.gz half_part2.nii.gz -o both",
        "scheme.bvec csd.bvec --interleave -o mix",
    ],
    omitted_options=("bval", "plot", "html"),
)
def join(runs: JoinInputs, options: JoinOptions, target: Target) -> list[Result]:
    """Join the runs.

    Indices count through the concatenated runs, and are saved only if volumes are interleaved or
    dropped.
    """
    if options.interleave and is_image(runs.in_files[0]):
        raise SchemeError(
            f"{opt('interleave', True)} is for tables not yet scanned; join the images without it, "
            "and reorder the result"
        )
    with unchanging_folders():
        scans = [runs.load(run) for run in range(len(runs.in_files))]
    table = joined(_with_shared_timings([scan.gradients for scan in scans]), scans[0].affine)
    inputs = [path for scan in scans for path in scan.inputs]
    whole = Scan(table, len(table), partial(joined_files, scans), scans[0].affine, inputs)
    writer = Writer(
        target, whole, selects=True, with_indices=options.interleave or whole.has_traces
    )
    return writer.write(
        [measured_if_shelled(whole.take(joined_order(table, options)).without_traces())]
    )
