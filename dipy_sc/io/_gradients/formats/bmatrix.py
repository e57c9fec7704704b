"""Files with a b-matrix in each row. The element order is detected from the values."""

from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import TextTable
from dipy_sc.io._gradients.formats import columns
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed

FRAME = "bmatrix"

# Each layout gives the column of each of the nine elements, and the factor on the off-diagonal
# ones.
_BY_ROWS, _DIAGONAL_FIRST = [0, 1, 2, 1, 3, 4, 2, 4, 5], [0, 3, 4, 3, 1, 5, 4, 5, 2]
_LAYOUTS = {
    "TORTOISE": (_BY_ROWS, 2),
    "AFNI": (_DIAGONAL_FIRST, 1),
    "by rows": (_BY_ROWS, 1),
    "diagonal first, doubled": (_DIAGONAL_FIRST, 2),
    "lower triangle, as in dipy": ([0, 1, 3, 1, 2, 4, 3, 4, 5], 1),
    "whole": (list(range(9)), 1),
}
# Imaging gradients may add transverse eigenvalues up to these fractions of the volume's b-value and
# of the largest b-value.
_CROSS_TERMS, _IMAGING = 0.1, 0.02


def polarity_warning(path: Path) -> str:
    """Return the warning that b-matrices do not preserve the polarity of the directions."""
    return (
        f"{path} holds b-matrices, which do not store the polarity of the directions; this does "
        "not change a fit, but eddy-current correction needs the original bvec"
    )


def tensors_of(rows: Floats, layout: str) -> Floats:
    """Convert rows of six or nine elements to symmetric matrices of shape (n, 3, 3)."""
    order, factor = _LAYOUTS[layout]
    tensors = rows[:, order].reshape(-1, 3, 3) / np.where(np.eye(3), 1, factor)
    return (tensors + tensors.transpose(0, 2, 1)) / 2


def principal(tensors: Floats, text: Text) -> tuple[Floats, Floats]:
    """Return each matrix's principal eigenvalue and eigenvector, with the largest component > 0."""
    values, vectors = np.linalg.eigh(tensors)
    transverse = np.abs(values[:, :2]).sum(axis=1)
    bad = np.flatnonzero(transverse > _CROSS_TERMS * values[:, 2] + _IMAGING * np.abs(values).max())
    if len(bad):
        raise text.error(
            f"the b-matrix of volume {bad[0]} (from 0) does not have one direction; for b-tensors, "
            "pass them to dipy's gradient_table as btens"
        )
    bvals, u = np.maximum(values[:, 2], 0), vectors[:, :, 2]
    signs = np.sign(u[np.arange(len(u)), np.abs(u).argmax(axis=1)])
    return bvals, u * np.where(bvals > 0, signs, 0)[:, None]


def _rows(text_table: TextTable) -> Floats:
    numbers = np.nan_to_num(text_table.numbers())
    if numbers.shape[1] in (7, 10):  # perhaps with a column of row numbers
        numbers = np.nan_to_num(columns.arranged(text_table).numbers())
    return numbers if numbers.shape[1] in (6, 9) else numbers.T


def _unit_matrices(text_table: TextTable) -> tuple[Floats, Floats | None] | None:
    """Return AFNI's g-matrices, whose traces are 1 or 0, and any b-values in a first column."""
    if text_table.shape[1] not in (6, 7):
        return None
    numbers = np.nan_to_num(columns.arranged(text_table).numbers())
    rows = numbers[:, -6:]
    residuals = _rank_one_residuals(rows)
    layout = min(residuals, key=residuals.__getitem__)
    traces = np.trace(tensors_of(rows, layout), axis1=1, axis2=2)[rows.any(axis=1)]
    if residuals[layout] > _CROSS_TERMS or not len(traces) or np.abs(traces - 1).max() > 0.02:
        return None
    return rows, numbers[:, 0] if numbers.shape[1] == 7 else None


def _rank_one_residuals(rows: Floats) -> dict[str, float]:
    """Return how far the matrices are from rank one, in each layout that fits the width."""
    residuals = {}
    for layout, (order, _) in _LAYOUTS.items():
        if max(order) + 1 == rows.shape[1]:
            values = np.abs(np.linalg.eigvalsh(tensors_of(rows, layout)))
            residuals[layout] = float(values[:, :2].sum() / max(values[:, 2].sum(), 1e-30))
    return residuals


def matches_format(file: GradientFile) -> bool:
    """Recognise the format by suffix, or by rank-one b-matrices too large to be x y z b."""
    if file.path.suffix.lower() in (".bmtxt", ".bmat"):
        return True
    text_table = file.text_table
    if (
        not {*text_table.shape} & {6, 7, 9, 10}
        or min(text_table.shape) < 6
        or not text_table.is_numeric
    ):
        return False
    if _unit_matrices(text_table):
        return True
    rows = _rows(text_table)
    large = (np.abs(rows[:, :3]).max(axis=0) > 2).sum() > 1
    return bool(large) and min(_rank_one_residuals(rows).values(), default=1) <= _CROSS_TERMS


def parse(file: GradientFile) -> Parsed:
    """Parse the b-matrices. The b-value is the largest eigenvalue, as in TORTOISE."""
    is_transposed = file.text_table.shape[1] not in (6, 7, 9, 10)
    cells = file.text_table.transposed() if is_transposed else columns.arranged(file.text_table)
    cells.columns(list(range(cells.shape[1] == 7, cells.shape[1]))).complete(allow_empty_rows=True)
    of_unit = _unit_matrices(file.text_table)
    rows, given = of_unit or (_rows(file.text_table), None)
    residuals = _rank_one_residuals(rows)
    if not residuals:
        raise file.error(f"a b-matrix has six or nine columns, not {file.text_table.shape[1]}")
    layout = min(residuals, key=lambda name: round(residuals[name], 6))  # the first wins a tie
    bvals, u = principal(tensors_of(rows, layout), file)
    notes = {0: polarity_warning(file.path)}
    return Parsed(file, FRAME, [u], given if of_unit else bvals.round(2), notes=notes)
