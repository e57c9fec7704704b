"""What every job that makes subsets asks first: how many of each shell, and which must stay."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from dipy_sc.algorithms._harmonics import basis
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._subsets.ladder import Ladder
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Counts, Scoring, option
from dipy_sc.measure._assess import distinct_directions, first_alike
from dipy_sc.schemes._fitting import FitOrder
from dipy_sc.schemes._selection import Excluding
from dipy_sc.table import _b0s
from dipy_sc.table._dipy import Indices, as_indices
from dipy_sc.table._shells import Shelled


@dataclass(frozen=True, kw_only=True)
class Keeping(Excluding):
    """The volumes whose fate is not for the search."""

    b0s: str | int = option(
        "all", "b0s", "b0s to keep: all, none, proportional, or a count", _b0s.checked_rule
    )
    keep: Indices | None = option(None, "volumes", "volumes that must stay, numbered from 0")

    def forced(self, shelled: Shelled, counts: Ints) -> Ints:
        """The volumes that `keep` names, if they can stay."""
        table, name = shelled.table, opt("keep")
        forced = np.unique(as_indices([] if self.keep is None else self.keep, len(table), name))
        if len(out := forced[table.traces[forced]]):
            raise SchemeError(
                f"{name} names volume {out[0]}, which is excluded or has no direction"
            )
        for shell, count in enumerate(counts if len(forced) else ()):
            if (wanted := np.isin(shelled.shells[shell].indices, forced).sum()) > count:
                raise SchemeError(
                    f"{name} names {wanted} volume(s) at {shelled.name(shell)}, "
                    f"where only {count} are to stay"
                )
        return forced

    def b0s_for(
        self, shelled: Shelled, counts: Ints, forced: Ints, phase: float | None = None
    ) -> Ints:
        """The b0s that go with so many directions; `phase` is that of `_b0s.select`."""
        is_b0, share = shelled.table.b0s, counts.sum() / len(shelled.u)
        return _b0s.select(np.flatnonzero(is_b0), self.b0s, share, forced[is_b0[forced]], phase)


@dataclass(frozen=True, kw_only=True)
class Counting(Keeping):
    """The size of a subset."""

    n_dirs: Counts | None = option(
        None,
        "shell counts",
        "directions to keep: one count for every shell, or one for each by ascending b",
        flags=("-n", "--n-dirs"),
    )
    fraction: float | None = option(
        None, "float", "the share of each shell to keep", partial(_checks.positive, high=1)
    )

    def counts(self, shelled: Shelled) -> Ints:
        """For each shell."""
        if (self.n_dirs is None) == (self.fraction is None):
            raise SchemeError(f"give exactly one of {opt('n_dirs')} and {opt('fraction')}")
        if self.n_dirs is not None:
            return shelled.counts(self.n_dirs, opt("n_dirs"))
        assert self.fraction is not None
        return np.maximum(np.floor(self.fraction * shelled.sizes + 0.5).astype(np.int64), 1)


@lru_cache(maxsize=16)  # a training loop asks for the same shells again and again
def _harmonics_of(vectors: bytes, order: int, antipodal: bool) -> tuple[Floats, Ints, int]:
    u = np.frombuffer(vectors).reshape(-1, 3)
    return basis(u, order), first_alike(u, antipodal), distinct_directions(u)


def ladder_of(
    shelled: Shelled, counts: Sequence[Ints], forced: Ints, scoring: Scoring, fit: FitOrder
) -> tuple[Ladder, Ints]:
    """For ascending counts of each shell; and the volume that each candidate is."""
    used = np.flatnonzero(counts[-1])
    rows = [shelled.rows(shell) for shell in used]
    antipodal, starts = bool(scoring.antipodal), np.cumsum([0, *map(len, rows)])
    harmonics, axes, distinct = zip(
        *(_harmonics_of(shelled.u[own].tobytes(), fit.highest_order, antipodal) for own in rows),
        strict=True,
    )
    orders = fit.orders(np.minimum(np.array(counts)[:, used], distinct).ravel().tolist())
    volumes, scoring = shelled.volumes[np.concatenate(rows)], shelled.scoring(scoring, used)
    ladder = Ladder(
        vectors=shelled.u[np.concatenate(rows)],
        harmonics=np.vstack(harmonics),
        shell=np.repeat(np.arange(len(used)), list(map(len, rows))),
        axis=np.concatenate([own + start for own, start in zip(axes, starts, strict=False)]),
        forced=np.isin(volumes, forced),
        goals=[Objective.scored(level[used], scoring) for level in counts],
        orders=np.reshape(orders, (len(counts), -1)) * antipodal,
    )
    return ladder, volumes
