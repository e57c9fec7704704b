"""Tables with a row for each volume: ordering their columns, and parsing x y z b."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import TIMINGS
from dipy_sc.table._timings import PULSE_TIMINGS, pulse_times

_NAMES = [re.compile(rf"(g|u|dir|grad|b?vecs?)?[-_.]?{axis}", re.I) for axis in "xyz"]
_NAMES.append(re.compile(r"b([-_.]?val(ue)?s?)?", re.I))
_NAME = re.compile(r"[^\s,;|#%\"']+")
_SHAPE_NAME = re.compile(r"b[-_.]?(delta|shape|δ)|shape", re.I)


def _names_in(line: str) -> list[str]:
    """Return the names in a header. "b delta" is one name, unless that would leave no b."""
    line = re.sub(r"[(\[][^)\]]*[)\]]|\bm?s/\S*", " ", line)
    merged = _NAME.findall(re.sub(r"(?i)\bb (delta|shape)\b", r"b_\1", line))
    return merged if any(map(_NAMES[3].fullmatch, merged)) else _NAME.findall(line)


def _timing_named(name: str) -> str | None:
    """Return the timing that a column's name stands for. Case tells MDT's Delta from its delta."""
    plain = re.sub(r"[-_.]", "", name.lower())
    found = (
        own for own, each in TIMINGS.items() if name == each.symbol or plain == each.key.lower()
    )
    return next(found, None)


def _header(text_table: TextTable) -> list[str]:
    """Return the column names in a title or comment above the data, without their units.

    They are in the last such line, unless that is a row of units under one that names the axes.
    """
    lines = list(map(" ".join, text_table.titles)) or text_table.above[-1:] or [""]
    last, *earlier = map(_names_in, reversed(lines[-2:]))
    named = (each for each in (last, *earlier) if any(map(_NAMES[0].fullmatch, each)))
    return next(named, last)


def named(text_table: TextTable) -> list[int]:
    """Return the columns that a header names x, y, z and optionally b, or an empty list."""
    header, width = _header(text_table), text_table.shape[1]
    header = ["", *header] if len(header) == width - 1 > 2 and _is_numbered(text_table) else header
    found = [[k for k, cell in enumerate(header) if name.fullmatch(cell)] for name in _NAMES]
    if any(len(columns) != 1 for columns in found[:3]):
        return []
    order = [columns[0] for columns in found if len(columns) == 1]
    if len(header) != width and text_table.titles and order != sorted(order):
        raise text_table.text.error(f"the header has {len(header)} names for {width} columns")
    return order if len(header) == width else []


def _is_numbered(text_table: TextTable) -> bool:
    """Return whether the first column holds row numbers."""
    (height, width), first = text_table.shape, [row[0] for row in text_table.rows]
    counting = any(first == [str(k + base) for k in range(height)] for base in (0, 1))
    return counting and height > 4 and width > 3


def arranged(text_table: TextTable) -> TextTable:
    """Drop a column of row numbers, and put x y z b first if a header names them all."""
    order, columns = named(text_table), range(_is_numbered(text_table), text_table.shape[1])
    rest = [k for k in columns if k not in order]
    if not order:
        return text_table.columns(rest)
    if len(order) == 3:  # an unnamed column stays in place, which tells b from a shell number
        places = sorted(order)
        picked = [order[places.index(k)] if k in places else k for k in columns]
        header = ["xyz"[places.index(k)] if k in places else "?" for k in columns]
    else:
        names = ["", *_header(text_table)][-text_table.shape[1] :]
        picked, header = order + rest, [*"xyzb", *(names[k] for k in rest)]
    return replace(text_table.columns(picked), titles=[header])


def _is_transposed(text_table: TextTable) -> bool:
    """Return whether four rows are x, y, z and b; only b can exceed a component's range."""
    large = np.abs(np.nan_to_num(text_table.numbers(4))) > 2
    return text_table.shape[1] > 7 or bool(
        large.any(axis=1).sum() == 1 and large.any(axis=0).sum() > 1
    )


def _by_volume(text_table: TextTable) -> TextTable:
    if text_table.shape[0] == 4 <= text_table.shape[1] and _is_transposed(text_table):
        text_table.numbers()  # report any error while the line numbers are valid
        text_table = text_table.transposed()
    text_table = arranged(text_table)
    if text_table.shape[1] < 4:
        raise text_table.text.error(
            f"this format has four columns, but the file has {text_table.shape[1]}"
        )
    return text_table


@dataclass(frozen=True)
class GradientFile(Text):
    """A text whose cells are cached, so that format detection and parsing split it only once."""

    bval: Path | None = None  # the bval file, if the user named one

    @cached_property
    def text_table(self) -> TextTable:
        """The cells as they are laid out in the file."""
        return TextTable.of(self)

    @cached_property
    def by_volume(self) -> TextTable:
        """The cells with a row for each volume and at least four columns."""
        return _by_volume(self.text_table)


def xyzb(text_table: TextTable, frame: str, lengths: Literal["unit", "scale b"] = "unit") -> Parsed:
    """Parse the vectors and b-values, and any named shapes and timings.

    All further columns are also kept as text.
    """
    extra = [
        [re.sub(r"^([-+]?\d*),(\d+)$", r"\1.\2", cell) for cell in row[4:]]
        for row in text_table.rows
    ]
    for row, line in zip(extra, text_table.line_numbers, strict=True):
        if not all(row):
            raise text_table.text.error("a value is missing", line)
    columns = {"extra": np.array(extra, dtype=object)} if extra[0] else {}
    numbers, header = text_table.numbers(4), _header(text_table)
    for k, name in enumerate(header if len(header) == text_table.shape[1] else ()):
        if k > 3 and _SHAPE_NAME.fullmatch(name):
            columns["b_delta"] = text_table.columns([k]).numbers()[:, 0]
        elif k > 3 and (timing := _timing_named(name)):
            times, where = (
                text_table.columns([k]).numbers()[:, 0],
                f"{name} in {text_table.text.path}",
            )
            if not (times >= 0).all():
                line = text_table.line_numbers[np.argmin(times >= 0)]
                raise text_table.text.error(f"{name} must be a number of 0 or more", line)
            columns[timing] = (
                pulse_times(timing, times, where) if timing in PULSE_TIMINGS else times
            )
    return Parsed(
        text_table.text,
        frame,
        [numbers[:, :3]],
        numbers[:, 3],
        lengths,
        text_table.columns([3]),
        columns=columns,
    )
