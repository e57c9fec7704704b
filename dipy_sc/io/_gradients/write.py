"""Writing a gradient table in any format."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import (
    NIFTI_SUFFIXES,
    append_suffix,
    first_existing,
    matching_suffix,
    strip_suffix,
)
from dipy_sc.io._gradients.detect_format import FORMATS
from dipy_sc.io._gradients.encoding_files import SHAPES, SIDECAR, TIMES, sidecar_timings
from dipy_sc.io._gradients.read_options import SCANNER_FORMATS, WRITABLE_FORMATS
from dipy_sc.table._encodings import is_linear
from dipy_sc.table._frames import in_frame
from dipy_sc.table._table import B0_THRESHOLD, Table
from dipy_sc.table._timings import STEJSKAL_TANNER, with_strength

_BY_SUFFIX = {suffix: name for name in WRITABLE_FORMATS for suffix in FORMATS[name].SUFFIXES}
_BY_SUFFIX |= {"dti_vectors_input.txt": "philips", "b_table.txt": "dsistudio"}
GRADIENT_SUFFIXES = tuple(_BY_SUFFIX)
_WITH_TRACES = ("fsl", "mrtrix")  # the formats that can hold a weighted volume without a direction
_EXTENSIONS = (*_BY_SUFFIX, ".txt", ".grad", ".tsv", ".csv")


def format_named_by(path: Path) -> str | None:
    """Return the format that a file name implies, or None for a bare prefix."""
    name = _BY_SUFFIX.get(matching_suffix(path, _BY_SUFFIX))
    if name is None and matching_suffix(path, _EXTENSIONS):
        raise FormatError(
            f"the name {path.name} does not say which format to write; give {opt('formats')}"
        )
    return name


def prefix_of(path: Path) -> Path:
    """Return the path without the extension of a gradient file."""
    return strip_suffix(path, [suffix for suffix in _EXTENSIONS if not suffix[0].isalpha()])


def paths_for(path: Path, name: str) -> list[Path]:
    """Return a format's output paths: `path` alone if it has a suitable extension and suffices."""
    suffixes = FORMATS[name].SUFFIXES
    fitting = _BY_SUFFIX.get(matching_suffix(path, _BY_SUFFIX), name) == name
    if len(suffixes) == 1 and fitting and matching_suffix(path, _EXTENSIONS):
        return [path]
    return [append_suffix(prefix_of(path), suffix) for suffix in suffixes]


def has_other_columns(table: Table) -> bool:
    """Return whether the table has further columns, other than one that repeats its shapes."""
    if table.extra is None or table.b_delta is None or table.extra.shape[1] > 1:
        return table.extra is not None
    with suppress(ValueError):
        return not np.array_equal(table.extra[:, 0].astype(float), table.b_delta)
    return True


def held_by(formats: Sequence[str], table: Table) -> set[str]:
    """Return the timings that the formats store, which only a Stejskal-Tanner scheme does."""
    is_held = "camino" in formats and with_strength(table).strength is not None
    return set(STEJSKAL_TANNER) if is_held else set()


def warn_of_losses(
    table: Table, formats: Sequence[str], beside: Collection[str], held: Collection[str]
) -> None:
    """Warn of what is neither in the formats, nor `beside` them, nor among the timings `held`."""
    lost, known = [], dict(table.encodings)
    if not is_linear(known.pop("shape", np.ones(len(table)))[~table.b0s]):
        if SHAPES not in beside:
            lost.append("the b-tensors' shapes")
        elif table.b_delta is None or set(formats) & set(SCANNER_FORMATS):
            warn(
                f"{' and '.join(formats)} cannot hold the b-tensors' shapes, so they are only in "
                f"the {SHAPES} file, which scanners and most programs do not read"
            )
    stored = {*held, *(sidecar_timings(table) if SIDECAR in beside else ())}
    if known.keys() - stored - ({"echo_time"} if TIMES in beside else set()):
        lost.append("the timings" + ("" if table.strength is None else " ('camino' can)"))
    if lost:
        warn(f"{' and '.join(formats)} cannot hold {' or '.join(lost)}, so they are not written")


def for_formats(table: Table, formats: Sequence[str], affine: ArrayLike | None) -> Table:
    """Treat a table for a scanner as a design, whose frame is free, unless it has an image."""
    names = ((path.parent, [path.stem + s for s in NIFTI_SUFFIXES]) for path in table.files)
    has_image = table.acquired or affine is not None or any(first_existing(*each) for each in names)
    is_design = not has_image and not set(formats).isdisjoint(SCANNER_FORMATS)
    return replace(table, frame="free") if is_design else table


def in_frame_of(table: Table, name: str, affine: ArrayLike | None) -> Table:
    """Return the table in a format's frame. A plain list has the vectors as they are."""
    frame = FORMATS[name].FRAME
    return table if frame == "free" else in_frame(table, frame, affine)


def write_table(
    table: Table, paths: list[Path], name: str, affine: ArrayLike | None, outputs: Outputs
) -> str:
    """Stage a table's files, and return the console instructions if the format is a scanner's."""
    if name not in _WITH_TRACES:
        table.refuse_undirected(f"{name} would make it a b0, so leave it out with take")
    unloadable = table.b0s & ~table.bvecs.any(axis=1) & (table.bvals > B0_THRESHOLD)
    if unloadable.any():
        warn(
            "b0s without a direction are written with b = 0, "
            f"not {table.bvals[unloadable].max():g}, which dipy would refuse"
        )
        table = replace(table, bvals=np.where(unloadable, 0.0, table.bvals))
    written = FORMATS[name].write(in_frame_of(table, name, affine))
    for path, lines in zip(paths, written.files, strict=True):
        outputs.write_lines(path, lines)
    return str(written.console)
