"""The shells that all scans of a study have, and the largest counts that all can supply.

The field names of the classes here are the keys of the stored JSON.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError, opt, recorded_warnings
from dipy_sc.jobs._study.protocols import FEW_DIRECTIONS, n_directions
from dipy_sc.schemes._pool import Pool
from dipy_sc.schemes._subset_options import PoolOptions
from dipy_sc.table._bval_groups import nominal_bval
from dipy_sc.table._table import Table

_SAME_SHELL = 0.1  # each scan's b is within this fraction of one scan's, in a common shell
_MOST_NAMED = 3  # scans that limit a count

Supply = dict[float, int]  # a scan's usable volumes by b, with any b0s at 0


def supply_of(table: Table, options: PoolOptions, with_b0s: bool = True) -> Supply | None:
    """Count a scan's volumes after its exclusions. A run for distortion correction has no say."""
    if n_directions(table) <= FEW_DIRECTIONS:
        return None
    with recorded_warnings():  # each scan gives its own later
        pool = Pool.of(table, options, allow_qspace=True)
    shelled, supply = pool.shelled, Supply()
    if with_b0s and table.b0s.any():
        if not pool.table.b0s.any():
            raise SchemeError(
                f"every b0 is excluded; exclude fewer volumes, or pass {opt('b0s', 'none')}"
            )
        supply[0.0] = int(pool.table.b0s.sum())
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
    """The `count` at one b, the `scans` that have no more, and the count `without` those scans.

    A shell that some scans lack has a count of 0.
    """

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
        cause = (
            f"{self.amount}: limited by" if self.count else f"b={self.bval:g} is dropped: not in"
        )
        return f"{cause} {names}; leaving {which} out would allow {self.without}."


def _matched_shells(supplies: Mapping[str, Supply]) -> Iterator[dict[str, float]]:
    """Yield each shell of the study, as its b in every scan that has it.

    Shells that more scans have are matched first, and of those, the ones whose b-values agree best.
    """
    width = max(map(len, supplies.values()), default=0)
    left = np.full((len(supplies), width), np.inf)
    for row, supply in zip(left, supplies.values(), strict=True):
        row[: len(supply)] = [bval or np.inf for bval in supply]

    def near(bval: float) -> Floats:
        nearest = left[np.arange(len(left)), np.abs(left - bval).argmin(axis=1)]
        return np.where(np.abs(nearest - bval) <= (_SAME_SHELL + 1e-9) * bval, nearest, np.inf)

    def merit(bvals: Floats) -> tuple[int, float]:
        found = bvals[np.isfinite(bvals)]
        return len(found), found.min() / found.max()

    while np.isfinite(left).any():
        best = max(map(near, np.unique(left[np.isfinite(left)])), key=merit)
        left[left == best[:, None]] = np.inf
        yield {name: b for name, b in zip(supplies, best.tolist(), strict=True) if b < np.inf}


def common_limits(supplies: Mapping[str, Supply]) -> list[Limit]:
    """Return the limits on b0s and shells. A scan that lacks b0s has no say, unless all do."""
    b0s = {name: supply[0] for name, supply in supplies.items() if 0 in supply}
    supplies = {name: supplies[name] for name in b0s or supplies}
    limits = [Limit.of(0.0, b0s)] if b0s else []
    for own in _matched_shells(supplies):
        bvals = np.array(list(own.values()))
        low, high = bvals.max() / (1 + _SAME_SHELL), bvals.min() / (1 - _SAME_SHELL)
        counts = {name: supplies[name][own[name]] if name in own else 0 for name in supplies}
        limits.append(Limit.of(float(np.clip(nominal_bval(bvals), low, high).round()), counts))
    return sorted(limits, key=lambda limit: limit.bval)


def kept_limits(limits: list[Limit]) -> list[Limit]:
    """Return the limits on the b0s and the common shells, or nothing if no shell is common."""
    kept = [limit for limit in limits if limit.count]
    return kept if any(limit.bval for limit in kept) else []


def limit_lines(limits: list[Limit]) -> list[str]:
    """Say what all scans have in common, and which scans limit each count or lack a shell."""
    amounts = " + ".join(limit.amount for limit in kept_limits(limits))
    first = f"In common: {amounts}." if amounts else "The scans have no shell in common."
    return [first, *(f"  {limit}" for limit in limits if limit.without)]


def counts_for(table: Table, counts: list[list[Any]], options: PoolOptions) -> dict[float, Any]:
    """Return pairs of b and count as `n_dirs`, with the b-values of this scan's own shells."""
    with_b0s = any(bval == 0 for bval, _ in counts)
    if (supply := supply_of(table, options, with_b0s)) is None:
        raise SchemeError("it has too few directions for the common counts")
    if with_b0s and 0 not in supply:
        raise SchemeError(f"it has no b0, unlike other scans; {opt('b0s', 'all')} allows that")
    return {_nearest(supply, bval): count for bval, count in counts}
