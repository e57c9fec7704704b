"""The options that the jobs which select volumes have in common."""

from dataclasses import dataclass
from functools import partial

from dipy_sc.base import _checks
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Counts, Options, Scoring, Searching, option
from dipy_sc.schemes._method_options import CASCADE, MethodOptions, SHOrderOptions
from dipy_sc.table import _b0s
from dipy_sc.table._dipy import Indices, excluded
from dipy_sc.table._table import Table


@dataclass(frozen=True, kw_only=True)
class Excluding(Options):
    """The option to exclude volumes, which every job that selects volumes has."""

    exclude: Indices | None = option(None, "volumes", "volumes to leave out, numbered from 0")

    def rest_of(self, table: Table, tolerance: float | None) -> Table:
        """Decide a table's shells, and mark its excluded volumes. Volumes keep their indices."""
        return table.with_tolerance(tolerance).excluding(excluded(self.exclude, len(table)))


@dataclass(frozen=True, kw_only=True)
class PoolOptions(Excluding, SHOrderOptions, Searching, Scoring):
    """The options of every request for subsets."""

    paired: bool = option(
        False, "bool", "keep or drop together the volumes that differ only in phase encoding"
    )


@dataclass(frozen=True, kw_only=True)
class KeepOptions(PoolOptions):
    """Options that force volumes into every subset."""

    b0s: str | int = option(
        "all", "b0s", "the b0s to keep: all, none, proportional, or a number", _b0s.checked_rule
    )
    keep: Indices | None = option(None, "volumes", "volumes that must be kept, numbered from 0")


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


@dataclass(frozen=True, kw_only=True)
class SelectionOptions(PoolOptions, MethodOptions):
    """The options of the search for the best subset, or for the best split."""

    def __post_init__(self) -> None:
        if isinstance(self.method, str) and self.method == CASCADE:
            raise SchemeError(
                "CNLO moves directions, so it cannot choose among them; use 'imoc+1opt'"
            )
        super().__post_init__()
