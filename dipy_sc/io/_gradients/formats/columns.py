"""Tables with a row for each volume: putting their columns in order, and reading x y z b."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import Sheet
from dipy_sc.io._gradients.read_options import Parsed

_NAMES = [re.compile(rf"(g|u|dir|grad|b?vecs?)?[-_.]?{axis}", re.I) for axis in "xyz"]
_NAMES.append(re.compile(r"b([-_.]?val(ue)?s?)?", re.I))


def _header(sheet: Sheet) -> list[str]:
    """The names in the title or comment just above the data, without their units."""
    line = " ".join(sheet.titles[-1]) if sheet.titles else "".join(sheet.above[-1:])
    return re.findall(r"[^\s,;|#%\"']+", re.sub(r"[(\[][^)\]]*[)\]]|\bm?s/\S*", " ", line))


def named(sheet: Sheet) -> list[int]:
    """The columns that a header calls x, y, z and, if it has one, b; else nothing."""
    header, width = _header(sheet), sheet.shape[1]
    header = ["", *header] if len(header) == width - 1 > 2 and _is_numbered(sheet) else header
    found = [[k for k, cell in enumerate(header) if name.fullmatch(cell)] for name in _NAMES]
    if any(len(columns) != 1 for columns in found[:3]):
        return []
    order = [columns[0] for columns in found if len(columns) == 1]
    if len(header) != width and sheet.titles and order != sorted(order):
        raise sheet.text.error(f"the header has {len(header)} names for {width} columns")
    return order if len(header) == width else []


def _is_numbered(sheet: Sheet) -> bool:
    """Whether the first column counts the rows."""
    (height, width), first = sheet.shape, [row[0] for row in sheet.rows]
    counting = any(first == [str(k + base) for k in range(height)] for base in (0, 1))
    return counting and height > 4 and width > 3


def arranged(sheet: Sheet) -> Sheet:
    """Without a column of row numbers, and with x y z b first if a header names them all."""
    order, columns = named(sheet), range(_is_numbered(sheet), sheet.shape[1])
    rest = [k for k in columns if k not in order]
    if not order:
        return sheet.columns(rest)
    if len(order) == 3:  # an unnamed column may be b or a shell, and its place says which
        places = sorted(order)
        picked = [order[places.index(k)] if k in places else k for k in columns]
        header = ["xyz"[places.index(k)] if k in places else "?" for k in columns]
    else:
        picked, header = order + rest, [*"xyzb", *"?" * len(rest)]
    return replace(sheet.columns(picked), titles=[header])


def _is_transposed(sheet: Sheet) -> bool:
    """Whether four rows are x, y, z and b: only one then has values too large for a component."""
    large = np.abs(np.nan_to_num(sheet.numbers(4))) > 2
    return sheet.shape[1] > 7 or bool(large.any(axis=1).sum() == 1 and large.any(axis=0).sum() > 1)


def _by_volume(sheet: Sheet) -> Sheet:
    if sheet.shape[0] == 4 <= sheet.shape[1] and _is_transposed(sheet):
        sheet.numbers()  # any fault is found while the line numbers still hold
        sheet = sheet.transposed()
    sheet = arranged(sheet)
    if sheet.shape[1] < 4:
        raise sheet.text.error(f"this format has four columns, but the file has {sheet.shape[1]}")
    return sheet


@dataclass(frozen=True)
class GradientFile(Text):
    """A text that is split into cells at most once, for telling its format and for parsing it."""

    bval: Path | None = None  # the file of its b-values, if one was named

    @cached_property
    def sheet(self) -> Sheet:
        """As it stands."""
        return Sheet.of(self)

    @cached_property
    def by_volume(self) -> Sheet:
        """With at least four columns, and a row for each volume."""
        return _by_volume(self.sheet)


def xyzb(sheet: Sheet, frame: str, lengths: Literal["unit", "scale b"] = "unit") -> Parsed:
    """Vectors, b-values, and any further columns as text."""
    extra = [
        [re.sub(r"^([-+]?\d*),(\d+)$", r"\1.\2", cell) for cell in row[4:]] for row in sheet.rows
    ]
    for row, line in zip(extra, sheet.line_numbers, strict=True):
        if not all(row):
            raise sheet.text.error("a value is missing", line)
    columns = {"extra": np.array(extra, dtype=object)} if extra[0] else {}
    numbers = sheet.numbers(4)
    return Parsed(
        sheet.text,
        frame,
        [numbers[:, :3]],
        numbers[:, 3],
        lengths,
        sheet.columns([3]),
        columns=columns,
    )
