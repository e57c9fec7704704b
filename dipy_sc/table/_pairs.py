"""Volumes that differ only in phase encoding, such as one direction in an AP and a PA run."""

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import angle_to_chord, both_ends
from dipy_sc.base._arrays import Ints
from dipy_sc.table._bval_groups import same_shell
from dipy_sc.table._encodings import differing_parameters, encodings, is_spherical
from dipy_sc.table._table import Table

# Motion correction turns the vectors of two runs apart. Where the phase encoding is unknown, only
# the direction shows a pair, and must agree more closely.
_SAME_IF_KNOWN, _SAME_IF_UNKNOWN = np.radians(5), np.radians(2)


def has_several_phases(table: Table) -> bool:
    """Return whether the weighted volumes are known to differ in phase encoding."""
    known = table.phase_encoding
    return known is not None and len(np.unique(known[~table.b0s], axis=0)) > 1


def first_of_pairs(table: Table) -> Ints:
    """Return for each volume the first of those with its b, direction and encoding.

    If the phase encodings are known, such a group has the nearest volume of each.
    """
    first, volumes = np.arange(len(table)), np.flatnonzero(~table.b0s & ~table.undirected)
    phases = table.phase_encoding if has_several_phases(table) else None
    reach = angle_to_chord(_SAME_IF_UNKNOWN if phases is None else _SAME_IF_KNOWN)
    u, known, grouped = table.unit, encodings(table), np.zeros(len(table), bool)
    tree = scipy.spatial.KDTree(both_ends(u[volumes], True))
    kinds = [{name: values[k] for name, values in known.items()} for k in range(len(table))]
    for volume in volumes:
        if grouped[volume] or (phases is None and is_spherical(kinds[volume])):
            continue
        near = volumes[np.unique(np.array(tree.query_ball_point(u[volume], reach)) % len(volumes))]
        near, seen = near[~grouped[near]], set()
        for other in near[np.lexsort((-(u[near] @ u[volume]).round(6), near != volume))]:
            phase = other if phases is None else tuple(phases[other])
            alike = same_shell(*table.bvals[[volume, other]])
            if (
                alike
                and phase not in seen
                and not differing_parameters(kinds[volume], kinds[other])
            ):
                first[other], grouped[other] = volume, True
                seen.add(phase)
    return first
