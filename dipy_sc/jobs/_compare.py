"""The job that compares an acquired table with the file that was given to the scanner."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import opt, recorded_warnings, warn
from dipy_sc.base._options import REQUIRED, option
from dipy_sc.io._gradients.read_options import Parsed, ReadOptions, lengths_of
from dipy_sc.io._gradients.resolve_bvals import applicable_options, resolve_table, stated_console_b
from dipy_sc.io._scans.image import Image
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._job import job
from dipy_sc.jobs._result import Result
from dipy_sc.measure._compare import CompareOptions, Comparison, comparison_of
from dipy_sc.table._table import Table

_MOST_SETS = 12  # of a file's sets, those nearest to the scan in size are tried


@dataclass(frozen=True, kw_only=True)
class TwoTables(CompareOptions):
    """The files that the job `compare` reads."""

    requested: Path = option(
        REQUIRED, "table", "the gradient file that was given to the scanner", flags=("REQUESTED",)
    )
    acquired: Path = option(
        REQUIRED, "table", "the scan's gradient file, or its image", flags=("ACQUIRED",)
    )


def _console_b(parsed: Parsed, other: Table | None) -> float | None:
    """Return the console's b for a file without b-values: from its comment, or from the scan."""
    if parsed.lengths != "console":
        return None
    if stated := stated_console_b(parsed):
        return stated
    if other is None:
        return None
    top = float(np.median(other.bvals[other.bvals >= 0.95 * other.bvals.max()]))
    warn(
        f"{parsed.text.path} holds no b-values, so its longest vectors were taken to have the "
        f"scan's b={top:.0f}; give {opt('b_max')} to check that too"
    )
    return top / max(max(lengths_of(each).max() for each in parsed.sets) ** 2, 1e-6) or None


def _opened(source: Source, other: Table | None = None) -> tuple[Source, Image | None, Parsed]:
    """Open a file, and return it with the read options that apply to it."""
    image, parsed = source.open()
    assert parsed is not None
    source = applicable_options(parsed, source)
    if source.b_max is None and source.lengths != "b" and not parsed.has_b_as_length:
        source = replace(source, b_max=_console_b(parsed, other))
    return source, image, parsed


def _compare_sets(
    parsed: Parsed, source: Source, acquired: Table, options: TwoTables
) -> Comparison:
    """Compare a scan with a file of several sets, which it may have played singly or in turn."""
    sets = [each for each in parsed.sets if each.any()]
    nearest = sorted(sets, key=lambda each: abs(len(each) - len(acquired)))[:_MOST_SETS]
    tried = {f"its set of {len(each)} vectors": each for each in nearest[::-1]}
    if 1 < len(sets) <= _MOST_SETS:
        tried["all its sets in turn"] = np.vstack(sets)

    def compared(vectors: Floats) -> Comparison:
        one = replace(parsed, sets=[vectors], notes={})
        return comparison_of(resolve_table(one, replace(source, n_volumes=None)), acquired, options)

    with recorded_warnings():  # most are about sets that were not played
        found = {name: compared(vectors) for name, vectors in tried.items()}
    best = max(found, key=lambda name: (found[name].matches, np.sum(found[name].indices >= 0)))
    if source.n_volumes is None:
        note = f"The file has several sets; the scan was compared with {best}."
        return replace(compared(tried[best]), changes=[note, *found[best].changes])
    asked = comparison_of(resolve_table(parsed, source), acquired, options)
    if asked.matches or not found[best].matches:
        return asked
    cause = f"The scanner used the wrong set: the scan matches the file in {best}."
    return replace(asked, differences=[*asked.differences, cause])


@job(
    "compare",
    "check that a scan was acquired with the requested gradient table",
    node="CompareSchemes",
    node_prefix="compared",
    result_kind="comparison",
    examples=["scheme.dvs scheme.bvec", "dwi.bvec dwi.nii.gz --json"],
    omitted_options=("drop_trace", "b_delta"),
)
def compare(options: TwoTables, read_options: ReadOptions) -> list[Result]:
    """Compare two tables. `bval` is the acquired table's, and `in_format` the requested one's."""
    source = Source.of(vars(read_options) | {"path": options.acquired, "in_format": None})
    source, image, parsed = _opened(source)
    source = source if len(parsed.sets) > 1 else replace(source, n_volumes=None)
    scan = source.scan(image, parsed)
    source = Source.of(vars(read_options) | {"path": options.requested, "bval": None})
    source, image, parsed = _opened(source, scan.gradients)
    if sum(each.any() for each in parsed.sets) > 1:
        found = _compare_sets(parsed, source, scan.gradients, options)
    else:
        found = comparison_of(source.scan(image, parsed).gradients, scan.gradients, options)
    (answer, *notes), status = str(found).splitlines(), int(not found.matches)
    return [Result(scan, None, extras=found.to_dict(), answer=answer, notes=notes, status=status)]
