"""Grouping the volumes of a table into shells."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np

from dipy_sc.algorithms._geometry import fibonacci_axes, unit
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.base._options import Counts, Scoring
from dipy_sc.base._public import public
from dipy_sc.table import _low_b
from dipy_sc.table._bval_groups import NotShelledError, group_by_bval, same_shell
from dipy_sc.table._dipy import GradientTable, from_dipy
from dipy_sc.table._encodings import (
    Encoding,
    describe_encoding,
    differing_parameters,
    is_spherical,
    split_by_encoding,
)
from dipy_sc.table._table import Table

_Scoring = TypeVar("_Scoring", bound=Scoring)
_FARTHEST = 1.5  # the largest factor between a b-value that a user names and its shell's


@dataclass(frozen=True, eq=False)
class Shell:
    """The volumes that have one nominal b-value, b-tensor shape and timing.

    Attributes
    ----------
    bval : float
        The median of their b-values.
    indices : array of int
        The volumes, in acquisition order.
    kind : str
        A label such as "planar" or "Delta 40 ms", if the table's shells differ in more than b.
    """

    bval: float
    indices: Ints
    kind: str = ""
    _level: int = field(default=0, repr=False)  # index among the distinct b-values
    _encoding: Encoding = field(default_factory=dict, repr=False)


def shell_name(bval: float, kind: str) -> str:
    """Return a shell's label, such as "b=1000" or "b=1000 (planar)"."""
    name = f"b={round(bval, 0 if bval >= 100 else 2):g}"
    return f"{name} ({kind})" if kind else name


def for_shells(scoring: _Scoring, used: Ints) -> _Scoring:
    """Return the scoring options restricted to the shells `used`."""
    if isinstance(scoring.shell_weights, str):
        return scoring
    shares = np.asarray(scoring.shell_weights)[used]
    return replace(scoring, shell_weights=shares if shares.any() else "count")


def _shells_of(table: Table, groups: list[Ints]) -> list[Shell]:
    levels = split_by_encoding(table, groups)
    kinds = [kind for level in levels for _, kind in level]
    varying = set().union(*(differing_parameters(kinds[0], kind) for kind in kinds))
    shells = []
    for number, level in enumerate(levels):
        for members, kind in level:
            bval = round(float(np.median(table.bvals[members])), 3)
            shells.append(Shell(bval, members, describe_encoding(kind, varying), number, kind))
    return shells


@public
def find_shells(gtab: GradientTable, *, tolerance: float | None = None) -> list[Shell]:
    """Group the diffusion-weighted volumes of a table into shells.

    The b0s are not a shell; ``gtab.b0s_mask`` marks them. Volumes at one b that differ in b-tensor
    shape or timing form separate shells, ordered from linear to planar and then by ascending
    timing.

    Parameters
    ----------
    tolerance : float, optional
        Neighbouring b-values that differ by at most this much, in s/mm2, belong to one shell. The
        default is 5% of b, and up to 10% at low b. A shell that is far from all others may span 30%
        of its b. Without a tolerance, a table that has no shells, such as a DSI grid, is an error.

    Returns
    -------
    list of Shell
        The shells, by ascending b.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> gtab = sc.generate(5, [700, 1400, 2100])
    >>> [(shell.bval, len(shell.indices)) for shell in sc.find_shells(gtab)]
    [(700.0, 5), (1400.0, 5), (2100.0, 5)]
    """
    table = from_dipy(gtab)
    return _shells_of(table, group_by_bval(table, Scoring(tolerance=tolerance).tolerance))


