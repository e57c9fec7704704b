"""Testing whether two tables are the same protocol, so that one set of indices applies to both."""

from collections.abc import Sequence

import numpy as np

from dipy_sc.algorithms._geometry import unit
from dipy_sc.base._arrays import Bools
from dipy_sc.table._alignment import agree, fit_transform, rotation_degrees
from dipy_sc.table._bval_groups import same_shell
from dipy_sc.table._encodings import SHAPE_GAP, encodings
from dipy_sc.table._table import Table

_MOTION_TOLERANCE = np.radians(8)  # by which motion correction may change a direction
_ENCODINGS = {"shape": "b-tensor shape", "echo_time": "echo time"}
_MAX_CANDIDATES = 12  # protocols to compare each table with; keeps the time linear


def _encoding_difference(table: Table, reference: Table, compared: Bools) -> str | None:
    """A table without shapes is linear, and one without echo times has a single one."""
    known = [encodings(each) for each in (table, reference)]
    # Release 0.2 used a sidecar's echo times, but did not store them with its reference tables.
    if "echo_time" not in known[1] and not any(x.suffix == ".echotime" for x in table.files):
        known[0].pop("echo_time", None)
    for name, words in _ENCODINGS.items():
        pair = np.array([each.get(name, np.ones(len(table))) for each in known])
        if name != "shape":  # the units may differ
            pair /= pair.max(axis=1, keepdims=True, initial=1e-9)
        if (found := compared & (np.abs(pair[0] - pair[1]) > SHAPE_GAP)).any():
            return f"volume {found.argmax()} has another {words}"
    return None


def difference(table: Table, reference: Table, allow_rotation: bool = True) -> str | None:
    """Describe how a table differs from the reference, or return None if it does not.

    With `allow_rotation`, the directions are first aligned as by `compare`, because an oblique
    acquisition rotates them all together. Unlike there, every volume must keep its place.
    """
    if len(table) != len(reference):
        return f"it has {len(table)} volumes, not {len(reference)}"
    both_b0 = table.b0s & reference.b0s
    for volume in np.flatnonzero(~both_b0):
        own, other = table.bvals[volume], reference.bvals[volume]
        if not same_shell(own, other):
            return f"volume {volume} has b = {own:g}, not {other:g}"
        if table.bvecs[volume].any() != reference.bvecs[volume].any():
            return f"volume {volume} has a direction in only one of the two"
    if allow_rotation and (found := _encoding_difference(table, reference, ~both_b0)):
        return found
    volumes = np.flatnonzero(~both_b0 & table.bvecs.any(axis=1))
    u, v = unit(table.bvecs[volumes]), unit(reference.bvecs[volumes])
    transform = fit_transform(v, u, _MOTION_TOLERANCE) if allow_rotation else np.eye(3)
    moved = ~agree(v, u, transform, _MOTION_TOLERANCE)
    return f"volume {volumes[moved.argmax()]} has another direction" if moved.any() else None


def group_by_protocol(tables: Sequence[Table]) -> list[list[int]]:
    """Return the indices of the tables grouped by protocol, with the largest group first."""
    groups: list[list[int]] = []
    candidates: list[list[int]] = []
    for number, table in enumerate(tables):
        group = next((each for each in candidates if not difference(table, tables[each[0]])), None)
        if group is None:
            if len(candidates) == _MAX_CANDIDATES:
                candidates.remove(min(candidates, key=len))
            groups.append(group := [])
            candidates.append(group)
        group.append(number)
    return sorted(groups, key=len, reverse=True)


def rotation_angle(table: Table, reference: Table) -> float:
    """Return the angle in degrees of the rotation between two tables of the same protocol.

    By antipodal symmetry, negating one axis counts as a rotation by 180 degrees.
    """
    weighted = ~(table.b0s | reference.b0s)
    u, v = reference.unit[weighted], table.unit[weighted]
    if len(u) < 3 or np.linalg.svd(u.T @ u, compute_uv=False)[-1] <= 0.1 * len(u):  # in a plane
        return 0.0
    return rotation_degrees(fit_transform(u, v, _MOTION_TOLERANCE))
