"""The options `objective`, `sh_order_max` and `max_noise`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from dipy_sc import _checks
from dipy_sc._errors import SchemeError
from dipy_sc._names import MAX_NOISE, OBJECTIVES
from dipy_sc.algorithms._caps import NoiseLimit
from dipy_sc.algorithms._harmonics import (
    DEFAULT_ORDER,
    HIGHEST_ORDER,
    n_coefficients,
    supported_order,
)

_SEARCHES = ("auto", "search")


def _checked_order(sh_order_max: int) -> int:
    order = _checks.whole(sh_order_max, "sh_order_max", low=2)
    if order % 2 or order > HIGHEST_ORDER:
        raise SchemeError(f"sh_order_max must be even and at most {HIGHEST_ORDER}, not {order}")
    return order


def _why_no_cap(objective: str, method: str, antipodal: bool) -> str | None:
    if objective == "separation":
        return "objective='separation'"
    if method not in _SEARCHES:
        return f"method {method!r}, which maximises separation alone"
    return None if antipodal else "antipodal=False, which maximises separation alone"


@dataclass(frozen=True)
class Fitting:
    """The options, checked. `objective` is "separation" wherever "auto" has no cap to set."""

    objective: str
    sh_order_max: int | None
    max_noise: float

    @classmethod
    def of(
        cls,
        objective: str,
        sh_order_max: int | None,
        max_noise: float,
        method: str,
        antipodal: bool,
    ) -> Self:
        """Refuses an option that would have no effect."""
        _checks.one_of(objective, "objective", OBJECTIVES)
        max_noise = _checks.number(max_noise, "max_noise", low=1)
        if max_noise != MAX_NOISE and objective != "auto":
            raise SchemeError("max_noise has an effect only with objective='auto'")
        if objective == "fit":
            if method not in _SEARCHES:
                raise SchemeError(
                    f"method {method!r} maximises separation; objective='fit' needs 'search'"
                )
        elif reason := _why_no_cap(objective, method, antipodal):
            if sh_order_max is not None or max_noise != MAX_NOISE:
                name = "max_noise" if sh_order_max is None else "sh_order_max"
                raise SchemeError(f"{name} has no effect with {reason}; leave one of them out")
            objective = "separation"
        order = None if sh_order_max is None else _checked_order(sh_order_max)
        return cls(objective, order, max_noise)

    @property
    def highest_order(self) -> int:
        """The order at which shells with enough directions are to fit well."""
        return self.sh_order_max or DEFAULT_ORDER

    def orders(self, counts: Sequence[int]) -> tuple[int, ...]:
        """The order of each shell, from its count of distinct directions.

        A shell too small for `sh_order_max` gets the highest order that it supports.
        """
        order = self.highest_order
        if self.sh_order_max is not None and n_coefficients(order) > max(counts):
            raise SchemeError(
                f"sh_order_max={order} needs {n_coefficients(order)} distinct directions in a "
                f"shell, and the largest has {max(counts)}; that supports order "
                f"{supported_order(max(counts), order)}"
            )
        return tuple(supported_order(count, order) for count in counts)

    def limit(self, counts: Sequence[int]) -> NoiseLimit:
        """What "auto" asks of shells with so many distinct directions."""
        return NoiseLimit(self.orders(counts), self.max_noise)
