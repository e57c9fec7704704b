"""Philips dti_vectors_input.txt: a name, then x y z b."""

import itertools

import numpy as np

from dipy_sc.base._messages import FormatError
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.formats.common import Formatted, exact, rounded
from dipy_sc.io._gradients.read_options import Parsed
from dipy_sc.table._table import Table

SUFFIXES = ("_dti_vectors_input.txt",)
FRAME = "philips"

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def parse(file: GradientFile) -> Parsed:
    """Parse a table whose vectors must have unit length."""
    return columns.xyzb(file.by_volume, FRAME)


def _placeholder_direction(k: int) -> str:
    """Return a distinct direction for each k: the x axis first, and then along a spiral."""
    z, azimuth = (k * (np.sqrt(2) - 1)) % 1, k * _GOLDEN_ANGLE
    return rounded([np.sqrt(1 - z * z) * np.cos(azimuth), np.sqrt(1 - z * z) * np.sin(azimuth), z])


def write(table: Table) -> Formatted:
    """Format the table by Philips's rules: a b0 comes first, and no row is repeated.

    Each b0 gets a placeholder direction of its own, to keep the rows distinct.
    """
    if table.bvals[0] > table.b0_threshold and (table.bvals == 0).any():
        raise FormatError(
            "Philips needs a b0 in the first row, but the first is volume "
            f"{np.argmin(table.bvals)}; "
            "reorder the scheme first"
        )
    if table.bvals[0] > 0 and (table.bvals == 0).any():
        raise FormatError(
            f"Philips needs b = 0 in the first row, not {table.bvals[0]:g}, since a "
            "later row has it"
        )
    rows: dict[str, int] = {}
    placeholders = map(_placeholder_direction, itertools.count())
    for volume, (u, b) in enumerate(zip(table.unit, table.bvals, strict=True)):
        row = f"{rounded(u)} {exact([b])}"
        while not u.any() or (b == 0 and row in rows):
            row = f"{next(placeholders)} {exact([b])}"
            if row not in rows:
                break
        if row in rows:
            raise FormatError(
                f"Philips allows no repeated row, but volumes {rows[row]} and {volume} "
                "have the same direction and b; optimise polarity with `dipy-sc balance`, or use "
                "averages at the console"
            )
        rows[row] = volume
    console = (
        "Philips: copy the file to E:\\Export\\ as dti_vectors_input.txt and choose directions "
        f"'From File'. It has {len(rows)} rows, with b up to {table.bvals.max():g}."
    )
    return Formatted([["dipy-sc", *rows]], console)
