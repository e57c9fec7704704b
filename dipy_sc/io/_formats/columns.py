"""Tables with a row for each volume: putting their columns in order, and reading x y z b."""

import re
from dataclasses import replace

import numpy as np

from dipy_sc.algorithms._geometry import Floats
from dipy_sc.io._sheet import Sheet
from dipy_sc.io._text import Text

_NAMES = [re.compile(rf"(g|u|dir|grad|b?vecs?)?[-_.]?{axis}", re.I) for axis in "xyz"]
_NAMES.append(re.compile(r"b([-_.]?val(ue)?s?)?", re.I))


def named(sheet: Sheet) -> list[int]:
    """The columns that a header row calls x, y, z and, if it has one, b; else nothing."""
    header, width = sheet.titles[-1] if sheet.titles else [], sheet.shape[1]
    header = ["", *header] if len(header) == width - 1 else header  # over an unnamed row number
    found = [[k for k, cell in enumerate(header) if name.fullmatch(cell)] for name in _NAMES]
    usable = len(header) == width and all(len(columns) == 1 for columns in found[:3])
    return [columns[0] for columns in found if len(columns) == 1] if usable else []


def arranged(sheet: Sheet) -> Sheet:
    """Without a column of row numbers, and with x y z b first if a header names them all."""
    (height, width), order = sheet.shape, named(sheet)
    first = [row[0] for row in sheet.rows]
    counting = (
        height > 4
        and width > 3
        and any(first == [str(k + base) for k in range(height)] for base in (0, 1))
    )
    rest = [k for k in range(counting, width) if k not in order]
    if len(order) == 3 and rest:  # an unnamed column may be b or a shell, and its place says which
        places = sorted(order)
        order, rest = (
            [order[places.index(k)] if k in places else k for k in range(counting, width)],
            [],
        )
    titles = (
        [list("xyzb"[: len(order)]) + [""] * len(rest)] if named(sheet) == order and order else []
    )
    return replace(
        sheet.columns(order + rest), titles=titles or sheet.titles[: -1 if order else None]
    )


def by_volume(text: Text) -> Sheet:
    """A sheet of at least four columns, with a row for each volume."""
    sheet = Sheet.of(text)
    if sheet.shape[0] == 4 and sheet.shape[1] > 7:
        sheet.numbers()  # any fault is found while the line numbers still hold
        sheet = sheet.transposed()
    sheet = arranged(sheet)
    if sheet.shape[1] < 4:
        raise text.error(f"this format has four columns, but the file has {sheet.shape[1]}")
    return sheet


def xyzb(sheet: Sheet) -> tuple[Floats, Floats, np.ndarray | None]:
    """The b-values, the vectors, and any further columns as text."""
    extra = [
        [re.sub(r"^([-+]?\d*),(\d+)$", r"\1.\2", cell) for cell in row[4:]] for row in sheet.rows
    ]
    for row, line in zip(extra, sheet.line_numbers, strict=True):
        if not all(row):
            raise sheet.text.error("a value is missing", line)
    return sheet.bvals(3), sheet.numbers(3), np.array(extra, dtype=object) if extra[0] else None
