"""The options `objective` and `sh_order_max`."""

from collections.abc import Sequence

from dipy_sc import _checks
from dipy_sc._errors import SchemeError
from dipy_sc._names import OBJECTIVES
from dipy_sc.algorithms._harmonics import HIGHEST_ORDER, n_coefficients, supported_order


def check_order(sh_order_max: int) -> int:
    """Return the order, if it is even and within reach."""
    order = _checks.whole(sh_order_max, "sh_order_max", low=2)
    if order % 2 or order > HIGHEST_ORDER:
        raise SchemeError(f"sh_order_max must be even and at most {HIGHEST_ORDER}, not {order}")
    return order


def fit_orders(
    objective: str, sh_order_max: int | None, method: str, counts: Sequence[int]
) -> list[int] | None:
    """For objective="fit", the order of each shell from its distinct directions; else None.

    A shell too small for `sh_order_max` gets the highest order that it supports.
    """
    if _checks.one_of(objective, "objective", OBJECTIVES) == "separation":
        if sh_order_max is not None:
            raise SchemeError("sh_order_max has an effect only with objective='fit'")
        return None
    if method not in ("auto", "search"):
        raise SchemeError(f"method {method!r} maximises separation; objective='fit' needs 'search'")
    if sh_order_max is None:
        return [supported_order(count) for count in counts]
    order = check_order(sh_order_max)
    if n_coefficients(order) > max(counts):
        raise SchemeError(
            f"sh_order_max={order} needs {n_coefficients(order)} distinct directions in a shell, "
            f"and the largest has {max(counts)}; that supports order "
            f"{supported_order(max(counts), order)}"
        )
    return [supported_order(count, order) for count in counts]
