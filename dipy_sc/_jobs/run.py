"""The jobs on gradient tables. `options` are those of the Python function of the same name."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

import dipy_sc as sc
from dipy_sc import _protocols
from dipy_sc._jobs.source import Scan, Source
from dipy_sc._jobs.target import Made, Target, Writer
from dipy_sc._shells import Counts
from dipy_sc._split import number_of
from dipy_sc._tables import as_indices
from dipy_sc.io._frames import in_frame
from dipy_sc.io._lists import read_indices
from dipy_sc.io._paths import NIFTI_SUFFIXES, existing, is_image, plus
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.report._methods import methods_sentence

_SCORING = ("tolerance", "weight", "shell_weights", "antipodal")


def quality_with(table: Table, options: dict[str, Any]) -> sc.Quality:
    """A table's quality, by those of a job's options that bear on it."""
    return sc.assess(table.gtab(), **{name: options[name] for name in _SCORING if name in options})


def quality_if_shelled(table: Table) -> sc.Quality | None:
    """For the jobs that need no shells, and so work on any table."""
    try:
        return quality_with(table, {})
    except sc.SchemeError:
        return None


def _selected(scan: Scan, selection: sc.Selection, subset: bool = True) -> Made:
    made = Made(scan.gradients.cut(selection.indices), selection.quality, selection.indices)
    if subset:
        made.proven, made.bound, made.whole = selection.proven, selection.bound, selection._input
    return made


def generate(
    n_dirs: Counts, target: Target, fixed: Source | None = None, **options: Any
) -> list[Made]:
    """Design a scheme, around the volumes of `fixed` if given."""
    nothing = Table(np.zeros(0), np.zeros((0, 3)), "free")
    levels = list(n_dirs) if isinstance(n_dirs, dict) else options.get("bvals", [1000])
    scan = Scan(nothing) if fixed is None else fixed.load_directions(levels)
    blank = replace(scan.gradients.cut(scan.usable), extra=None)
    writer = Writer(target, Scan(blank, None, scan.affine, (), scan.inputs))
    if scan.gradients.pulses is not None or scan.gradients.extra is not None:
        message = (
            "the fixed table's timings or further columns are left out: the new volumes have none"
        )
        warnings.warn(message, sc.SchemeWarning, stacklevel=2)
    acquired = None if fixed is None else replace(blank, pulses=None).gtab()
    gtab = sc.generate(n_dirs, fixed=acquired, **options)
    table = replace(Table.from_gtab(gtab), frame=blank.frame)
    if min(levels) <= ReadOptions.b0_threshold:
        message = f"b={min(levels):g} is under the usual b0 threshold; read it with b0_threshold 0"
        warnings.warn(message, sc.SchemeWarning, stacklevel=2)
    # The shells are those asked for, however close; acquired ones may have jitter.
    options = options | ({"tolerance": 0} if fixed is None else {})
    if not isinstance(options.get("shell_weights", ""), str) and fixed is None:
        options["shell_weights"] = np.array(options["shell_weights"])[np.argsort(levels)]
    made = Made(table, quality_with(table, options), origin=gtab.source)
    return writer.write([made], methods_sentence("generate", options, gtab.source), options)


def _with_protocol(source: Source, like: Path) -> tuple[Scan, GradientTable]:
    """A scan, and another protocol in its axes. Options that the scan can spare go to that."""
    other = Source(like, b_max=source.b_max, b0_threshold=source.b0_threshold, drop_trace=True)
    try:
        scan = replace(source, b_max=None, n_volumes=None, bvals=None).load()
        other = replace(other, n_volumes=source.n_volumes, bvals=source.bvals)
    except sc.SchemeError:
        scan = source.load()
    protocol = other.load()
    table, affine = protocol.gradients, protocol.affine if scan.affine is None else scan.affine
    if table.frame == "image" and protocol.affine is not None and scan.affine is not None:
        table = in_frame(table, "world", protocol.affine)  # the images may be stored differently
    if scan.gradients.frame != "free":
        table = in_frame(table, scan.gradients.frame, affine)
    return scan.also_reading(protocol.inputs), table.gtab()


def subsample(
    source: Source,
    target: Target,
    n_dirs: Counts | None = None,
    like: Path | None = None,
    **options: Any,
) -> list[Made]:
    """Keep the best spread volumes, or those most like another protocol's."""
    if like is None:
        scan = source.load()
    else:
        scan, options["like"] = _with_protocol(source, like)
    writer = Writer(target, scan, selects=True)
    selection = sc.subsample(scan.gradients.gtab(), n_dirs, **options)
    return writer.write(
        [_selected(scan, selection)], methods_sentence("subsample", options), options
    )


