"""Where b0 volumes go, and which ones stay."""

import numpy as np
import scipy

from dipy_sc.algorithms._ordering.rules import interleave
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Bools, Ints
from dipy_sc.base._messages import SchemeError, opt

RULES = ("all", "none", "proportional")


def spread(n_b0: int, n_weighted: int, since_last: int | None = None) -> Bools:
    """Which positions of a run hold a b0: the first, and the others evenly.

    `since_last` is the number of volumes acquired after an earlier b0, which then counts as first.
    """
    total, first = n_b0 + n_weighted, 0
    if since_last is not None:
        first = min(max((total + since_last + 1) // (n_b0 + 1) - since_last - 1, 0), n_weighted)
    mask = np.zeros(total, bool)
    mask[first + np.arange(n_b0) * (total - first) // max(n_b0, 1)] = True
    return mask


def every(period: int, n_weighted: int) -> Bools:
    """Which positions hold a b0 when the first and every `period`-th one does."""
    return np.arange(n_weighted + -(-n_weighted // (period - 1))) % period == 0


def checked_rule(value: str | int, name: str) -> str | int:
    """One of the rules, or a count."""
    if isinstance(value, str):
        return _checks.one_of(value, f"{name} (unless a count)", RULES)
    return _checks.whole(value, name, low=0)


def kept(
    available: Ints, rule: str | int, share: float, forced: Ints, phase: float | None = None
) -> Ints:
    """The b0 volumes to keep when `share` of the weighted volumes stay.

    Over many subsets with a `phase` that is even from 0 to 1, all b0s are used alike.
    """
    if isinstance(rule, str):
        proportional = min(max(1, round(share * len(available))), len(available))
        count = {"all": len(available), "none": 0, "proportional": proportional}[rule]
    elif (count := rule) > len(available):
        raise SchemeError(
            f"{opt('b0s')} asks for {count} b0 volumes, but there are only {len(available)}"
        )
    if count <= len(forced):
        return forced
    if count == len(available):
        return available
    if phase is not None:
        free, wanted = np.setdiff1d(available, forced), count - len(forced)
        places = (np.arange(wanted) + phase) * len(free) / wanted
        return np.append(forced, free[places.astype(np.int64)])
    # Evenly spaced moments of the scan, each served by a different b0; forced ones serve first.
    moments = np.linspace(available[0], available[-1], count)
    cost = (moments[:, None] - available) ** 2.0
    cost[:, np.isin(available, forced)] -= cost.max() * count + 1
    return available[scipy.optimize.linear_sum_assignment(cost)[1]]


def shared_out(available: Ints, sizes: Ints) -> list[Ints]:
    """The b0s of each part: one each first, the rest by size, dealt in turn along the scan."""
    counts = (np.arange(len(sizes)) < len(available)).astype(int)
    for _ in range(len(available) - counts.sum()):
        counts[np.argmax(sizes / (counts + 0.5))] += 1
    owners = interleave(np.repeat(np.arange(len(sizes)), counts)) if len(available) else available
    return [available[owners == part] for part in range(len(sizes))]
