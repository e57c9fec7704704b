"""MRtrix's `dw_scheme`: lines in the header of a .mif or .mih image, or a list in a sidecar."""

import json
import re
from pathlib import Path
from typing import Any

from dipy_sc.base import _checks
from dipy_sc.io._files.json_text import check_limits
from dipy_sc.io._files.text import Text, read_text
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed

_KEY = re.compile(r"(dw_scheme|dim)\s*:\s*(.*)", re.I)


def mrtrix_rows(value: Any) -> list[Any]:
    """Return the rows of an MRtrix key, given as a multi-line string, one row, or a list."""
    rows = value.splitlines() if isinstance(value, str) else list(value)
    return [rows] if isinstance(rows[0], int | float) else rows


def sidecar_lines(path: Path) -> dict[int, str]:
    """Return the dw_scheme of a JSON file as header lines, which are empty if it has none."""
    check_limits(text := read_text(path), path)
    try:
        rows = mrtrix_rows(json.loads(text)["dw_scheme"])
    except (ValueError, LookupError, TypeError):
        return {}
    _checks.volumes(len(rows), str(path))
    return {number: f"dw_scheme: {row}".replace("\0", " ") for number, row in enumerate(rows, 1)}


def has_dw_scheme(sidecar: Path) -> bool:
    """Return whether a sidecar has a dw_scheme, which can replace a bvec file."""
    return bool(sidecar_lines(sidecar))


def parse(file: GradientFile) -> Parsed:
    """Parse a dw_scheme, which is in scanner coordinates and whose squared lengths scale b."""
    keys = {number: match for number, line in file.content.items() if (match := _KEY.match(line))}
    rows = {number: match[2] for number, match in keys.items() if match[1].lower() != "dim"}
    if not rows:
        raise file.error("there is no dw_scheme in it; name its gradient file instead")
    text_table = TextTable.of(Text(file.path, rows))
    if len(text_table.rows) < len(rows) or text_table.shape[1] < 4:
        raise file.error("each row of dw_scheme must be x,y,z,b", min(rows))
    for number, match in keys.items():
        sizes = [*re.findall(r"\d{1,9}", match[2]), "1"]
        if number not in rows and len(sizes) > 3 and int(sizes[3]) != len(rows):
            raise file.error(
                f"the image has {sizes[3]} volumes, but dw_scheme has {len(rows)} rows"
            )
    return columns.xyzb(text_table, "world", "scale b")
