"""Between FSL's image axes, DSI Studio's, and MRtrix's world axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.table._table import Frame, Table


def image_to_world(affine: Any) -> Floats:
    """The affine's unit columns, with the first negated if they are right-handed, as FSL has it."""
    try:
        matrix = np.array(affine, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or np.linalg.matrix_rank(matrix[:3, :3]) < 3
    ):
        raise SchemeError("affine must be an image's 4 x 4 matrix, finite and invertible")
    axes = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
    return axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]


def checked_axes(axes: Any, name: str) -> str:
    """From such as "xz" or ["x", "z"]."""
    letters = (
        "".join(map(str, _checks.listed(() if axes is None else axes))).lower().replace(",", "")
    )
    if set(letters) - set("xyz") or len(set(letters)) < len(letters):
        raise SchemeError(f"{name} must name axes among x, y and z, each once, not {axes!r}")
    return letters


def flipped(table: Table, axes: Any) -> Table:
    """The table with some of its axes negated."""
    letters = checked_axes(axes, opt("flip"))
    return table.turned(np.diag([-1.0 if a in letters else 1 for a in "xyz"])) if letters else table


def _to_world(frame: Frame, matrix: Floats) -> Floats:
    """DSI Studio negates y when it loads or saves a bvec, however the image is stored."""
    if frame == "world":
        return np.eye(3)
    return matrix * [1, -1, 1] if frame == "dsistudio" else matrix


def in_frame(table: Table, frame: Frame, affine: Any) -> Table:
    """The table in another frame, or with a warning that it could not be brought there."""
    matrix, both = None if affine is None else image_to_world(affine), {table.frame, frame}
    if table.frame == frame or (table.frame == "free" and (frame != "world" or matrix is None)):
        return table
    if not both <= {"image", "world", "dsistudio", "free"}:
        reason = "only the axes of FSL, MRtrix and DSI Studio have a known relation to an image"
    elif matrix is None and "world" in both:
        reason = "MRtrix's axes differ from an image's by its affine, and no NIfTI image was given"
    elif matrix is None:
        reason = "no NIfTI image was given; with one, y is negated, as DSI Studio does with a bvec"
    else:
        if table.guessed_in:
            warn(
                f"{table.guessed_in} was taken to be in MRtrix's world axes, and turned into the "
                "image's; if it is a Philips table, name that format"
            )
        if "dsistudio" in both:
            warn(
                "y was negated between DSI Studio's table and the image's axes, as DSI Studio does "
                "with a bvec; this assumes that it has not flipped the table or the image itself"
            )
        if both == {"image", "dsistudio"}:
            turn = np.diag([1.0, -1, 1])
        else:
            turn = np.linalg.inv(_to_world(frame, matrix)) @ _to_world(table.frame, matrix)
        turned = table.with_vectors(table.unit @ turn.T)  # a sheared affine changes lengths
        return replace(turned, bvecs=turned.unit, frame=frame, guessed_in=None)
    warn(f"the axes were left as they are: {reason}")
    return table
