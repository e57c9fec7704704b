"""dMRIPrep's table: R A S B, in world coordinates."""

import re

from dipy_sc.io._files.text import Text
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed


def _header(text: Text) -> str | None:
    """The letters of a line, commented or not, that names the four columns."""
    for line in list(text.lines.values())[:10]:
        words = re.findall(r"\w+", line.lower())[:4]
        if sorted(words) == sorted("rasb"):
            return "".join(words)
    return None


def is_marked(text: Text) -> bool:
    """Whether there is such a header."""
    return _header(text) is not None


def parse(file: GradientFile) -> Parsed:
    """Vectors must have length one."""
    sheet, header = file.by_volume, _header(file) or "rasb"
    order = [*map(header.index, "rasb"), *range(4, sheet.shape[1])]
    return columns.xyzb(sheet.columns(order), "world")
