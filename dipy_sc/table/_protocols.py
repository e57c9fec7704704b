"""Testing whether two tables are the same protocol, so that one set of indices applies to both."""

from collections.abc import Sequence

import numpy as np

from dipy_sc.table._alignment import rotation_degrees
from dipy_sc.table._comparison import TableComparison
from dipy_sc.table._table import Table

_MAX_CANDIDATES = 12  # protocols to compare each table with; keeps the time linear
_IN_A_PLANE = 0.1  # the least variance of directions along any axis; it is 1/3 on a sphere


def difference(table: Table, reference: Table, allow_rotation: bool = True) -> str | None:
    """Describe why the reference's indices do not apply to a table, or return None if they do.

    With `allow_rotation`, the directions are first aligned, because an oblique acquisition rotates
    them all together. Without it, the tables are two copies of one scan's b-values and vectors.
    """
    if len(table) != len(reference):
        return f"it has {len(table)} volumes, not {len(reference)}"
    comparison = TableComparison.in_order(table, reference)
    volumes = comparison.volumes
    if len(found := volumes[comparison.other_bvals]):
        own, other = table.bvals[found[0]], reference.bvals[found[0]]
        return f"volume {found[0]} has b = {own:g}, not {other:g}"
    one_sided = table.bvecs.any(axis=1) != reference.bvecs.any(axis=1)
    if len(found := volumes[one_sided[volumes]]):
        return f"volume {found[0]} has a direction in only one of the two"
    if allow_rotation and (pattern := next(comparison.other_patterns(), None)):
        return f"volume {volumes[pattern[1]][0]} has another {pattern[0]}"
    if len(found := volumes[comparison.other_directions(allow_rotation)]):
        return f"volume {found[0]} has another direction"
    return None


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
    comparison = TableComparison.in_order(table, reference)
    u = comparison.directions[0]
    if len(u) < 3 or np.linalg.eigvalsh(u.T @ u / len(u))[0] <= _IN_A_PLANE:
        return 0.0
    return rotation_degrees(comparison.transform)
