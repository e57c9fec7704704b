"""Diffusion encodings that differ at one b-value: in b-tensor shape, diffusion time or TE."""

from collections.abc import Collection, Mapping

import numpy as np

from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.table._kinds import SHAPE_GAP, differ, group_by_kind
from dipy_sc.table._table import TIMINGS, Table

# The b-tensor shape and the timings of a group of volumes, as far as the table has them.
Encoding = Mapping[str, float]

_SHAPES = {1.0: "linear", 0.5: "cigar", 0.0: "spherical", -0.5: "planar"}
SHAPE_RANGE = -0.5 - SHAPE_GAP, 1 + SHAPE_GAP  # from planar to linear


def b_tensors(bvals: Floats, u: Floats, shapes: Floats) -> Floats:
    """Return b ((1 - b_delta) I / 3 + b_delta u u') for each volume."""
    b, shapes = bvals[:, None, None], shapes[:, None, None]
    return b * ((1 - shapes) * np.eye(3) / 3 + shapes * u[:, :, None] * u[:, None, :])


def axial_shapes(table: Table) -> Floats | None:
    """Return each volume's b_delta, if the table has b-tensors that it and the vectors describe."""
    if (shapes := table.encodings.get("shape")) is None:
        return None
    shapes = np.where(table.b0s, 1 if table.b_delta is None else table.b_delta, shapes.round(6))
    misfit = np.abs(
        b_tensors(table.bvals, np.nan_to_num(table.unit), shapes) - np.array(table.btens)
    )
    return (
        shapes if (misfit.max(axis=(1, 2)) <= SHAPE_GAP * table.bvals)[~table.b0s].all() else None
    )


def axis_loads(table: Table) -> Floats:
    """Return each volume's load on the three gradient axes, which is its b-tensor's diagonal."""
    if "shape" in table.encodings:
        return np.diagonal(np.nan_to_num(np.array(table.btens, float)), 0, 1, 2).copy()
    return table.bvals[:, None] * np.nan_to_num(table.bvecs) ** 2


def linear_part(table: Table) -> Table:
    """Return the table with the volumes of other b-tensor shapes excluded."""
    shapes = table.encodings.get("shape", np.ones(len(table)))
    return table.excluding(np.flatnonzero(~table.b0s & (shapes <= 1 - SHAPE_GAP)))


def is_linear(shapes: Floats) -> bool:
    """Return whether all b-tensors are linear, so that a b-value and a vector describe each."""
    return bool((shapes > 1 - SHAPE_GAP).all())


def is_spherical(encoding: Encoding) -> bool:
    """Return whether the b-tensor is isotropic, so that the signal has no direction dependence."""
    return abs(encoding.get("shape", 1.0)) <= SHAPE_GAP


def spherical_volumes(table: Table) -> Bools:
    """Return the mask of the weighted volumes whose b-tensor is isotropic."""
    return table.weighted & (np.abs(table.encodings.get("shape", 1.0)) <= SHAPE_GAP)


def differing_parameters(a: Encoding, b: Encoding) -> set[str]:
    """Return the parameters that both encodings have, and in which they differ."""
    return {name for name in a.keys() & b.keys() if differ(name, a[name], b[name])}


def b0_kinds(table: Table) -> list[Ints]:
    """Return the b0s of each timing, phase encoding, and series of one b-tensor shape."""
    known = dict(table.encodings)
    known.pop("shape", None)  # a tensor of zeros has none
    known |= {} if table.b_delta is None else {"shape": table.b_delta}
    if table.phase_encoding is not None:
        known["phase"] = table.phase_encoding @ [1.0, 2.0, 4.0]
    return group_by_kind(np.flatnonzero(table.b0s), known, among=np.arange(len(table)))


def parameter_name(name: str) -> str:
    """Return what a sentence calls the shape or a timing."""
    return TIMINGS[name].words if name in TIMINGS else "b-tensor shape"


def describe_encoding(encoding: Encoding, names: Collection[str]) -> str:
    """Describe an encoding, such as "planar, Delta 40 ms". A timing under 1 is in seconds."""
    words = []
    for name, value in encoding.items():
        if name == "shape" and name in names:
            named = [word for shape, word in _SHAPES.items() if abs(value - shape) <= SHAPE_GAP]
            words.append(named[0] if named else f"b_delta {value:.2f}")
        elif name in names:
            time = f"{1000 * value:.4g} ms" if value < 1 else f"{value:.4g}"
            words.append(f"{TIMINGS[name].symbol} {time}")
    return ", ".join(words)
