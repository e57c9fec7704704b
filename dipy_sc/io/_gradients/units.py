"""The unit of a file's b-values."""

import re

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import opt, warn
from dipy_sc.io._files.text_table import Sheet
from dipy_sc.io._gradients.read_options import B_UNITS, Parsed, lengths_of

_MOST_IN_MS, _LEAST_IN_SI = 100, 1e6  # no scan has b over 100,000 s/mm2, or under 1
_MS_PER_UM2 = re.compile(r"ms\W?(/|per)?\W?([uμ]|micro)m", re.I)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")


def says_ms(sheet: Sheet) -> bool:
    """Whether a header or comment names ms/um2."""
    return any(map(_MS_PER_UM2.search, sheet.above))


def doubtful_rows(cells: Sheet, vectors: Floats) -> list[int]:
    """The b-values that could as well be written with a thousands mark, such as 1.500."""
    texts, values = [row[0] for row in cells.rows], cells.numbers()[:, 0]
    plain = any(text.isdigit() and value > 0 for text, value in zip(texts, values, strict=True))
    if not plain and (values >= _MOST_IN_MS).any():
        return []
    rows = [k for k, text in enumerate(texts) if _MAYBE_THOUSANDS.fullmatch(text)]
    # Without a direction it is a b0's, unless it is as round as a trace image's.
    return [
        k for k in rows if lengths_of(vectors[[k]]) > 0 or re.search(r"[1-4][.,]\d00", texts[k])
    ]


def _refuse_doubt(cells: Sheet, vectors: Floats, largest: float) -> None:
    for row in doubtful_rows(cells, vectors):
        if largest < _MOST_IN_MS:
            advice = f"for {1000 * cells.numbers()[row, 0]:g} s/mm2, pass {opt('b_unit', 'ms/um2')}"
        else:
            advice = "write thousands without the mark"
        raise cells.text.error(
            f"b = {cells.rows[row][0]} could be thousands or a decimal; {advice}; for a decimal in "
            f"s/mm2, pass {opt('b_unit', 's/mm2')}",
            cells.line_numbers[row],
        )


def is_usual(bvals: Floats) -> bool:
    """Whether they can only be in s/mm2."""
    return bool(_MOST_IN_MS < np.nan_to_num(bvals).max() < _LEAST_IN_SI)


def in_s_per_mm2(bvals: Floats, vectors: Floats, parsed: Parsed, unit: str) -> Floats:
    """By the option, or else by the file's header or the size of its numbers."""
    largest, cells = np.nan_to_num(bvals).max(), parsed.b_cells
    path = parsed.bval_file or parsed.text.path
    if unit != "auto":
        if unit != "s/mm2" and is_usual(bvals):
            raise parsed.text.error(
                f"b goes up to {largest:g}, which cannot be in {unit}; leave out {opt('b_unit')}"
            )
    elif largest >= _LEAST_IN_SI:
        unit = "s/m2"
        warn(f"{path} has b up to {largest:g}, which is in s/m2; it was converted to s/mm2")
    elif cells is not None and says_ms(cells) and largest <= _MOST_IN_MS:
        unit = "ms/um2"
        warn(f"{path} has b in ms/um2, by its header; it was converted to s/mm2")
    elif cells is not None:
        _refuse_doubt(cells, vectors, largest)
    return bvals if unit in ("auto", "s/mm2") else np.round(bvals * B_UNITS[unit], 6)
