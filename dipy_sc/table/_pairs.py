"""Volumes that differ only in phase encoding, such as one direction in an AP and a PA run."""

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import angle_to_chord, both_ends
from dipy_sc.base._arrays import Ints
from dipy_sc.table._bval_groups import same_bval
from dipy_sc.table._encodings import spherical_volumes
from dipy_sc.table._shell_labels import has_shells
from dipy_sc.table._table import Table

# Motion correction turns the vectors of two runs apart. Where the phase encoding is unknown, only
# the direction shows a pair, and must agree more closely.
_SAME_IF_KNOWN, _SAME_IF_UNKNOWN = np.radians(5), np.radians(2)


def has_several_phases(table: Table) -> bool:
    """Return whether the weighted volumes are known to differ in phase encoding."""
    known = table.phase_encoding
    return known is not None and len(np.unique(known[~table.b0s], axis=0)) > 1


def first_of_pairs(table: Table) -> Ints:
    """Return for each volume the first of those with its shell and direction.

    If the phase encodings are known, such a group has the nearest volume of each.
    """
    first, volumes = np.arange(len(table)), np.flatnonzero(table.weighted & ~table.undirected)
    if has_several_phases(table):
        phases = np.unique(np.array(table.phase_encoding), axis=0, return_inverse=True)[1].ravel()
        angle = _SAME_IF_KNOWN
    else:  # every volume may then have a phase encoding of its own
        phases, angle = np.arange(len(table)), _SAME_IF_UNKNOWN
        volumes = volumes[~spherical_volumes(table)[volumes]]
    u, labels, grouped = table.unit, table.labels, np.zeros(len(table), bool)
    tree, shelled = scipy.spatial.KDTree(both_ends(u[volumes], True)), has_shells(labels)
    for volume in volumes:
        if grouped[volume]:
            continue
        found = np.array(tree.query_ball_point(u[volume], angle_to_chord(angle)))
        near = volumes[np.unique(found % len(volumes))]
        near = near[~grouped[near] & (labels[near] == labels[volume]).all(axis=1)]
        if not shelled:
            near = near[same_bval(table.bvals[near], table.bvals[volume])]
        near = near[np.lexsort((-(u[near] @ u[volume]).round(6), near != volume))]
        group = near[np.unique(phases[near], return_index=True)[1]]
        first[group], grouped[group] = volume, True
    return first
