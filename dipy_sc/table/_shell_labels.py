"""The definition of a shell: the weighted volumes of one kind that have one nominal b-value.

A volume's label is a pair of numbers: its level, which counts the table's nominal b-values in
ascending order, and its kind. Shells of different kinds share a level if their b-values agree.
"""

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.table._bval_groups import USUAL_SIZE, group_by_bval, same_bval, split_at_gaps
from dipy_sc.table._grids import LEAST_RADII, is_grid
from dipy_sc.table._kinds import Encodings, group_by_kind

# The level of a b0 or a trace image, and that of any other volume in a table without shells.
UNWEIGHTED, NO_SHELL = -1, -2


def _levels(shells: list[tuple[Ints, int]], bvals: Floats) -> list[Ints]:
    """Return the rows of each level, given the rows and the kind of each shell."""
    levels: list[dict[int, Ints]] = []
    lowest = np.zeros(0)  # the b-values of the first shell in the last level
    for rows, kind in sorted(shells, key=lambda shell: np.median(bvals[shell[0]])):
        own = bvals[rows]
        agree = len(lowest) and (own[0] <= lowest[-1] or same_bval(*map(np.median, (own, lowest))))
        if not agree or kind in levels[-1]:
            levels.append({})
            lowest = own
        levels[-1][kind] = rows
    return [np.concatenate(list(level.values())) for level in levels]


def _find_levels(rows: Ints, kinds: list[Ints], bvals: Floats, u: Floats) -> list[Ints] | None:
    """Group each kind's b-values on their own, since those of different kinds may interleave."""
    shells = []
    for number, kind in enumerate(kinds):
        if (groups := group_by_bval(kind, bvals, u)) is None:
            return None
        shells += [(group, number) for group in groups]
    if is_grid(bvals[rows], u[rows]):
        return None
    return [group for group, _ in shells] if len(kinds) == 1 else _levels(shells, bvals)


def shell_labels(
    rows: Ints, bvals: Floats, u: Floats, known: Encodings, tolerance: float | None
) -> Ints:
    """Return the level and the kind of each volume, where `rows` are the weighted ones.

    With a tolerance, any step in b over it starts a new level, and every table has shells.
    """
    labels = np.full((len(bvals), 2), UNWEIGHTED)
    if not len(rows):
        return labels
    kinds = group_by_kind(rows, known)
    for number, kind in enumerate(kinds):
        labels[kind, 1] = number
    if tolerance is None:
        levels = _find_levels(rows, kinds, bvals, u)
    else:
        levels = split_at_gaps(rows, bvals, tolerance)
    labels[rows, 0] = NO_SHELL
    for number, level in enumerate(levels or ()):
        labels[level, 0] = number
    return labels


def has_shells(labels: Ints) -> bool:
    """Return whether the labels are those of a table with shells."""
    return not (labels[:, 0] == NO_SHELL).any()


def are_clear_shells(labels: Ints) -> bool:
    """Return whether a part of a table without shells has shells other than by chance.

    A small subset of a grid has a few points at each of many radii.
    """
    if not has_shells(labels):
        return False
    sizes = np.bincount(labels[labels[:, 0] >= 0, 0])
    return len(sizes) < LEAST_RADII or bool(np.median(sizes) >= USUAL_SIZE)
