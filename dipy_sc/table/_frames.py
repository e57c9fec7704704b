"""Between FSL's image axes and MRtrix's world axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from dipy_sc.algorithms._geometry import Floats
from dipy_sc.base._messages import SchemeError, warn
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


def in_frame(table: Table, frame: Frame, affine: Any) -> Table:
    """The table in another frame, or with a warning that it could not be brought there."""
    matrix = None if affine is None else image_to_world(affine)
    convertible = {table.frame, frame} == {"image", "world"}
    if matrix is not None and (convertible or (table.frame, frame) == ("free", "world")):
        if table.guessed_in:
            warn(
                f"{table.guessed_in} was taken to be in MRtrix's world axes, and turned into the "
                "image's; if it is a Philips table, name that format"
            )
        turn = matrix if frame == "world" else np.linalg.inv(matrix)
        turned = table.with_vectors(table.unit @ turn.T)  # a sheared affine changes lengths
        return replace(turned, bvecs=turned.unit, frame=frame, guessed_in=None)
    if convertible:
        reason = "FSL's and MRtrix's axes differ by the image's affine, and no image was given"
    elif table.frame != frame and table.frame != "free":
        reason = "only FSL's and MRtrix's axes have a known relation to an image"
    else:
        return table
    warn(f"the axes were left as they are: {reason}")
    return table
