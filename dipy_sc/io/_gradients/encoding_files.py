"""The files beside a table that hold its b-tensor shapes and timings.

As in NYU's DESIGNER, a .bshape and an .echotime file have one number for each volume. The other
timings are keys of a JSON sidecar, as in BIDS.
"""

import json
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.io._files.json_text import read_object
from dipy_sc.io._files.paths import (
    IMAGE_SUFFIXES,
    first_existing,
    strip_suffix,
)
from dipy_sc.io._files.text_table import TextTable, is_number
from dipy_sc.io._gradients.formats.common import exact
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._encodings import SHAPE_GAP, SHAPE_RANGE, axial_shapes
from dipy_sc.table._table import TIMINGS, Table

SHAPES, TIMES = SUFFIXES = ".bshape", ".echotime"
SIDECAR = ".json"


def stem_path(path: Path) -> Path:
    """Return the path of an image or a gradient file without its extension."""
    stem = strip_suffix(path, IMAGE_SUFFIXES)
    return path.with_suffix("") if stem == path and path.name else stem


def beside(paths: Sequence[Path], suffix: str) -> Path | None:
    """Return the file with that suffix and the stem of the first of the paths that has one."""
    found = (first_existing(path.parent, [stem_path(path).name + suffix]) for path in paths)
    return next(filter(None, found), None)


def _numbers(path: Path, what: str) -> Floats:
    return TextTable.load_column(path, what).numbers()[:, 0]


def _refuse_conflict(own: Floats, other: Floats, names: str, tolerance: float) -> None:
    if len(own) == len(other) and (found := np.abs(own - other) > tolerance).any():
        raise FormatError(f"{names} differ at volume {found.argmax()}; correct or remove one")


def _warn_of_unnamed_column(parsed: Parsed) -> None:
    extra = parsed.columns.get("extra")
    if extra is None or parsed.bvals is None or not all(map(is_number, extra[:, 0])):
        return
    values = np.array([float(re.sub(r"(?i)n/?a.*", "nan", cell)) for cell in extra[:, 0]])
    values = values[parsed.bvals > 0]
    if len(values) and SHAPE_RANGE[0] <= values.min() <= SHAPE_GAP and values.max() == 1:
        warn(
            f"{parsed.text.path}: all volumes are taken as linear, but the fifth column could be "
            "their b-tensor shape; if so, put the line 'x y z b b_delta' above the rows"
        )


def with_encodings(
    parsed: Parsed, paths: Sequence[Path], b_delta: Path | Sequence[float] | None
) -> Parsed:
    """Add the shapes and echo times from the option, or else from the files beside the paths."""
    columns, files, sizes = dict(parsed.columns), [], {len(each) for each in parsed.sets}

    def read(path: Path, what: str) -> Floats:
        if len(values := _numbers(path, what)) not in sizes:
            raise FormatError(
                f"{path} has {len(values)} {what}, but {parsed.text.path} has "
                f"{len(parsed.sets[0])} volumes; correct that file or remove it"
            )
        files.append(path)
        return values

    origin = str(parsed.text.path)
    if isinstance(b_delta, Sequence):
        columns["b_delta"], origin = np.array(b_delta), opt("b_delta")
    elif path := b_delta or beside(paths, SHAPES):
        shapes = read(path, "b-tensor shapes")
        if b_delta is None and "b_delta" in columns:
            _refuse_conflict(shapes, columns["b_delta"], f"{path} and {origin}", SHAPE_GAP)
        columns["b_delta"], origin = shapes, str(path)
    if "b_delta" not in columns:
        _warn_of_unnamed_column(parsed)
    elif not (valid := np.clip(columns["b_delta"], *SHAPE_RANGE) == columns["b_delta"]).all():
        raise FormatError(
            f"{origin}: a b-tensor shape is from -0.5 (planar) through 0 (spherical) to 1 "
            f"(linear), not {columns['b_delta'][valid.argmin()]:g}"
        )
    if path := beside(paths, TIMES):
        if not ((times := read(path, "echo times")) > 0).all():
            raise FormatError(f"{path}: each echo time must be a number above 0")
        if "echo_time" in columns:
            check_times(times, columns["echo_time"], f"{path} and {parsed.text.path}")
        columns.setdefault("echo_time", times)
    return replace(parsed, columns=columns, encoding_files=files)


def check_times(own: Floats, other: Floats, names: str) -> None:
    """Raise if two lists of times differ, in whatever units they are."""
    _refuse_conflict(own / own.max(), other / (other.max() or 1), f"the times of {names}", 0.01)


def sidecar_timings(table: Table) -> list[str]:
    """Return the timings that only a sidecar can hold, if one has a value for each volume."""
    names = [name for name in table.encodings if name in TIMINGS and name != "echo_time"]
    return names if any(np.ndim(getattr(table, name)) for name in names) else []


def encoding_line(table: Table, suffix: str) -> str:
    """Return the content of the file with that suffix, for a table that has those values."""
    if suffix == SIDECAR:
        times = {TIMINGS[name].key: table.encodings[name] for name in sidecar_timings(table)}
        return json.dumps({key: (t if np.ptp(t) else t[0]).tolist() for key, t in times.items()})
    values = axial_shapes(table) if suffix == SHAPES else table.echo_time
    assert values is not None
    return exact(values)


def encoding_suffixes(table: Table, held: Collection[str]) -> list[str]:
    """Return the suffixes of the files that go beside a table.

    Echo times that vary always get a file, without which DESIGNER takes them all for 0. Other
    timings that are `held` by another output get one only if they came from one.
    """
    suffixes, shapes, times = [], axial_shapes(table), table.echo_time
    if shapes is not None and (table.b_delta is not None or (shapes < 1 - SHAPE_GAP).any()):
        suffixes.append(SHAPES)
    from_file = any(path.suffix.lower() == TIMES for path in table.files)
    is_held = "echo_time" in held or table.strength is not None
    if times is not None and (from_file or np.ptp(times) or not is_held):
        suffixes.append(TIMES)
    if table.strength is None and set(sidecar_timings(table)) - set(held):
        suffixes.append(SIDECAR)
    return suffixes


def is_stored(path: Path, table: Table) -> bool:
    """Return whether such a file exists, and has the table's values already."""
    with suppress(ValueError, TypeError):
        line = encoding_line(table, path.suffix)
        if path.suffix == SIDECAR:
            return bool(json.loads(line).items() <= read_object(path).items())
        return exact(_numbers(path, "values")) == line
    return False
