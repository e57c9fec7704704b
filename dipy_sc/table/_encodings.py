"""Diffusion encodings that differ at one b-value: in b-tensor shape, diffusion time or TE."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import warn
from dipy_sc.table._table import Table

# The b-tensor shape and the timings of a group of volumes, as far as the table has them.
Encoding = Mapping[str, float]

_TIMINGS = {"big_delta": "Delta", "small_delta": "delta", "echo_time": "TE"}
_SHAPES = {1.0: "linear", 0.5: "cigar", 0.0: "spherical", -0.5: "planar"}
SHAPE_GAP, _TIMING_GAP = 0.05, 0.005  # tolerances: absolute for shape, relative for timing
SHAPE_RANGE = -0.5 - SHAPE_GAP, 1 + SHAPE_GAP  # from planar to linear
_MAX_SPAN = 4  # the range of values within one encoding, in tolerances


def _shapes(btens: Floats) -> Floats:
    """Return the anisotropy b_delta of each b-tensor: 1 linear, 0 spherical, -0.5 planar."""
    values = np.linalg.eigvalsh(np.nan_to_num(btens))
    excess = 3 * values - values.sum(axis=1, keepdims=True)
    axial = np.where(excess[:, 2] >= -excess[:, 0], excess[:, 2], excess[:, 0])
    return axial / np.maximum(2 * values.sum(axis=1), 1e-30)


def b_tensors(bvals: Floats, u: Floats, shapes: Floats) -> Floats:
    """Return b ((1 - b_delta) I / 3 + b_delta u u') for each volume."""
    b, shapes = bvals[:, None, None], shapes[:, None, None]
    return b * ((1 - shapes) * np.eye(3) / 3 + shapes * u[:, :, None] * u[:, None, :])


def axial_shapes(table: Table) -> Floats | None:
    """Return each volume's b_delta, if the table has b-tensors that it and the vectors describe."""
    if (shapes := encodings(table).get("shape")) is None:
        return None
    shapes = np.where(table.b0s, 1 if table.b_delta is None else table.b_delta, shapes.round(6))
    misfit = np.abs(
        b_tensors(table.bvals, np.nan_to_num(table.unit), shapes) - np.array(table.btens)
    )
    return (
        shapes if (misfit.max(axis=(1, 2)) <= SHAPE_GAP * table.bvals)[~table.b0s].all() else None
    )


def linear_part(table: Table) -> Table:
    """Return the table with the volumes of other b-tensor shapes excluded."""
    shapes = encodings(table).get("shape", np.ones(len(table)))
    return table.excluding(np.flatnonzero(~table.b0s & (shapes <= 1 - SHAPE_GAP)))


def is_linear(shapes: Floats) -> bool:
    """Return whether all b-tensors are linear, so that a b-value and a vector describe each."""
    return bool((shapes > 1 - SHAPE_GAP).all())


def is_spherical(encoding: Encoding) -> bool:
    """Return whether the b-tensor is isotropic, so that the signal has no direction dependence."""
    return abs(encoding.get("shape", 1.0)) <= SHAPE_GAP


def encodings(table: Table) -> dict[str, Floats]:
    """Return each volume's b-tensor shape and timings by name, as far as the table has them."""
    known = {}
    if table.btens is not None and np.shape(table.btens) == (len(table), 3, 3):
        known["shape"] = _shapes(np.asarray(table.btens, dtype=float))
    for name in _TIMINGS:
        value = getattr(table, name)
        if value is not None and np.size(value) in (1, len(table)):
            known[name] = np.broadcast_to(np.asarray(value, dtype=float).ravel(), len(table))
    return known


def _gap(name: str, value: Any) -> Any:
    return SHAPE_GAP if name == "shape" else _TIMING_GAP * abs(value)


def differing_parameters(a: Encoding, b: Encoding) -> set[str]:
    """Return the parameters that both encodings have, and in which they differ."""
    return {name for name in a.keys() & b.keys() if abs(a[name] - b[name]) > _gap(name, a[name])}


def _split_at_gaps(volumes: Ints, name: str, values: Floats) -> list[Ints]:
    """Split volumes at gaps in one parameter, by ascending timing or from linear to planar."""
    volumes = volumes[np.argsort(values[volumes] * (-1 if name == "shape" else 1), kind="stable")]
    steps = np.abs(np.diff(values[volumes]))
    return np.split(volumes, 1 + np.flatnonzero(steps > _gap(name, values[volumes[1:]])))


def _is_clustered(groups: list[Ints], name: str, values: Floats) -> bool:
    """Return whether a parameter takes a few distinct values, rather than varying continuously."""
    parts = [values[part] for group in groups for part in _split_at_gaps(group, name, values)]
    if any(np.ptp(part) > _MAX_SPAN * _gap(name, part[0]) for part in parts):
        return False
    singletons = sum(len(part) == 1 for part in parts)
    return len(parts) == len(groups) or 2 * singletons <= sum(map(len, groups))


def split_by_encoding(table: Table, groups: list[Ints]) -> list[list[tuple[Ints, Encoding]]]:
    """Split each group of volumes at one b-value into pairs of volumes and their encoding."""
    known = encodings(table)
    for name, values in list(known.items()):
        if not _is_clustered(groups, name, values):
            warn(f"nearly every volume has another {_TIMINGS.get(name, name)}; shells ignore it")
            del known[name]
    found: list[list[tuple[Ints, Encoding]]] = []
    for group in groups:
        parts = [group]
        for name, values in known.items():
            parts = [piece for part in parts for piece in _split_at_gaps(part, name, values)]
        medians = [{name: float(np.median(known[name][part])) for name in known} for part in parts]
        found.append(
            [(np.sort(part), encoding) for part, encoding in zip(parts, medians, strict=True)]
        )
    return found


def b0_kinds(table: Table) -> list[Ints]:
    """Return the b0s of each timing, phase encoding, and series of one b-tensor shape."""
    known, parts = encodings(table), [np.flatnonzero(table.b0s)]
    known.pop("shape", None)  # a tensor of zeros has none
    known |= {} if table.b_delta is None else {"shape": table.b_delta}
    if table.phase_encoding is not None:
        known["phase"] = table.phase_encoding @ [1.0, 2.0, 4.0]
    for name, values in known.items():
        if np.ptp(values) and _is_clustered([np.arange(len(table))], name, values):
            parts = [piece for part in parts for piece in _split_at_gaps(part, name, values)]
    return list(map(np.sort, parts))


def describe_encoding(encoding: Encoding, names: Collection[str]) -> str:
    """Describe an encoding, such as "planar, Delta 40 ms". A timing under 1 is in seconds."""
    words = []
    for name, value in encoding.items():
        if name == "shape" and name in names:
            named = [word for shape, word in _SHAPES.items() if abs(value - shape) <= SHAPE_GAP]
            words.append(named[0] if named else f"b_delta {value:.2f}")
        elif name in names:
            time = f"{1000 * value:.4g} ms" if value < 1 else f"{value:.4g}"
            words.append(f"{_TIMINGS[name]} {time}")
    return ", ".join(words)
