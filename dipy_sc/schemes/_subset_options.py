"""Options that all subset jobs share: the count for each shell, and the volumes to keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._problem import Problem
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Counts, Scoring, option
from dipy_sc.schemes._selection import Excluding
from dipy_sc.table import _b0s
from dipy_sc.table._dipy import Indices, as_indices
from dipy_sc.table._encodings import b0_kinds
from dipy_sc.table._shells import Shelled


@dataclass(frozen=True, kw_only=True)
class KeepOptions(Excluding):
    """Options that force volumes in or out."""

    b0s: str | int = option(
        "all", "b0s", "the b0s to keep: all, none, proportional, or a number", _b0s.checked_rule
    )
    keep: Indices | None = option(None, "volumes", "volumes that must be kept, numbered from 0")

    def forced(self, shelled: Shelled, counts: Ints) -> Ints:
        """Return the volumes that `keep` names, after checking that they can be kept."""
        table, name = shelled.table, opt("keep")
        forced = np.unique(as_indices([] if self.keep is None else self.keep, len(table), name))
        if len(out := forced[table.traces[forced]]):
            raise SchemeError(
                f"{name} names volume {out[0]}, which is excluded or has no direction, or is "
                "paired with such a volume"
            )
        for shell, count in enumerate(counts if len(forced) else ()):
            if (wanted := np.isin(shelled.shells[shell].indices, forced).sum()) > count:
                raise SchemeError(
                    f"{name} names {wanted} volume(s) at {shelled.name(shell)}, "
                    f"where only {count} are to be kept"
                )
        return forced

    def b0s_for(
        self, shelled: Shelled, counts: Ints, forced: Ints, phase: float | None = None
    ) -> Ints:
        """Return the b0s for a subset with these counts. `phase` is passed to `_b0s.select`."""
        share = counts.sum() / len(shelled.u)
        return _b0s.select(b0_kinds(shelled.table), self.b0s, share, forced, phase)


@dataclass(frozen=True, kw_only=True)
class CountOptions(KeepOptions):
    """Options that set the size of a subset."""

    n_dirs: Counts | None = option(
        None,
        "shell counts",
        "the number of directions to keep: a single count for all shells, or a count per shell "
        "from the lowest b to the highest",
        flags=("-n", "--n-dirs"),
    )
    fraction: float | None = option(
        None,
        "float",
        "keep this fraction of each shell, in place of a number of directions",
        partial(_checks.positive, high=1),
    )
    total: int | None = option(
        None,
        "int",
        "keep this many weighted volumes in total, divided among the shells in proportion",
        _checks.whole,
    )

    def require_one_of(self, *names: str) -> None:
        """Raise unless exactly one of these options is set."""
        if sum(getattr(self, name) is not None for name in names) != 1:
            *others, last = map(opt, names)
            raise SchemeError(f"give exactly one of {', '.join(others)} and {last}")

    def counts(self, shelled: Shelled) -> Ints:
        """Return the number of directions to keep in each shell."""
        self.require_one_of("n_dirs", "fraction", "total")
        if self.n_dirs is not None:
            remedy = f"; give one count per shell, or use {opt('total')} or {opt('fraction')}"
            return shelled.counts(self.n_dirs, opt("n_dirs"), remedy)
        if self.fraction is not None:
            return np.maximum(np.floor(self.fraction * shelled.sizes + 0.5).astype(np.int64), 1)
        assert self.total is not None
        sizes, kept = shelled.sizes, np.isin(shelled.volumes, self.forced(shelled, shelled.sizes))
        least = np.maximum(np.bincount(shelled.labels[kept], minlength=len(sizes)), 1)
        if not least.sum() <= self.total <= sizes.sum():
            raise SchemeError(
                f"{opt('total')} counts the weighted volumes, and must be from {least.sum()} to "
                f"{sizes.sum()} here, not {self.total}"
                + f"; to drop whole shells, use {opt('n_dirs')}"
                * (self.total < len(sizes))
            )
        return _b0s.in_proportion(self.total, sizes, least)


def problem_of(shelled: Shelled, counts: Sequence[Ints], forced: Ints, scoring: Scoring) -> Problem:
    """Return the problem of one subset, or of nested ones by ascending counts.

    Shells with a count of zero are left out.
    """
    used = np.flatnonzero(counts[-1])
    *nested, largest = (
        Objective.from_scoring(n[used], shelled.scoring(scoring, used)) for n in counts
    )
    kept = np.flatnonzero(np.isin(shelled.volumes, forced))
    problem = Problem.of(shelled.u, [shelled.rows(shell) for shell in used], largest, kept)
    return replace(problem, nested=nested)