@dataclass(frozen=True)
class Shelled:
    """The weighted volumes of a table in acquisition order, with their unit vectors and shells.

    A table that is `in_qspace` has no shells; all its volumes of one encoding then stand for one.
    Spherical volumes have no direction, and get well separated axes that no search minds.
    """

    table: Table
    shells: list[Shell]
    volumes: Ints
    u: Floats
    labels: Ints
    in_qspace: bool = False

    @classmethod
    def of(cls, table: Table, tolerance: float | None, allow_qspace: bool = False) -> Self:
        """Group a table into shells. Raise if it has no weighted volume, or one is undirected."""
        try:
            groups, in_qspace = group_by_bval(table, tolerance), False
        except NotShelledError:
            if not allow_qspace:
                raise
            groups, in_qspace = [np.flatnonzero(~table.b0s & ~table.traces)], True
        shells = _shells_of(table, groups)
        if not shells:
            usual = f"every b is at most {table.b0_threshold:g}, the b0 threshold"
            if table.bvals.max() > 0:
                usual += (
                    f"; if b is in ms/um2, read it with {opt('b_unit', 'ms/um2')}, and if these "
                    f"low b-values are shells, with {opt('b0_threshold', '0')}"
                )
            reason = _low_b.b0_ambiguity(table) or usual
            if table.traces.any():
                reason = "all are excluded or lack a direction"
            raise SchemeError(f"the table has no weighted volumes: {reason}")
        labels = np.full(len(table), -1)
        for number, shell in enumerate(shells):
            labels[shell.indices] = number
        volumes = np.flatnonzero(labels >= 0)
        bad = volumes[~(np.linalg.norm(table.bvecs[volumes], axis=1) > 1e-6)]
        if len(bad):
            raise SchemeError(
                f"volume {bad[0]} has b = {table.bvals[bad[0]]:g} but no direction, like a trace "
                "image; leave it out with take(gtab, indices)"
            )
        u, labels = unit(table.bvecs[volumes]), labels[volumes]
        for number, shell in enumerate(shells):
            if is_spherical(shell._encoding):
                u[labels == number] = fibonacci_axes(len(shell.indices))
        return cls(table, shells, volumes, u, labels, in_qspace)

    def only(self, rows: Bools) -> Self:
        """Return the same shells with only some rows, of which each shell must keep one."""
        volumes = self.volumes[rows]
        shells = [replace(s, indices=np.intersect1d(s.indices, volumes)) for s in self.shells]
        return replace(
            self, shells=shells, volumes=volumes, u=self.u[rows], labels=self.labels[rows]
        )

    @property
    def spherical(self) -> Bools:
        """Whether each shell has a spherical b-tensor."""
        return np.array([is_spherical(shell._encoding) for shell in self.shells])

    @property
    def sizes(self) -> Ints:
        """The number of volumes in each shell."""
        return np.bincount(self.labels)

    @property
    def bvals(self) -> Floats:
        """The b-value of each shell."""
        return np.array([shell.bval for shell in self.shells])

    def rows(self, shell: int | np.integer) -> Ints:
        """Return the rows of `u` that belong to one shell."""
        return np.flatnonzero(self.labels == shell)

    @property
    def levels(self) -> Ints:
        """The index of each shell's b-value among the table's distinct b-values."""
        return np.array([shell._level for shell in self.shells])

    def name(self, shell: int | np.integer) -> str:
        """Return a shell's label for use in a message."""
        kind = self.shells[shell].kind
        if self.in_qspace:
            return f"any b ({kind})" if kind else "any b"
        return shell_name(self.shells[shell].bval, kind)

    def _listing(self) -> str:
        return ", ".join(f"{size} at {self.name(shell)}" for shell, size in enumerate(self.sizes))

    def nearest(self, bvals: Iterable[float], name: str, factor: float = _FARTHEST) -> list[Ints]:
        """Return the shells nearest to each b-value, one for each encoding.

        It is an error if two b-values select the same shells, or if one is over `factor` from all.
        """
        if self.in_qspace:
            raise SchemeError(
                f"the table is not shelled, so {name} cannot name a b-value; give one count"
            )
        found: list[int] = []
        for bval in bvals:
            shell = self.shells[np.abs(self.bvals - bval).argmin()]
            if not 1 / factor <= bval / shell.bval <= factor:  # the nearest in ratio may still do
                shell = self.shells[np.abs(np.log(self.bvals / bval)).argmin()]
            if not 1 / factor <= bval / shell.bval <= factor:
                raise SchemeError(
                    f"{name} names b={bval:g}, but the table has no shell near that; it has "
                    f"{self._listing()}"
                )
            if shell._level in found:
                raise SchemeError(
                    f"two b-values of {name} are nearest to the shell at b={shell.bval:g}; "
                    f"the table has {self._listing()}"
                )
            if not same_shell(shell.bval, bval):
                warn(f"b={bval:g} in {name} is taken to mean the shell at b={shell.bval:g}")
            found.append(shell._level)
        return [np.flatnonzero(self.levels == level) for level in found]

    def directions_in(self, other: Self, name: str) -> list[Floats]:
        """Return for each shell the other protocol's directions with that b-value and encoding."""
        targets = [np.empty((0, 3))] * len(self.shells)
        levels = [np.flatnonzero(other.levels == level) for level in np.unique(other.levels)]
        bvals = [other.bvals[level[0]] for level in levels]
        for own_shells, other_shells in zip(self.nearest(bvals, name, np.inf), levels, strict=True):
            for other_shell in other_shells:
                kind = other.shells[other_shell]._encoding
                matching = [
                    s
                    for s in own_shells
                    if not differing_parameters(self.shells[s]._encoding, kind)
                ]
                if not matching and len(own_shells) > 1 and len(other_shells) > 1:
                    raise SchemeError(
                        f"{name} has a shell at {other.name(other_shell)}, but the table has "
                        f"{self._listing()}"
                    )
                for shell in matching or own_shells:
                    targets[shell] = np.vstack([targets[shell], other.u[other.rows(other_shell)]])
        self.check_available([len(target) for target in targets], name)
        return targets

    def counts(self, n_dirs: Counts, name: str, remedy: str = "") -> Ints:
        """Return the count for each shell, or 0 for a shell that a mapping omits.

        A count for a b-value, given by key or by position, applies to each encoding at that
        b-value. "all" stands for the size of the shell.
        """
        counts: list[int | str] = [0] * len(self.shells)
        if isinstance(n_dirs, Mapping):
            bvals = [_checks.positive(bval, f"each b-value in {name}") for bval in n_dirs]
            numbers = _checks.counts_or_all(list(n_dirs.values()), name)
            for shells, count in zip(self.nearest(bvals, name), numbers, strict=True):
                for shell in shells:
                    counts[shell] = count
        else:
            counts = _checks.counts_or_all(n_dirs, name)
            if not _checks.several(n_dirs):
                counts = counts * len(self.shells)
            elif len(counts) == self.levels[-1] + 1:
                counts = [counts[level] for level in self.levels]
        if len(counts) != len(self.shells):
            raise SchemeError(
                f"{name} has {len(counts)} count(s) for {len(self.shells)} shell(s) "
                f"({self._listing()}); give one number for all, one for each, or "
                "b-values with counts"
            )
        wanted = [
            size if n == _checks.ALL else n for n, size in zip(counts, self.sizes, strict=True)
        ]
        self.check_available(np.array(wanted), name, remedy)
        return np.array(wanted)

    def check_available(self, counts: Sequence[int] | Ints, name: str, remedy: str = "") -> None:
        """Raise if a count exceeds the size of its shell."""
        for shell, (count, size) in enumerate(zip(counts, self.sizes, strict=True)):
            if count <= size:
                continue
            message = f"{name} asks for {count} directions at {self.name(shell)}, "
            message += f"where there are only {size}"
            if shell == 0 and (threshold := _low_b.missing_threshold(self.table)):
                message += f"; if those are b0s, read it with {opt('b0_threshold', str(threshold))}"
            if len(self.shells) > 1:
                message += f"; the table has {self._listing()}{remedy}"
            raise SchemeError(message)

    def directed_scoring(self, scoring: _Scoring, used: Ints) -> _Scoring:
        """Return the scoring of those of the shells `used` that are not spherical."""
        scoring, directed = self.scoring(scoring, used), ~self.spherical[used]
        # A wrong number of weights is left as it is, for the objective to refuse.
        if directed.all() or np.size(scoring.shell_weights) != len(used):
            return scoring
        return for_shells(scoring, np.flatnonzero(directed))

    def scoring(self, scoring: _Scoring, used: Ints | None = None) -> _Scoring:
        """Return `scoring` with each b-value's weight divided equally among its encodings."""
        levels = self.levels if used is None else self.levels[used]
        _, places, kinds = np.unique(levels, return_inverse=True, return_counts=True)
        weights = scoring.shell_weights
        if isinstance(weights, str) or len(weights) != len(kinds):
            return scoring
        return replace(scoring, shell_weights=(np.array(weights) / kinds)[places])
