"""How a table without shells covers q-space."""

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import both_ends
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.measure._quality import QSpaceQuality

_SAME_POINT = 0.02  # of the largest |q|; jitter moves a repeated point by less
_PROBES = 41  # along each axis, which finds the largest gap to about 0.03


def _has_earlier(q: Floats, others: Floats) -> np.ndarray:
    """Return whether each point lies at one of `others` that has a lower row number."""
    near = scipy.spatial.KDTree(others).query_ball_point(q, _SAME_POINT)
    return np.array([min(rows, default=row) < row for row, rows in enumerate(near)])


def coverage(q: Floats, bvals: Floats, kinds: Ints, antipodal: bool) -> QSpaceQuality:
    """Measure points that are in units of the whole table's largest |q|.

    A point is repeated or opposite only among the volumes of its own kind of encoding.
    """
    own, mirrored = np.column_stack([q, kinds]), np.column_stack([-q, kinds])
    repeated = _has_earlier(own, own)
    opposite = _has_earlier(own, mirrored) & ~repeated
    distinct = q[~_has_earlier(q, q) & ~(_has_earlier(q, -q) & antipodal)]
    tree = scipy.spatial.KDTree(np.vstack([both_ends(distinct, antipodal), np.zeros(3)]))
    probes = np.mgrid[(slice(-1, 1, _PROBES * 1j),) * 3].reshape(3, -1).T
    return QSpaceQuality(
        count=len(q),
        n_repeated=int(repeated.sum()),
        n_opposite=int(opposite.sum()),
        b_min=float(bvals.min()),
        b_max=float(bvals.max()),
        separation=float(tree.query(distinct, 2)[0][:, 1].min()),
        largest_gap=float(tree.query(probes[np.linalg.norm(probes, axis=1) <= 1])[0].max()),
    )
