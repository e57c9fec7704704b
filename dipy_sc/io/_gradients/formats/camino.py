"""Camino schemes: a version line, then x y z b, or x y z G Delta delta TE in SI units."""

import re

import numpy as np

from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import UNIT_ROUNDING, Formatted, exact
from dipy_sc.io._gradients.read_options import Parsed, lengths_of
from dipy_sc.table._table import Table
from dipy_sc.table._timings import SI, pulse_bvals, with_strength

SUFFIXES = (".scheme",)
FRAME = "camino"

_VERSION = re.compile(r"\"?version\s*:\s*(bvector|stejskaltanner|\d\b|[a-z_]+)", re.I)
_PULSE_NAMES = re.compile(r"\bg\w* (big[_ ]?)?delta (small[_ ]?)?delta (te|echo\w*( time)?)$")
_NUMBERED = {"0": "missing", "1": "STEJSKALTANNER", "2": "BVECTOR"}
_PULSES = ("strength", "big_delta", "small_delta", "echo_time")


def _version(text: Text) -> tuple[int, str] | None:
    found = ((number, _VERSION.match(line)) for number, line in text.content.items())
    return next(((number, match[1].upper()) for number, match in found if match), None)


def matches_format(text: Text) -> bool:
    """Return whether the file has a version line."""
    return _version(text) is not None


def names_pulses(text_table: TextTable) -> bool:
    """Return whether, without a version line, the header names Stejskal-Tanner columns."""
    header = re.sub(r"[(\[].*?[)\]]", "", "".join(text_table.above[-1:]).lower())
    names = re.findall(r"[a-z]+(?:_[a-z]+)?", header)
    return text_table.shape[1] == 7 and bool(_PULSE_NAMES.search(" ".join(names)))


def could_be_pulses(text_table: TextTable) -> bool:
    """Return whether the last columns are plausible as G, Delta, delta and TE in SI units."""
    if text_table.shape[1] != 7 or not text_table.is_numeric:
        return False
    _, big_delta, small_delta, echo_time = text_table.numbers()[:, 3:].max(axis=0)
    return bool(0 < small_delta <= big_delta < 2 and 0 < echo_time < 2)


def is_unversioned(text_table: TextTable) -> bool:
    """Return whether a single column holds a diffusion time, a count, and that many vectors."""
    if (
        len(text_table.rows) < 5
        or any(len(row) != 1 for row in text_table.rows)
        or not text_table.is_numeric
    ):
        return False
    time, count = text_table.part(0, 2).numbers()[:, 0]
    return bool(0 < time < 10 and len(text_table.rows) == 2 + 3 * count)


def parse(file: GradientFile) -> Parsed:
    """Parse a scheme of any supported version.

    A BVECTOR file does not state its unit. An unversioned file holds q-vectors and a diffusion time
    t, so that b = |q|^2 t.
    """
    line, version = _version(file) or (None, "missing")
    version = _NUMBERED.get(version, version)
    text_table = TextTable.of(
        Text(file.path, {n: row for n, row in file.lines.items() if n != line})
    )
    if version == "missing" and is_unversioned(text_table):
        time, q = text_table.numbers()[0, 0], text_table.complete()[2:].reshape(-1, 3)
        lengths = lengths_of(q)
        u = q / np.where(lengths > 0, lengths, 1)[:, None]
        return Parsed(file, FRAME, [u], (lengths**2 * time / SI).round(1))
    if version == "missing" and text_table.shape[1] == 7:
        version = "STEJSKALTANNER"
    width = {"BVECTOR": 4, "STEJSKALTANNER": 7}.get(version)
    if width is None:
        raise file.error(
            f"the version is {version}, but only the versions with one pair of pulses are "
            "supported, BVECTOR "
            "and STEJSKALTANNER; Camino's scheme2fsl converts the others",
            line,
        )
    if text_table.shape[1] != width:
        raise file.error(f"a {version} scheme has {width} columns, not {text_table.shape[1]}")
    numbers = text_table.numbers()
    if version == "BVECTOR":
        return Parsed(file, FRAME, [numbers[:, :3]], numbers[:, 3], b_cells=text_table.columns([3]))
    strength, big_delta, small_delta, _ = numbers[:, 3:].T
    bvals = pulse_bvals(strength, big_delta, small_delta)
    if not (bvals < SI).all() or np.isnan(numbers[:, 3:]).any():
        raise file.error("G, Delta, delta and TE must be numbers in T/m and seconds")
    if (small_delta > big_delta)[strength > 0].any():
        raise file.error("delta is longer than Delta; the columns must be x y z G Delta delta TE")
    pulses = dict(zip(_PULSES, numbers[:, 3:].T, strict=True))
    return Parsed(file, FRAME, [numbers[:, :3]], bvals.round(1), columns=pulses)


def write(table: Table) -> Formatted:
    """Format as STEJSKALTANNER if the table has pulse parameters, else as BVECTOR in s/mm2."""
    table = with_strength(table)
    version = "BVECTOR" if table.strength is None else "STEJSKALTANNER"
    names = ("bvals",) if table.strength is None else _PULSES
    rows = np.column_stack(
        [table.vectors_to_write(UNIT_ROUNDING), *(getattr(table, name) for name in names)]
    )
    return Formatted([[f"VERSION: {version}", *map(exact, rows)]])
