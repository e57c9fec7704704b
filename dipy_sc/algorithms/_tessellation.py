"""Evenly spread directions from a subdivided icosahedron."""

from functools import cache

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import unit
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError
from dipy_sc.base._public import public

_HIGHEST_ORDER = 8


@public
def tessellation(order: int, *, antipodal: bool = True) -> Floats:
    """Return the vertices of an icosahedron whose faces were subdivided `order - 1` times.

    Parameters
    ----------
    order : int
        From 1 to 8. Orders 1 to 7 have 6, 21, 81, 321, 1281, 5121 and 20481 axes.
    antipodal : bool
        If True, one end of each axis is returned, and otherwise both ends.

    Returns
    -------
    (n, 3) array
        The unit vectors. Those of the lower orders come first.

    Examples
    --------
    >>> tessellation(3).shape
    (81, 3)
    """
    if _checks.whole(order, "order") > _HIGHEST_ORDER:
        raise SchemeError(f"order must be at most {_HIGHEST_ORDER}, not {order}")
    vertices = _mesh(int(order))[0]
    # No vertex lies in the plane across this vector, so it picks one end of each axis.
    return vertices[vertices @ [1e-8, 1e-4, 1] > 0] if antipodal else vertices.copy()


@cache
def _mesh(order: int) -> tuple[Floats, Ints]:
    """Vertices and triangles."""
    if order == 1:
        golden = (1 + np.sqrt(5)) / 2
        corners = [(0, a, b * golden) for a in (1, -1) for b in (1, -1)]
        vertices = unit(np.vstack([np.roll(corners, shift, axis=1) for shift in range(3)]))
        return vertices, scipy.spatial.ConvexHull(vertices).simplices.astype(np.int64)
    vertices, faces = _mesh(order - 1)
    sides = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    edges, middle = np.unique(sides, axis=0, return_inverse=True)
    (a, b, c), (ab, bc, ca) = faces.T, (middle.reshape(-1, 3) + len(vertices)).T
    quarters = [(a, ab, ca), (b, bc, ab), (c, ca, bc), (ab, bc, ca)]
    vertices = np.vstack([vertices, unit(vertices[edges].sum(axis=1))])
    return vertices, np.vstack([np.column_stack(quarter) for quarter in quarters])
