"""Siemens .dvs: sets of vectors whose squared lengths scale the console's b."""

import re
from dataclasses import dataclass, field

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import warn
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Formatted, rounded, scaled_vectors
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import Table

SUFFIXES = (".dvs",)
FRAME = "siemens"

_HEADER = re.compile(r"\[\s*directions\s*=\s*(\d{1,9})\s*\]", re.I | re.A)
_VECTOR = re.compile(r"vector\s*\[\s*(\d{1,9})\s*\]\s*=(.*)", re.I | re.A)
_SETTINGS = {"normalisation": ("none", "unity", "maximum"), "coordinatesystem": ("xyz", "prs")}
_MIN_VECTORS = 6  # some consoles offer no smaller set


@dataclass
class _Set:
    line: int
    size: int
    rows: dict[int, str] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)

    def vectors(self, text: Text) -> Floats:
        if len(self.rows) != self.size or not self.rows:
            raise text.error(
                f"the set announces {self.size} vectors but has {len(self.rows)}", self.line
            )
        text_table = TextTable.of(Text(text.path, self.rows))
        if text_table.shape != (self.size, 3):
            raise text.error("each vector must be three numbers", next(iter(self.rows)))
        vectors = text_table.complete()
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        divisors = {"none": 1.0, "unity": lengths, "maximum": lengths.max()}
        divisor = divisors[self.settings.get("normalisation", "none")]
        return vectors / np.where(divisor > 1e-6, divisor, 1)


def matches_format(text: Text) -> bool:
    """Return whether any line is a [directions=N] header."""
    return any(map(_HEADER.match, text.content.values()))


def _sets(text: Text) -> list[_Set]:
    sets: list[_Set] = []
    for number, line in text.content.items():
        key, _, value = (part.strip(" \t,;").lower() for part in line.partition("="))
        key = key.replace("z", "s")
        if header := _HEADER.match(line):
            _checks.volumes(int(header[1]), f"a set of {text.path}")
            sets.append(_Set(number, int(header[1])))
        elif vector := _VECTOR.match(line):
            if not sets or int(vector[1]) != len(sets[-1].rows):
                raise text.error("vectors must follow [directions=N], numbered from 0", number)
            sets[-1].rows[number] = vector[2]
        elif key in _SETTINGS:
            if not sets:
                raise text.error("settings must follow [directions=N]", number)
            if value not in _SETTINGS[key]:
                raise text.error(f"{key} must be {' or '.join(_SETTINGS[key])}", number)
            sets[-1].settings[key] = value
        elif sets and key != "comment":
            raise text.error(f"{line[:40]!r} is neither a vector nor a setting", number)
    if not sets:
        raise text.error("a Siemens table must have a line [directions=N]")
    return sets


def parse(file: GradientFile) -> Parsed:
    """Parse every set, and apply its Normalisation setting."""
    sets = _sets(file)
    note = f"{file.path} is in phase, read and slice axes; they are taken as x, y and z"
    notes = {k: note for k, s in enumerate(sets) if s.settings.get("coordinatesystem") == "prs"}
    return Parsed(
        file, FRAME, [each.vectors(file) for each in sets], lengths="console", notes=notes
    )


def write(table: Table) -> Formatted:
    """Format the table as one set in the magnet's xyz coordinates, without normalisation."""
    vectors, b_max = scaled_vectors(table)
    if len(vectors) < _MIN_VECTORS:
        warn(f"some Siemens consoles do not offer sets of fewer than {_MIN_VECTORS} vectors")
    lines = [f"# Set b = {b_max:g} at the console", f"[directions={len(vectors)}]"]
    lines += ["CoordinateSystem = xyz", "Normalisation = none"]
    lines += [f"Vector[{k}] = ( {rounded(v, ', ')} )" for k, v in enumerate(vectors)]
    console = (
        f"Siemens: import the file in diffusion mode Free, and set {len(vectors)} directions "
        f"and b = {b_max:g}. The count includes the b0s. The sequence may add a b0 at the start."
    )
    return Formatted([lines], console)
