"""Options that generate, subsample and split share: the method, objective and maximum SH order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from dipy_sc.algorithms._harmonics import (
    DEFAULT_ORDER,
    even_order,
    n_coefficients,
    supported_order,
)
from dipy_sc.base import _checks
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import MAX_NOISE, Options, Solving, option

SEARCHES = ("auto", "search")
DISCRETE_METHODS = (*SEARCHES, "isc", "imoc", "imoc+1opt", "milp")
CASCADE = "imoc+1opt+cnlo"


@dataclass(frozen=True, kw_only=True)
class SHOrderOptions(Options):
    """The option for the maximum SH order (lmax)."""

    sh_order_max: int | None = option(
        None,
        "int",
        "the maximum SH order (lmax) that must be well conditioned (default: the highest "
        "supported, up to 8)",
        even_order,
        cited=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sh_order_max is not None and not getattr(self, "antipodal", True):
            raise SchemeError(
                f"{opt('sh_order_max')} has no effect with {opt('antipodal', False)}, which "
                "maximises separation alone; leave one of them out"
            )

    @property
    def highest_order(self) -> int:
        """The SH order at which shells with enough directions must be well conditioned."""
        return self.sh_order_max or DEFAULT_ORDER

    def orders(self, counts: Sequence[int]) -> tuple[int, ...]:
        """The order of each shell, from its count of distinct directions.

        A shell too small for `sh_order_max` gets the highest order that it supports.
        """
        order = self.highest_order
        if self.sh_order_max is not None and n_coefficients(order) > max(counts):
            raise SchemeError(
                f"{opt('sh_order_max')} of {order} needs {n_coefficients(order)} distinct "
                f"directions in a shell, and the largest has {max(counts)}; that supports order "
                f"{supported_order(max(counts), order)}"
            )
        return tuple(supported_order(count, order) for count in counts)


@dataclass(frozen=True, kw_only=True)
class MethodOptions(SHOrderOptions, Solving):
    """The method, objective and noise cap. An option that would have no effect is refused."""

    method: str = option(
        "auto",
        "str",
        "the algorithm, where auto searches and then tries to prove optimality",
        choices=DISCRETE_METHODS,
    )
    objective: str = option(
        "auto",
        "str",
        "what to optimise: 'auto' maximises separation while every shell stays well conditioned, "
        "'separation' does so without constraints, and 'fit' favours the conditioning of the SH "
        "fit",
        choices=("auto", "separation", "fit"),
        cited=True,
    )
    max_noise: float = option(
        MAX_NOISE,
        "float",
        "the limit on each shell's noise amplification, as a multiple of that of an electrostatic "
        "set or, for a subset, of the lowest found",
        partial(_checks.number, low=1),
        cited=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        changed = self.changed()
        caps = [name for name in ("max_noise", "max_powder_error") if name in changed]
        if caps and self.objective != "auto":
            raise SchemeError(f"{opt(caps[0])} has an effect only with {opt('objective', 'auto')}")
        if self.objective == "fit" and self.method not in SEARCHES:
            raise SchemeError(
                f"method {self.method!r} maximises separation; "
                f"{opt('objective', 'fit')} needs 'search'"
            )
        for name in ("sh_order_max", *caps):
            if name in changed and self.effective_objective == "separation":
                raise SchemeError(
                    f"{opt(name)} has no effect with {self._why_no_cap()}; leave one of them out"
                )

    def _why_no_cap(self) -> str | None:
        if self.objective == "separation":
            return opt("objective", "separation")
        if self.method not in SEARCHES:
            return f"method {self.method!r}, which maximises separation alone"
        if not self.antipodal:
            return f"{opt('antipodal', False)}, which maximises separation alone"
        return None

    @property
    def effective_objective(self) -> str:
        """The objective, except that "auto" becomes "separation" wherever no cap applies."""
        return "separation" if self.objective == "auto" and self._why_no_cap() else self.objective
