"""MRtrix's `dw_scheme`: lines in the header of a .mif or .mih image, or a list in a sidecar."""

import json
import re
from pathlib import Path
from typing import Any

from dipy_sc.base._messages import FormatError
from dipy_sc.io._files.text import Text, read_text
from dipy_sc.io._files.text_table import Sheet
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed

_KEY = re.compile(r"(dw_scheme|dim)\s*:\s*(.*)", re.I)


def mrtrix_rows(value: Any) -> list[Any]:
    """The rows under one of MRtrix's keys, from lines of one string, a single row, or a list."""
    rows = value.splitlines() if isinstance(value, str) else list(value)
    return [rows] if isinstance(rows[0], int | float) else rows


def sidecar_lines(path: Path) -> dict[int, str]:
    """The rows in a JSON file, as a header would have them; none if it has none."""
    try:
        rows = mrtrix_rows(json.loads(read_text(path))["dw_scheme"])
    except FormatError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError):
        return {}
    return {number: f"dw_scheme: {row}".replace("\0", " ") for number, row in enumerate(rows, 1)}


def has_dw_scheme(sidecar: Path) -> bool:
    """Whether it can stand in for a bvec file."""
    return bool(sidecar_lines(sidecar))


def parse(file: GradientFile) -> Parsed:
    """In world axes; squared lengths scale b."""
    keys = {number: match for number, line in file.content.items() if (match := _KEY.match(line))}
    rows = {number: match[2] for number, match in keys.items() if match[1].lower() != "dim"}
    if not rows:
        raise file.error("there is no dw_scheme in it; name its gradient file instead")
    sheet = Sheet.of(Text(file.path, rows))
    if len(sheet.rows) < len(rows) or sheet.shape[1] < 4:
        raise file.error("each row of dw_scheme must be x,y,z,b", min(rows))
    for number, match in keys.items():
        sizes = [*re.findall(r"\d{1,9}", match[2]), "1"]
        if number not in rows and len(sizes) > 3 and int(sizes[3]) != len(rows):
            raise file.error(
                f"the image has {sizes[3]} volumes, but dw_scheme has {len(rows)} rows"
            )
    return columns.xyzb(sheet, "world", "scale b")
