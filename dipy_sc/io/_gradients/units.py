"""Detecting and converting the unit of a file's b-values."""

import re

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import opt, warn
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.read_options import B_UNITS, Parsed, lengths_of

_MAX_IN_MS, _MIN_IN_SI = 100, 1e6  # no scan has b over 100,000 s/mm2, or under 1
_MS_PER_UM2 = re.compile(r"ms\W?(/|per)?\W?([uμ]|micro)m", re.I)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")


def declares_ms(text_table: TextTable) -> bool:
    """Return whether a header or comment gives the unit as ms/um2."""
    return any(map(_MS_PER_UM2.search, text_table.above))


def ambiguous_rows(cells: TextTable, vectors: Floats) -> list[int]:
    """Return the rows whose b-value could have a thousands separator, such as 1.500."""
    texts, values = [row[0] for row in cells.rows], cells.numbers()[:, 0]
    plain = any(text.isdigit() and value > 0 for text, value in zip(texts, values, strict=True))
    if not plain and (values >= _MAX_IN_MS).any():
        return []
    rows = [k for k, text in enumerate(texts) if _MAYBE_THOUSANDS.fullmatch(text)]
    # A value without a direction belongs to a b0, unless it is round enough for a trace image.
    return [
        k for k in rows if lengths_of(vectors[[k]]) > 0 or re.search(r"[1-4][.,]\d00", texts[k])
    ]


def _refuse_ambiguous(cells: TextTable, vectors: Floats, largest: float) -> None:
    for row in ambiguous_rows(cells, vectors):
        if largest < _MAX_IN_MS:
            advice = f"for {1000 * cells.numbers()[row, 0]:g} s/mm2, pass {opt('b_unit', 'ms/um2')}"
        else:
            advice = "write thousands without a separator"
        raise cells.text.error(
            f"b = {cells.rows[row][0]} could be thousands or a decimal; {advice}; for a decimal in "
            f"s/mm2, pass {opt('b_unit', 's/mm2')}",
            cells.line_numbers[row],
        )


def is_in_s_per_mm2(bvals: Floats) -> bool:
    """Return whether the magnitude of the b-values allows only s/mm2 as their unit."""
    return bool(_MAX_IN_MS < np.nan_to_num(bvals).max() < _MIN_IN_SI)


def in_s_per_mm2(bvals: Floats, vectors: Floats, parsed: Parsed, unit: str) -> Floats:
    """Convert b-values to s/mm2 from `unit`, or from the unit implied by header or magnitude."""
    largest, cells = np.nan_to_num(bvals).max(), parsed.b_cells
    path = parsed.bval_file or parsed.text.path
    if unit != "auto":
        if unit != "s/mm2" and is_in_s_per_mm2(bvals):
            raise parsed.text.error(
                f"b goes up to {largest:g}, which cannot be in {unit}; leave out {opt('b_unit')}"
            )
    elif largest >= _MIN_IN_SI:
        unit = "s/m2"
        warn(f"{path} has b up to {largest:g}, which is in s/m2; it was converted to s/mm2")
    elif cells is not None and declares_ms(cells) and largest <= _MAX_IN_MS:
        unit = "ms/um2"
        warn(f"{path} has b in ms/um2, by its header; it was converted to s/mm2")
    elif cells is not None:
        _refuse_ambiguous(cells, vectors, largest)
    return bvals if unit in ("auto", "s/mm2") else np.round(bvals * B_UNITS[unit], 6)
