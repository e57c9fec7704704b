"""Writing a gradient table in any format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import append_suffix, matching_suffix, strip_suffix
from dipy_sc.io._gradients.detect_format import FORMATS
from dipy_sc.io._gradients.read_options import WRITABLE_FORMATS
from dipy_sc.table._encodings import encodings, is_linear
from dipy_sc.table._frames import in_frame
from dipy_sc.table._table import B0_THRESHOLD, Table

_BY_SUFFIX = {suffix: name for name in WRITABLE_FORMATS for suffix in FORMATS[name].SUFFIXES}
_BY_SUFFIX |= {"dti_vectors_input.txt": "philips", "b_table.txt": "dsistudio"}
_EXTENSIONS = (*_BY_SUFFIX, ".txt", ".grad", ".tsv", ".csv")


def format_named_by(path: Path) -> str | None:
    """Return the format that a file name implies, or None for a bare prefix."""
    name = _BY_SUFFIX.get(matching_suffix(path, _BY_SUFFIX))
    if name is None and matching_suffix(path, _EXTENSIONS):
        raise FormatError(
            f"the name {path.name} does not say which format to write; give {opt('formats')}"
        )
    return name


def prefix_of(path: Path) -> Path:
    """Return the path without the extension of a gradient file."""
    return strip_suffix(path, [suffix for suffix in _EXTENSIONS if not suffix[0].isalpha()])


def paths_for(path: Path, name: str) -> list[Path]:
    """Return a format's output paths: `path` alone if it has a suitable extension and suffices."""
    suffixes = FORMATS[name].SUFFIXES
    fitting = _BY_SUFFIX.get(matching_suffix(path, _BY_SUFFIX), name) == name
    if len(suffixes) == 1 and fitting and matching_suffix(path, _EXTENSIONS):
        return [path]
    return [append_suffix(prefix_of(path), suffix) for suffix in suffixes]


def warn_of_losses(table: Table, formats: Sequence[str]) -> None:
    """Warn about any information in the table that none of the formats can store."""
    lost = []
    if "shape" in (known := encodings(table)) and not is_linear(known["shape"][~table.b0s]):
        lost.append("the b-tensors' shapes")
    if known.keys() - {"shape"} and (table.strength is None or "camino" not in formats):
        lost.append("the timings" + ("" if table.strength is None else " ('camino' can)"))
    if table.extra is not None and "mrtrix" not in formats:
        lost.append("the further columns ('mrtrix' can)")
    if lost:
        warn(f"{' and '.join(formats)} cannot hold {' or '.join(lost)}, so they are not written")


def write_table(
    table: Table, paths: list[Path], name: str, affine: ArrayLike | None, outputs: Outputs
) -> str:
    """Stage a table's files, and return the console instructions if the format is a scanner's."""
    table.refuse_undirected("leave it out with take")
    unloadable = table.b0s & ~table.bvecs.any(axis=1) & (table.bvals > B0_THRESHOLD)
    if unloadable.any():
        warn(
            "b0s without a direction are written with b = 0, "
            f"not {table.bvals[unloadable].max():g}, which dipy would refuse"
        )
        table = replace(table, bvals=np.where(unloadable, 0.0, table.bvals))
    written = FORMATS[name].write(in_frame(table, FORMATS[name].FRAME, affine))
    for path, lines in zip(paths, written.files, strict=True):
        outputs.write_lines(path, lines)
    return str(written.console)
