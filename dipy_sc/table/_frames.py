"""Conversion of vectors between FSL's image frame, DSI Studio's frame and scanner coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.table._table import Frame, Table


def checked_affine(affine: Any) -> Floats:
    """Return a user's affine as an array."""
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
    return matrix


def image_to_world(affine: Any) -> Floats:
    """Return the matrix that converts FSL bvecs to scanner (world) coordinates.

    Its columns are the affine's, normalised. By FSL's convention the first is negated if the
    determinant is positive.
    """
    matrix = checked_affine(affine)
    axes = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
    return axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]


def checked_axes(axes: Any, name: str) -> str:
    """Return axes given as "xz" or ["x", "z"] as a string of distinct letters."""
    letters = (
        "".join(map(str, _checks.listed(() if axes is None else axes))).lower().replace(",", "")
    )
    if set(letters) - set("xyz") or len(set(letters)) < len(letters):
        raise SchemeError(f"{name} must name axes among x, y and z, each once, not {axes!r}")
    return letters


def flipped(table: Table, axes: Any) -> Table:
    """Return the table with the named axes negated."""
    letters = checked_axes(axes, opt("flip"))
    return (
        table.transformed(np.diag([-1.0 if a in letters else 1 for a in "xyz"]))
        if letters
        else table
    )


def checked_order(axes: Any, name: str) -> str:
    """Return an order of the three axes, or "" if none is given."""
    if len(letters := checked_axes(axes, name)) not in (0, 3):
        raise SchemeError(f"{name} must name all three axes in their new order, such as y x z")
    return letters


def permuted(table: Table, order: str) -> Table:
    """Return the table whose x, y and z are the named axes of the given one."""
    return table.transformed(np.eye(3)[list(map("xyz".index, order))]) if order else table


def _to_world(frame: Frame, matrix: Floats) -> Floats:
    """Return the matrix from `frame` to scanner coordinates, given that of the image frame.

    DSI Studio negates y when it loads or saves a bvec, whatever the image's orientation.
    """
    if frame == "world":
        return np.eye(3)
    return matrix * [1, -1, 1] if frame == "dsistudio" else matrix


def in_frame(table: Table, frame: Frame, affine: Any) -> Table:
    """Convert the table to another frame, or warn and return it unchanged if that is impossible."""
    matrix, both = None if affine is None else image_to_world(affine), {table.frame, frame}
    if table.frame == frame or (table.frame == "free" and (frame != "world" or matrix is None)):
        return table
    if not both <= {"image", "world", "dsistudio", "free"}:
        reason = (
            "the relation to an image is known only for the formats of FSL, MRtrix and DSI Studio"
        )
    elif matrix is None and "world" in both:
        reason = "the conversion needs the image's affine, and no image was given"
    elif matrix is None:
        reason = "no image was given; with an image, y is negated, as DSI Studio does with a bvec"
    else:
        if table.guessed_in:
            warn(
                f"{table.guessed_in} was assumed to be in MRtrix's scanner coordinates, and "
                "converted to image coordinates; if it is a Philips table, name that format"
            )
        if "dsistudio" in both:
            warn(
                "y was negated between DSI Studio's table and image coordinates, as DSI Studio "
                "does with a bvec; this assumes that it has not flipped the table or the image "
                "itself"
            )
        if both == {"image", "dsistudio"}:
            transform = np.diag([1.0, -1, 1])
        else:
            transform = np.linalg.inv(_to_world(frame, matrix)) @ _to_world(table.frame, matrix)
        transformed = replace(table, bvecs=table.unit).transformed(transform)
        # A sheared affine changes the lengths.
        return replace(transformed, bvecs=transformed.unit, frame=frame, guessed_in=None)
    warn(f"vectors were not converted between image and scanner coordinates: {reason}")
    return table
