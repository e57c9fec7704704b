"""Volumes at one b that are not alike: they differ in b-tensor shape, diffusion time or TE."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import warn
from dipy_sc.table._table import Table

# The shape and each timing of some volumes, as far as the table has them.
Kind = Mapping[str, float]

_TIMINGS = {"big_delta": "Delta", "small_delta": "delta", "echo_time": "TE"}
_SHAPES = {1.0: "linear", 0.5: "cigar", 0.0: "spherical", -0.5: "planar"}
_SHAPE_GAP, _TIMING_GAP = 0.05, 0.005  # the second is relative; closer values are the same
_WIDEST = 4  # gaps that the values of one kind may span


def _shapes(btens: Floats) -> Floats:
    """The anisotropy b_delta of each b-tensor: 1 for linear, 0 for spherical, -0.5 for planar."""
    values = np.linalg.eigvalsh(np.nan_to_num(btens))
    excess = 3 * values - values.sum(axis=1, keepdims=True)
    odd_one = np.where(excess[:, 2] >= -excess[:, 0], excess[:, 2], excess[:, 0])
    return odd_one / np.maximum(2 * values.sum(axis=1), 1e-30)


def is_linear(shapes: Floats) -> bool:
    """Whether a b-value and a vector say all about these b-tensors."""
    return bool((shapes > 1 - _SHAPE_GAP).all())


def is_spherical(kind: Kind) -> bool:
    """Whether the b-tensors are isotropic, so that the signal does not depend on a direction."""
    return abs(kind.get("shape", 1.0)) <= _SHAPE_GAP


def encodings(table: Table) -> dict[str, Floats]:
    """Each volume's shape and timings, by name, of those that the table has."""
    known = {}
    if table.btens is not None and np.shape(table.btens) == (len(table), 3, 3):
        known["shape"] = _shapes(np.asarray(table.btens, dtype=float))
    for name in _TIMINGS:
        value = getattr(table, name)
        if value is not None and np.size(value) in (1, len(table)):
            known[name] = np.broadcast_to(np.asarray(value, dtype=float).ravel(), len(table))
    return known


def _gap(name: str, value: Any) -> Any:
    return _SHAPE_GAP if name == "shape" else _TIMING_GAP * abs(value)


def differing(a: Kind, b: Kind) -> set[str]:
    """What two kinds both have, and not alike."""
    return {name for name in a.keys() & b.keys() if abs(a[name] - b[name]) > _gap(name, a[name])}


def _divided(volumes: Ints, name: str, values: Floats) -> list[Ints]:
    """By ascending timing, or from linear to planar."""
    volumes = volumes[np.argsort(values[volumes] * (-1 if name == "shape" else 1), kind="stable")]
    steps = np.abs(np.diff(values[volumes]))
    return np.split(volumes, 1 + np.flatnonzero(steps > _gap(name, values[volumes[1:]])))


def _forms_kinds(groups: list[Ints], name: str, values: Floats) -> bool:
    """False if the values run on from volume to volume."""
    parts = [values[part] for group in groups for part in _divided(group, name, values)]
    if any(np.ptp(part) > _WIDEST * _gap(name, part[0]) for part in parts):
        return False
    alone = sum(len(part) == 1 for part in parts)
    return len(parts) == len(groups) or 2 * alone <= sum(map(len, groups))


def kinds_in(table: Table, groups: list[Ints]) -> list[list[tuple[Ints, Kind]]]:
    """For each group of volumes at one b: the volumes of each kind, and what that is."""
    known = encodings(table)
    for name, values in list(known.items()):
        if not _forms_kinds(groups, name, values):
            warn(f"nearly every volume has another {_TIMINGS.get(name, name)}; shells ignore it")
            del known[name]
    found: list[list[tuple[Ints, Kind]]] = []
    for group in groups:
        parts = [group]
        for name, values in known.items():
            parts = [piece for part in parts for piece in _divided(part, name, values)]
        kinds = [{name: float(np.median(known[name][part])) for name in known} for part in parts]
        found.append([(np.sort(part), kind) for part, kind in zip(parts, kinds, strict=True)])
    return found


def described(kind: Kind, names: Collection[str]) -> str:
    """Such as "planar, Delta 40 ms". A timing under 1 is taken to be in seconds."""
    words = []
    for name, value in kind.items():
        if name == "shape" and name in names:
            named = [word for shape, word in _SHAPES.items() if abs(value - shape) <= _SHAPE_GAP]
            words.append(named[0] if named else f"b_delta {value:.2f}")
        elif name in names:
            time = f"{1000 * value:.4g} ms" if value < 1 else f"{value:.4g}"
            words.append(f"{_TIMINGS[name]} {time}")
    return ", ".join(words)
