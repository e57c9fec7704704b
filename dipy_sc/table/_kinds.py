"""The kinds of volume that can differ at one b-value: in b-tensor shape, or in a timing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dipy_sc.base._arrays import Floats, Ints

# Each volume's b-tensor shape, named "shape", and its timings, as far as a table has them.
Encodings = Mapping[str, Floats]

# Shapes within this difference are equal, since a spherical waveform may be listed as 0.004.
SHAPE_GAP = 0.05
# Times within this fraction are equal, since converters round them to three digits.
_TIMING_GAP = 0.005
_MAX_SPAN = 4  # the range of the values within one kind, in those gaps


def shapes_of(btens: Floats) -> Floats:
    """Return the anisotropy b_delta of each b-tensor: 1 linear, 0 spherical, -0.5 planar."""
    values = np.linalg.eigvalsh(np.nan_to_num(btens))
    excess = 3 * values - values.sum(axis=1, keepdims=True)
    axial = np.where(excess[:, 2] >= -excess[:, 0], excess[:, 2], excess[:, 0])
    return axial / np.maximum(2 * values.sum(axis=1), 1e-30)


def _gap(name: str, value: Any) -> Any:
    return SHAPE_GAP if name == "shape" else _TIMING_GAP * abs(value)


def differ(name: str, a: Any, b: Any) -> Any:
    """Return whether two values of a shape or timing differ, or where two arrays of them do."""
    return abs(a - b) > _gap(name, a)


def _split(rows: Ints, name: str, values: Floats) -> list[Ints]:
    """Split rows at the gaps in one parameter, by ascending timing or from linear to planar."""
    rows = rows[np.argsort(values[rows] * (-1 if name == "shape" else 1), kind="stable")]
    return np.split(rows, 1 + np.flatnonzero(differ(name, values[rows[1:]], values[rows[:-1]])))


def is_constant(rows: Ints, name: str, values: Floats) -> bool:
    """Return whether the rows are of one kind with regard to one parameter."""
    narrow = np.ptp(values[rows]) <= _MAX_SPAN * _gap(name, values[rows[0]])
    return bool(narrow) and len(_split(rows, name, values)) == 1


def _is_clustered(rows: Ints, name: str, values: Floats) -> bool:
    """Return whether a parameter takes a few distinct values, rather than varying continuously."""
    parts = _split(rows, name, values)
    singletons = sum(len(part) == 1 for part in parts)
    return 2 * singletons <= len(rows) and all(is_constant(part, name, values) for part in parts)


def group_by_kind(rows: Ints, known: Encodings, among: Ints | None = None) -> list[Ints]:
    """Return the rows of each kind, ignoring a parameter that varies continuously.

    Whether it does is judged on the rows `among`, if those are given.
    """
    kinds, judged = [rows], rows if among is None else among
    for name, values in known.items():
        if np.ptp(values[judged]) and _is_clustered(judged, name, values):
            kinds = [part for kind in kinds for part in _split(kind, name, values)]
    return list(map(np.sort, kinds))
