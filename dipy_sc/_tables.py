"""Checking, cutting and rebuilding dipy GradientTables without losing anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc import _checks
from dipy_sc._errors import SchemeError
from dipy_sc.algorithms._geometry import Bools, Floats, Ints, unit

Indices = Sequence[int] | Ints


def check_table(gtab: Any, name: str = "gtab") -> None:
    """Refuse anything but a GradientTable of a size and with b-values that make sense."""
    if not isinstance(gtab, GradientTable):
        raise SchemeError(
            f"{name} must be a dipy GradientTable, not {type(gtab).__name__}; "
            "make one with read_gradients or dipy's gradient_table"
        )
    _checks.volumes(len(gtab.bvals), name)
    bad = np.flatnonzero(~(np.isfinite(gtab.bvals) & (gtab.bvals >= 0)))
    if len(bad):
        raise SchemeError(
            f"volume {bad[0]} of {name} has b = {gtab.bvals[bad[0]]}; b-values must be 0 or more"
        )


def directions(gtab: GradientTable, volumes: Ints) -> Floats:
    """The unit vectors of weighted volumes."""
    vectors = np.array(gtab.bvecs[volumes], dtype=float)
    bad = volumes[~(np.linalg.norm(vectors, axis=1) > 1e-6)]
    if len(bad):
        raise SchemeError(
            f"volume {bad[0]} has b = {gtab.bvals[bad[0]]:g} but no direction, like a trace image; "
            "leave it out with take(gtab, indices)"
        )
    return unit(vectors)


def traces(gtab: GradientTable) -> Bools:
    """The volumes that `read_gradients` was allowed to mark as having no direction."""
    return getattr(gtab, "trace_mask", np.zeros(len(gtab.bvals), bool))


def as_indices(value: Any, size: int, name: str) -> Ints:
    """Volume numbers from 0, or a boolean for each volume, as an array of numbers."""
    items = _checks.listed(value)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != size:
            raise SchemeError(f"{name} is a mask of length {len(items)}, for {size} volumes")
        return np.flatnonzero(items)
    numbers = [_checks.whole(item, f"each of {name}", low=0) for item in items]
    if numbers and max(numbers) >= size:
        raise SchemeError(f"{name} has {max(numbers)}, but the volumes run from 0 to {size - 1}")
    return np.array(numbers, dtype=np.int64)


def make_table(
    bvals: Floats, bvecs: Floats, b0_threshold: float, btens: Floats | None = None, **timings: Any
) -> GradientTable:
    """A table with exactly these numbers; dipy's `gradient_table` would change some."""
    gtab = GradientTable(bvals[:, None] * bvecs, b0_threshold=b0_threshold, btens=btens, **timings)
    gtab.bvals, gtab.bvecs, gtab.b0s_mask = bvals, bvecs, bvals <= b0_threshold
    return gtab


def take(gtab: GradientTable, indices: Indices) -> GradientTable:
    """The table of some volumes, with the b0 threshold, b-tensors and timings intact.

    Use this in place of ``gtab[indices]``, which drops the b0s.

    Parameters
    ----------
    gtab : GradientTable
    indices : sequence of int, or of bool
        Volume numbers from 0, in the order wanted, or a mask.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> sc.take(sc.generate(6), [0, 3]).bvals.tolist()
    [0.0, 1000.0]
    """
    check_table(gtab)
    size = len(gtab.bvals)
    rows = as_indices(indices, size, "indices")
    if not len(rows):
        raise SchemeError("indices is empty: a table needs at least one volume")

    def cut(timing: Any) -> Any:
        return np.asarray(timing)[rows] if np.shape(timing)[:1] == (size,) else timing

    taken = make_table(
        gtab.bvals[rows],
        gtab.bvecs[rows],
        gtab.b0_threshold,
        None if gtab.btens is None else gtab.btens[rows],
        big_delta=cut(gtab.big_delta),
        small_delta=cut(gtab.small_delta),
    )
    for name in ("b0s_mask", "extra_columns", "trace_mask"):
        if hasattr(gtab, name):
            setattr(taken, name, getattr(gtab, name)[rows])
    for name in ("source", "_unscanned"):
        if hasattr(gtab, name):
            setattr(taken, name, getattr(gtab, name))
    return taken


def with_vectors(gtab: GradientTable, bvecs: Floats) -> GradientTable:
    """A copy of the table with other vectors."""
    copy = take(gtab, np.arange(len(bvecs)))
    copy.bvecs = bvecs + 0.0  # turns -0 into 0
    copy.gradients = copy.bvals[:, None] * copy.bvecs
    return copy
