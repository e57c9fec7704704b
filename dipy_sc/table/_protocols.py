"""Whether two tables are the same protocol, so that one set of indices serves both."""

from collections.abc import Sequence

import numpy as np

from dipy_sc.algorithms._geometry import cosines, unit
from dipy_sc.table._levels import same_shell
from dipy_sc.table._table import Table

_MOTION = 8  # degrees by which motion correction may change the angle between two directions
_LANDMARKS = 100
_RIVALS = 12  # protocols that a table is compared with, so that the time stays linear


def difference(table: Table, reference: Table, may_turn: bool = True) -> str | None:
    """How a table departs from the reference, or None if it does not.

    If it `may_turn`, angles between directions are compared, not the directions: a tilted slab
    turns them all alike.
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
    volumes = np.flatnonzero(~both_b0 & table.bvecs.any(axis=1))
    u, v = unit(table.bvecs[volumes]), unit(reference.bvecs[volumes])
    if may_turn:
        angles = [np.arccos(cosines(each, each[:_LANDMARKS], antipodal=True)) for each in (u, v)]
        moved = (np.degrees(np.abs(angles[0] - angles[1])) > _MOTION).sum(axis=1)
    else:
        moved = np.abs((u * v).sum(axis=1)) < np.cos(np.radians(_MOTION))
    return f"volume {volumes[moved.argmax()]} has another direction" if moved.any() else None


def grouped(tables: Sequence[Table]) -> list[list[int]]:
    """The tables' numbers by protocol, the commonest first, and otherwise in their order."""
    groups: list[list[int]] = []
    rivals: list[list[int]] = []
    for number, table in enumerate(tables):
        group = next((each for each in rivals if not difference(table, tables[each[0]])), None)
        if group is None:
            if len(rivals) == _RIVALS:
                rivals.remove(min(rivals, key=len))
            groups.append(group := [])
            rivals.append(group)
        group.append(number)
    return sorted(groups, key=len, reverse=True)


def turn_from(table: Table, reference: Table) -> float:
    """Degrees by which a table of the same protocol is turned. To axes, a flip is a half turn."""
    weighted = ~(table.b0s | reference.b0s)
    left, sizes, right = np.linalg.svd(table.unit[weighted].T @ reference.unit[weighted])
    if sizes[-1] <= 0.1 * weighted.sum():  # the directions lie in a plane, or their signs differ
        return 0.0
    trace = np.trace(left @ right) * np.linalg.det(left @ right)
    return float(np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1))))
