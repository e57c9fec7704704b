"""NRRD headers: a nominal b, and for each volume a vector or a b-matrix that scales it."""

import re

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._checks import MAX_VOLUMES
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.formats import bmatrix
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed

_VOLUME = re.compile(r"dwmri_(gradient|b-matrix|nex)_(\d{1,9})", re.A)
_SPACES = {
    "right-anterior-superior": "ras",
    "left-anterior-superior": "las",
    "left-posterior-superior": "lps",
}
# Matrices with larger eigenvalues are in units of b, and not relative to the nominal b-value. The
# largest of them is then taken to have the nominal b-value.
_MAX_RELATIVE_B = 50
_TO_RAS = {"ras": [1, 1, 1], "las": [-1, 1, 1], "lps": [-1, -1, 1]}


class _Header:
    """The fields and keys of a header in lower case, each with its line number."""

    def __init__(self, text: Text) -> None:
        self.text, self.values = text, dict[str, tuple[int, str]]()
        for number, line in text.content.items():
            key, _, value = line.lower().partition(":")
            if key.strip() in self.values and key.startswith("dwmri"):
                raise text.error(f"{line.partition(':')[0]} is given twice", number)
            self.values[key.strip()] = number, value.removeprefix("=").strip()

    def words(self, key: str) -> list[str]:
        return self.values.get(key, (0, ""))[1].split()

    def numbers(self, key: str, count: int) -> Floats:
        number, value = self.values[key]
        row = re.sub(r"[(),]", " ", value) if "(" in value else value
        numbers = TextTable.of(Text(self.text.path, {number: row})).numbers().ravel()
        if len(numbers) != count or np.isnan(numbers).any():
            raise self.text.error(f"{key} must have {count} number(s)", number)
        return numbers


def _rows(header: _Header) -> Floats:
    """Return each volume's gradient or b-matrix, repeated as often as its NEX key says."""
    keys = {(m[1], int(m[2])): key for key in header.values if (m := _VOLUME.fullmatch(key))}
    kind = "gradient" if ("gradient", 0) in keys else "b-matrix"
    width, rows = 3 if kind == "gradient" else 6, list[Floats]()
    while (kind, len(rows)) in keys:
        nex = keys.get(("nex", len(rows)))
        repeats = 1 if nex is None else header.numbers(nex, 1)[0]
        if repeats % 1:
            raise header.text.error(f"{nex} must be a whole number")
        if not 1 <= repeats <= MAX_VOLUMES - len(rows):
            raise header.text.error(f"there must be from 1 to {MAX_VOLUMES:,} volumes")
        rows += [header.numbers(keys[kind, len(rows)], width)] * int(repeats)
    if not rows or any(number >= len(rows) for _, number in keys):
        raise header.text.error(f"DWMRI_gradient_{len(rows):04} is missing")
    for (own, number), key in keys.items():
        if own == kind and not np.allclose(header.numbers(key, width), rows[number]):
            raise header.text.error(f"{key} contradicts an earlier NEX", header.values[key][0])
    for axis, size in zip(header.words("kinds"), header.words("sizes"), strict=False):
        if axis in ("list", "vector") and size != str(len(rows)):
            raise header.text.error(f"the image has {size} volumes, but {len(rows)} gradients")
    return np.array(rows)


def _to_space(header: _Header) -> Floats:
    """Return the measurement frame as a matrix, whose columns are the bracketed vectors."""
    if "measurement frame" not in header.values:
        return np.eye(3)
    matrix = header.numbers("measurement frame", 9).reshape(3, 3).T
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-30)
    if not np.allclose(matrix.T @ matrix, np.eye(3), atol=0.02):
        raise header.text.error("the axes of the measurement frame are not at right angles")
    return matrix


def parse(file: GradientFile) -> Parsed:
    """Parse the gradients, in scanner coordinates if the header names an anatomical space."""
    header, notes = _Header(file), {}
    if "dwmri_b-value" not in header.values:
        raise file.error("there is no DWMRI_b-value in it; name its gradient file instead")
    nominal, vectors = header.numbers("dwmri_b-value", 1)[0], _rows(header)
    if vectors.shape[1] == 6:
        relative_b, u = bmatrix.principal(bmatrix.tensors_of(vectors, "by rows"), file)
        if relative_b.max() > _MAX_RELATIVE_B:
            relative_b = relative_b / relative_b.max()
        vectors, notes = u * np.sqrt(relative_b)[:, None], {0: bmatrix.polarity_warning(file.path)}
    space = re.sub(r"-time$|(?<=^...)t$", "", "".join(header.words("space")))
    signs = _TO_RAS.get(_SPACES.get(space, space))
    vectors = vectors @ _to_space(header).T * (signs or 1)
    frame, bvals = "world" if signs else "nrrd", np.full(len(vectors), nominal)
    return Parsed(file, frame, [vectors], bvals, "nominal", notes=notes)
