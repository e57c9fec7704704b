"""To and from dipy's GradientTable, which only the public functions meet."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.table._table import COLUMNS, Table

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable as GradientTable
else:
    GradientTable = TypeVar("GradientTable")  # for annotations: importing dipy takes a second

Indices = Sequence[int] | Ints

_VISIBLE = {name: attribute for name, attribute in COLUMNS.items() if attribute}
_VISIBLE |= {"b0_threshold": "b0_threshold", "source": "source"}
# The attribute that carries the rest, as plain values: a pickled table needs only dipy to open.
_CARRIED = "_dipy_sc"


def to_dipy(table: Table) -> GradientTable:
    """A table with exactly these numbers; dipy's `gradient_table` would change some."""
    from dipy.core import gradients

    gtab = gradients.GradientTable(
        table.bvals[:, None] * table.bvecs, b0_threshold=table.b0_threshold
    )
    for name, attribute in _VISIBLE.items():
        if (value := getattr(table, name)) is not None:
            setattr(gtab, attribute, deepcopy(value))
    setattr(gtab, _CARRIED, deepcopy(vars(replace(table, as_written=None, files=()))))
    return gtab


def _unseen(gtab: GradientTable, seen: dict[str, Any]) -> dict[str, Any]:
    """What a table carried along, as far as it still holds for the numbers that it has now."""
    carried = getattr(gtab, _CARRIED, None)
    if carried is None:
        return {"frame": "free"} if getattr(gtab, "_unscanned", False) else {}  # version 0.1's

    def unchanged(*names: str) -> bool:
        return all(np.array_equal(seen[name], carried[name]) for name in names)

    unseen: dict[str, Any] = {}
    if unchanged("bvals", "big_delta", "small_delta"):
        unseen |= {name: carried.get(name) for name in COLUMNS if name not in seen}
    if unchanged("bvecs") or carried["frame"] == "free":
        unseen |= {name: carried[name] for name in ("frame", "guessed_in")}
    return unseen | {"affine": carried.get("affine")}


def from_dipy(gtab: Any, name: str = "gtab") -> Table:
    """Refuses anything but a GradientTable of a size and with b-values that make sense."""
    from dipy.core import gradients

    if not isinstance(gtab, gradients.GradientTable):
        raise SchemeError(
            f"{name} must be a dipy GradientTable, not {type(gtab).__name__}; "
            "make one with read_gradients or dipy's gradient_table"
        )
    seen: dict[str, Any] = {field: getattr(gtab, shown, None) for field, shown in _VISIBLE.items()}
    for field in ("bvals", "bvecs"):
        seen[field] = np.array(seen[field], dtype=float)
    bvals = seen["bvals"]
    _checks.volumes(len(bvals), name)
    bad = np.flatnonzero(~(np.isfinite(bvals) & (bvals >= 0)))
    if len(bad):
        raise SchemeError(
            f"volume {bad[0]} of {name} has b = {bvals[bad[0]]}; b-values must be 0 or more"
        )
    return Table(**seen, **_unseen(gtab, seen))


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
    if len(numbers) == size > 2 and max(numbers) <= 1:
        raise SchemeError(
            f"{name} looks like a mask, with a 0 or 1 for each volume; list the volumes' numbers"
        )
    return np.array(numbers, dtype=np.int64)


def excluded(exclude: Any, size: int) -> Ints:
    """The volumes that the option `exclude` names."""
    return as_indices([] if exclude is None else exclude, size, opt("exclude"))


def volumes_to_take(indices: Any, exclude: Any, size: int) -> Ints:
    """Those of `indices`, or all if only `exclude` is given, without the excluded ones."""
    if indices is None and exclude is None:
        raise SchemeError(f"give {opt('indices')}, {opt('exclude')} or both")
    rows = np.arange(size) if indices is None else as_indices(indices, size, opt("indices"))
    if not len(rows):
        raise SchemeError(f"{opt('indices')} is empty: give at least one volume")
    _checks.volumes(len(rows), opt("indices"))
    rows = rows[~np.isin(rows, excluded(exclude, size))]
    if not len(rows):
        raise SchemeError(f"{opt('exclude')} leaves no volume")
    return rows


def take(
    gtab: GradientTable, indices: Indices | None = None, *, exclude: Indices | None = None
) -> GradientTable:
    """The table of some volumes, with the b0 threshold, b-tensors and timings intact.

    Use this in place of ``gtab[indices]``, which drops the b0s.

    Parameters
    ----------
    gtab : GradientTable
    indices : sequence of int, or of bool
        Volume numbers from 0, in the order wanted, or a mask.
    exclude : sequence of int, or of bool
        Volumes to leave out; without `indices`, all the others are taken.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> sc.take(sc.generate(6), [0, 3]).bvals.tolist()
    [0.0, 1000.0]
    """
    table = from_dipy(gtab)
    return to_dipy(table.cut(volumes_to_take(indices, exclude, len(table))))
