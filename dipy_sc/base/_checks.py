"""Size limits, and validation of the plain values that users pass."""

import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

from dipy_sc.base._messages import SchemeError

ALL = "all"  # accepted in place of a count
COMMON = "common"  # in a study, the largest counts that every scan can supply

MAX_DIRECTIONS = 5_000
MAX_VOLUMES = 20_000
MAX_SUBSETS = 100_000
MAX_FILE_BYTES = 50_000_000


def _is_finite(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return isinstance(value, int) or math.isfinite(value)


def number(value: Any, name: str, low: float = 0, high: float = math.inf) -> float:
    """Return `value` as a float, if it is finite and from `low` to `high`."""
    if not _is_finite(value) or not low <= value <= high:
        span = f"of {low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
        raise SchemeError(f"{name} must be a number {span}, not {value!r}")
    return float(value)


def positive(value: Any, name: str, high: float = math.inf) -> float:
    """Return `value` as a float, if it is finite, above zero and at most `high`."""
    if not _is_finite(value) or value <= 0:
        raise SchemeError(f"{name} must be a number above 0, not {value!r}")
    if value > high:
        raise SchemeError(f"{name} must be at most {high:g}, not {value!r}")
    return float(value)


def seconds(value: Any, name: str, longest: float = 1) -> float:
    """Return a time as a float, unless it is so long that it must be in milliseconds."""
    if (time := positive(value, name)) >= longest:
        raise SchemeError(
            f"{name} is in seconds, and {time:g} looks like milliseconds; give {time / 1000:g}"
        )
    return time


def whole(value: Any, name: str, low: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `low`."""
    if not _is_finite(value) or value != int(value) or value < low:
        raise SchemeError(f"{name} must be a whole number of {low} or more, not {value!r}")
    return int(value)


def several(value: Any) -> bool:
    """Return whether `value` is a collection of values, as opposed to a scalar or a mapping."""
    scalar = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not scalar


def listed(value: Any) -> list[Any]:
    """Return one value or several as a list of plain Python values."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if several(value) else [value]


def counts(value: Any, name: str, low: int = 1) -> list[int]:
    """Return one count or several as a non-empty list of ints."""
    values = [whole(item, name, low) for item in listed(value)]
    if not values:
        raise SchemeError(f"{name} is empty: give at least one count")
    return values


def counts_or_all(value: Any, name: str) -> list[int | str]:
    """Return counts as `counts` does, but also accept "all" as a count."""
    items = listed(value)
    counts([1 if isinstance(item, str) and item == ALL else item for item in items], name)
    return [item if isinstance(item, str) else int(item) for item in items]


def per_shell(value: Any, n_shells: int, name: str) -> list[int]:
    """Return a list of counts as given, or a single count repeated for each shell."""
    numbers = counts(value, name)
    return numbers if several(value) else numbers * n_shells


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise SchemeError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def volumes(count: int, name: str) -> None:
    """Raise if a table has more volumes than the limit."""
    if count > MAX_VOLUMES:
        raise SchemeError(f"{name} has {count} volumes; the limit is {MAX_VOLUMES:,}")


def directions(count: int) -> None:
    """Raise if a scheme to be designed has more directions than the limit."""
    if count > MAX_DIRECTIONS:
        raise SchemeError(
            f"the scheme would have {count} directions; the limit is {MAX_DIRECTIONS:,}"
        )
