"""Whether two tables are the same protocol, so that one set of indices serves both."""

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc._shells import same_shell
from dipy_sc.algorithms._geometry import cosines, unit

_MOTION = 8  # degrees by which motion correction may change the angle between two directions
_LANDMARKS = 100


def difference(gtab: GradientTable, reference: GradientTable) -> str | None:
    """How a table departs from the reference, or None if it does not.

    Angles between directions are compared, not the directions: a tilted slab turns them all alike.
    """
    if len(gtab.bvals) != len(reference.bvals):
        return f"it has {len(gtab.bvals)} volumes, not {len(reference.bvals)}"
    both_b0 = gtab.b0s_mask & reference.b0s_mask
    for volume in np.flatnonzero(~both_b0):
        own, other = gtab.bvals[volume], reference.bvals[volume]
        if not same_shell(own, other) or gtab.bvecs[volume].any() != reference.bvecs[volume].any():
            return f"volume {volume} has b = {own:g}, not {other:g}, or lacks a direction"
    volumes = np.flatnonzero(~both_b0 & gtab.bvecs.any(axis=1))
    own, other = (
        np.degrees(np.arccos(cosines(u, u[:_LANDMARKS], antipodal=True)))
        for u in (unit(gtab.bvecs[volumes]), unit(reference.bvecs[volumes]))
    )
    moved = (np.abs(own - other) > _MOTION).sum(axis=1)
    return f"volume {volumes[moved.argmax()]} has another direction" if moved.any() else None
