"""dMRIPrep's table: R A S B, in world coordinates."""

import re

from dipy_sc.io._files.text import Text
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed


def _header(text: Text) -> str | None:
    """Return the column order from a header line, commented or not, that names R, A, S and B."""
    for line in list(text.lines.values())[:10]:
        words = re.findall(r"\w+", line.lower())[:4]
        if sorted(words) == sorted("rasb"):
            return "".join(words)
    return None


def matches_format(text: Text) -> bool:
    """Return whether the file has a header that names R, A, S and B."""
    return _header(text) is not None


def parse(file: GradientFile) -> Parsed:
    """Parse a table whose vectors must have unit length."""
    text_table, header = file.by_volume, _header(file) or "rasb"
    order = [*map(header.index, "rasb"), *range(4, text_table.shape[1])]
    return columns.xyzb(text_table.columns(order), "world")
