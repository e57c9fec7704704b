"""The shells that all scans of a study have, and the largest counts that all can supply.

The field names of the classes here are the keys of the stored JSON.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dipy_sc.base._messages import SchemeError, recorded_warnings
from dipy_sc.jobs._study.protocols import FEW_DIRECTIONS, n_directions
from dipy_sc.schemes._pool import Pool
from dipy_sc.schemes._subset_options import PoolOptions
from dipy_sc.table._bval_groups import nominal_bval
from dipy_sc.table._table import Table

_SAME_SHELL = 0.1  # the b-values of a common shell differ by at most this fraction of the largest
_MOST_NAMED = 3  # scans that limit a count

Supply = dict[float, int]  # a scan's usable volumes by b, with its b0s at 0


def supply_of(table: Table, options: PoolOptions) -> Supply | None:
    """Count a scan's volumes after its exclusions. A run for distortion correction has no say."""
    if n_directions(table) <= FEW_DIRECTIONS:
        return None
    with recorded_warnings():  # each scan gives its own later
        pool = Pool.of(table, options, allow_qspace=True)
    shelled, supply = pool.shelled, {0.0: int(pool.table.b0s.sum())}
    for level in () if shelled.in_qspace else np.unique(shelled.levels):
        own = shelled.levels == level  # a count applies to each encoding at one b
        supply[float(shelled.bvals[own][0])] = int(shelled.sizes[own].min())
    return supply


def _nearest(supply: Supply, bval: float) -> float:
    return min(
        (each for each in supply if bool(each) == bool(bval)),
        key=lambda each: abs(each - bval),
        default=0.0,
    )


@dataclass(frozen=True)
class Limit:
    """The `count` at one b, the `scans` that have no more, and the count `without` those scans."""

    bval: float
    count: int
    scans: list[str]
    without: int | None

    @classmethod
    def of(cls, bval: float, counts: Mapping[str, int]) -> Self:
        """Find the limit, given each scan's number of volumes."""
        least = min(counts.values())
        scans = [name for name, count in counts.items() if count == least]
        return cls(bval, least, scans, min((n for n in counts.values() if n > least), default=None))

    @property
    def amount(self) -> str:
        """The count as text, such as "30 at b=1000"."""
        return f"{self.count} at b={self.bval:g}" if self.bval else f"{self.count} b0"

    def __str__(self) -> str:
        if self.without is None:
            return f"{self.amount}: no scan has more."
        names = ", ".join(self.scans[:_MOST_NAMED])
        if more := self.scans[_MOST_NAMED:]:
            names += f" and {len(more)} more"
        which = f"those {len(self.scans)} scans" if self.scans[1:] else "that scan"
        return f"{self.amount}: limited by {names}; leaving {which} out would allow {self.without}."


def common_limits(supplies: Mapping[str, Supply]) -> list[Limit]:
    """Return the limit on the b0s and on each common shell, or nothing if no shell is common."""
    limits, taken = [], set[tuple[str, float]]()
    for bval in next(iter(supplies.values()), ()):
        own = {name: _nearest(supply, bval) for name, supply in supplies.items()}
        bvals = np.array(list(own.values()))
        if np.ptp(bvals) <= (_SAME_SHELL + 1e-9) * bvals.max() and taken.isdisjoint(own.items()):
            taken |= own.items()
            counts = {name: supplies[name][each] for name, each in own.items()}
            limits.append(Limit.of(float(round(nominal_bval(bvals))) if bval else 0.0, counts))
    return limits if limits[1:] else []


def limit_lines(limits: list[Limit]) -> list[str]:
    """Say what all scans have in common, and which scans limit each count."""
    amounts = " + ".join(limit.amount for limit in limits)
    return [f"In common: {amounts}.", *(f"  {limit}" for limit in limits if limit.without)]


def counts_for(table: Table, counts: list[list[Any]], options: PoolOptions) -> dict[float, Any]:
    """Return pairs of b and count as `n_dirs`, with the b-values of this scan's own shells."""
    if (supply := supply_of(table, options)) is None:
        raise SchemeError("it has too few directions for the common counts")
    own: dict[float, Any] = {_nearest(supply, bval): count for bval, count in counts}
    if own.pop(0.0) and "b0s" not in options.changed():
        return {0.0: counts[0][1]} | own
    return own if "b0s" in options.changed() else {0.0: "none"} | own