def split(
    source: Source, target: Target, parts: int | Sequence[Counts], **options: Any
) -> list[Made]:
    """Divide an acquisition; the files of part k end in _partk."""
    scan = source.load()
    tags = [f"_part{k + 1}" for k in range(min(number_of(parts), scan.n_volumes))]
    writer = Writer(target, scan, tags, selects=True)
    results = [_selected(scan, part) for part in sc.split(scan.gradients.gtab(), parts, **options)]
    return writer.write(results, methods_sentence("split", options), options)


def reorder(source: Source, target: Target, **options: Any) -> list[Made]:
    """Put the volumes in a better order."""
    scan = source.load()
    writer = Writer(target, scan, selects=True)
    made = _selected(scan, sc.reorder(scan.gradients.gtab(), **options), subset=False)
    return writer.write([made], methods_sentence("reorder", options), options)


def _before_scanning(
    change: Callable[..., GradientTable], source: Source, target: Target, options: dict[str, Any]
) -> list[Made]:
    if is_image(source.path):
        raise sc.SchemeError(
            f"{source.path} is an image, and its volumes were acquired with the vectors that they "
            "have: changing those would corrupt it. Pass the gradient file of a scheme "
            "not yet scanned"
        )
    scan = source.load()
    if image := existing(
        source.path.parent, [source.path.stem + suffix for suffix in NIFTI_SUFFIXES]
    ):
        message = f"the new vectors are for a future scan; they do not describe {image}"
        warnings.warn(message, sc.SchemeWarning, stacklevel=3)
    writer, table = Writer(target, scan), scan.gradients.cut(scan.usable)
    table = replace(table, bvecs=change(table.gtab(), **options).bvecs)
    quality = (
        quality_with(table, options) if change is sc.balance_signs else quality_if_shelled(table)
    )
    made = Made(table, quality, scan.usable if scan.gradients.traces.any() else None)
    return writer.write([made], methods_sentence(change.__name__, options), options)


def balance_signs(source: Source, target: Target, **options: Any) -> list[Made]:
    """Flip directions of a scheme that has not been scanned."""
    return _before_scanning(sc.balance_signs, source, target, options)


def rotate(source: Source, target: Target, **options: Any) -> list[Made]:
    """Turn a scheme that has not been scanned."""
    return _before_scanning(sc.rotate, source, target, options)


def assess(source: Source, target: Target, **options: Any) -> list[Made]:
    """Measure a scheme; the target has only reports."""
    scan = source.load()
    made = Made(scan.gradients, quality_with(scan.gradients, options))
    return Writer(target, scan).write([made], methods_sentence("assess", options), options)


def convert(source: Source, target: Target) -> list[Made]:
    """Write a table in other formats. With traces dropped, an image is cut to match."""
    scan = source.load()
    dropped = bool(scan.gradients.traces.any())
    if not len(scan.usable):
        raise sc.SchemeError("no volume is left once the traces are dropped")
    table = replace(scan.gradients, bvecs=scan.gradients.unit).cut(scan.usable)
    made = Made(table, quality_if_shelled(table), scan.usable if dropped else None)
    return Writer(target, scan, selects=dropped, same_volumes=not dropped).write([made])


def take(source: Source, target: Target, indices: Path | Sequence[int]) -> list[Made]:
    """Cut a scan with given or saved indices; an image needs no table for this."""
    scan = source.load(need_table=False)
    if isinstance(indices, Path):
        rows, scan = read_indices(indices, scan.n_volumes), scan.also_reading([indices])
    else:
        rows = as_indices(indices, scan.n_volumes, "indices")
    if scan.table is not None:
        if not source.drop_trace:
            scan.table.refuse_traces("pass drop_trace=True to leave it out", among=rows)
        rows = rows[~scan.table.traces[rows]]
    if not len(rows):
        raise sc.SchemeError("the indices leave no volume")
    table = None if scan.table is None else scan.table.cut(rows)
    if table is not None and isinstance(indices, Path):
        _compare_with_first_use(table, indices)
    made = Made(table, None if table is None else quality_if_shelled(table), rows)
    return Writer(target, scan, selects=True).write([made])


def _compare_with_first_use(table: Table, indices: Path) -> None:
    """Warn if the table that was saved with the indices is another protocol."""
    bvec = plus(indices.parent / indices.name.removesuffix("_indices.txt"), ".bvec")
    try:
        saved = Source(bvec, b0_threshold=table.b0_threshold).load().gradients
    except sc.SchemeError:
        return
    if difference := _protocols.difference(table.gtab(), saved.gtab()):
        message = f"the result differs from {bvec}, for which the indices were chosen: {difference}"
        warnings.warn(message, sc.SchemeWarning, stacklevel=3)
