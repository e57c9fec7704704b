"""A b-matrix in each row, in the order of TORTOISE, AFNI or others. The numbers tell which."""

from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import Sheet
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed

FRAME = "bmatrix"

# The column of each of the nine elements, and the factor on those off the diagonal.
_BY_ROWS, _DIAGONAL_FIRST = [0, 1, 2, 1, 3, 4, 2, 4, 5], [0, 3, 4, 3, 1, 5, 4, 5, 2]
_LAYOUTS = {
    "TORTOISE": (_BY_ROWS, 2),
    "AFNI": (_DIAGONAL_FIRST, 1),
    "by rows": (_BY_ROWS, 1),
    "diagonal first, doubled": (_DIAGONAL_FIRST, 2),
    "lower triangle, as in dipy": ([0, 1, 3, 1, 2, 4, 3, 4, 5], 1),
    "whole": (list(range(9)), 1),
}
# Across the direction, imaging gradients may add these shares of a volume's b and of the largest.
_CROSS_TERMS, _IMAGING = 0.1, 0.02


def signs_lost(path: Path) -> str:
    """The warning for whoever reads b-matrices."""
    return (
        f"{path} holds b-matrices, in which the signs of the directions are lost; that does not "
        "change a fit, but eddy-current correction needs the original bvec"
    )


def tensors_of(rows: Floats, layout: str) -> Floats:
    """(n, 3, 3) from six or nine columns."""
    order, factor = _LAYOUTS[layout]
    tensors = rows[:, order].reshape(-1, 3, 3) / np.where(np.eye(3), 1, factor)
    return (tensors + tensors.transpose(0, 2, 1)) / 2


def principal(tensors: Floats, text: Text) -> tuple[Floats, Floats]:
    """The largest eigenvalue of each and its direction, whose largest component is positive."""
    values, vectors = np.linalg.eigh(tensors)
    across = np.abs(values[:, :2]).sum(axis=1)
    bad = np.flatnonzero(across > _CROSS_TERMS * values[:, 2] + _IMAGING * np.abs(values).max())
    if len(bad):
        raise text.error(
            f"the b-matrix of volume {bad[0]} (from 0) does not have one direction; for b-tensors, "
            "pass them to dipy's gradient_table as btens"
        )
    bvals, u = np.maximum(values[:, 2], 0), vectors[:, :, 2]
    signs = np.sign(u[np.arange(len(u)), np.abs(u).argmax(axis=1)])
    return bvals, u * np.where(bvals > 0, signs, 0)[:, None]


def _rows(sheet: Sheet) -> Floats:
    numbers = np.nan_to_num(sheet.numbers())
    if numbers.shape[1] in (7, 10):  # perhaps with a column of row numbers
        numbers = np.nan_to_num(columns.arranged(sheet).numbers())
    return numbers if numbers.shape[1] in (6, 9) else numbers.T


def _misfits(rows: Floats) -> dict[str, float]:
    """For each layout that suits the width, how far the matrices are from having one direction."""
    misfits = {}
    for layout, (order, _) in _LAYOUTS.items():
        if max(order) + 1 == rows.shape[1]:
            values = np.abs(np.linalg.eigvalsh(tensors_of(rows, layout)))
            misfits[layout] = float(values[:, :2].sum() / max(values[:, 2].sum(), 1e-30))
    return misfits


def is_marked(file: GradientFile) -> bool:
    """By its name, or by six or nine columns that are b-matrices, and too large for x y z b."""
    if file.path.suffix.lower() in (".bmtxt", ".bmat"):
        return True
    sheet = file.sheet
    if not {*sheet.shape} & {6, 7, 9, 10} or min(sheet.shape) < 6 or not sheet.is_numeric:
        return False
    rows = _rows(sheet)
    large = (np.abs(rows[:, :3]).max(axis=0) > 2).sum() > 1
    return bool(large) and min(_misfits(rows).values(), default=1) <= _CROSS_TERMS


def parse(file: GradientFile) -> Parsed:
    """b is the largest eigenvalue, as in TORTOISE."""
    rows = _rows(file.sheet)
    misfits = _misfits(rows)
    if not misfits:
        raise file.error(f"a b-matrix has six or nine columns, not {file.sheet.shape[1]}")
    layout = min(misfits, key=lambda name: round(misfits[name], 6))  # the first, among equals
    bvals, u = principal(tensors_of(rows, layout), file)
    return Parsed(file, FRAME, [u], bvals.round(2), notes={0: signs_lost(file.path)})
