"""Camino schemes: a version line, then x y z b, or x y z G Delta delta TE in SI units."""

import re
from dataclasses import replace

import numpy as np

from dipy_sc.io import _lengths
from dipy_sc.io._formats.common import Written, exact
from dipy_sc.io._sheet import Sheet
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._text import Text

SUFFIXES = (".scheme",)
FRAME = "camino"

_VERSION = re.compile(r"\"?version\s*:\s*(bvector|stejskaltanner|\d\b|[a-z_]+)", re.I)
_GAMMA = 2.675987e8  # rad / s / T, the value that Camino's files are made with
_SI = 1e6  # s/m2 in one s/mm2


def _version(text: Text) -> tuple[int, str] | None:
    found = ((number, _VERSION.match(line)) for number, line in text.content.items())
    return next(((number, match[1].upper()) for number, match in found if match), None)


def is_marked(text: Text) -> bool:
    """Whether there is a version line."""
    return _version(text) is not None


def read(text: Text, options: ReadOptions) -> Table:
    """A BVECTOR file does not state its unit: b from a million up is taken as s/m2."""
    line, version = _version(text) or (None, "missing")
    width = {"BVECTOR": 4, "STEJSKALTANNER": 7}.get(version)
    if width is None:
        raise text.error(f"the version is {version}; it must be BVECTOR or STEJSKALTANNER", line)
    sheet = Sheet.of(Text(text.path, {n: row for n, row in text.lines.items() if n != line}))
    if sheet.shape[1] != width:
        raise text.error(f"a {version} scheme has {width} columns, not {sheet.shape[1]}")
    numbers = sheet.numbers()
    if version == "BVECTOR":
        bvals = sheet.bvals(3) / (_SI if numbers[:, 3].max() >= _SI else 1)
        return _lengths.checked(text, bvals, numbers[:, :3], FRAME, options)
    strength, big_delta, small_delta, _ = numbers[:, 3:].T
    bvals = (_GAMMA * small_delta * strength) ** 2 * (big_delta - small_delta / 3) / _SI
    if not (bvals < _SI).all() or np.isnan(numbers[:, 3:]).any():
        raise text.error("G, Delta, delta and TE must be numbers in T/m and seconds")
    table = _lengths.checked(text, bvals.round(1), numbers[:, :3], FRAME, options)
    return replace(table, pulses=numbers[:, 3:])


def write(table: Table) -> Written:
    """STEJSKALTANNER if that is what was read; otherwise BVECTOR, in s/mm2."""
    version = "BVECTOR" if table.pulses is None else "STEJSKALTANNER"
    rows = np.column_stack([table.unit, table.bvals if table.pulses is None else table.pulses])
    return Written([[f"VERSION: {version}", *map(exact, rows)]])
