"""Placing b0 volumes in a scheme, and selecting them for a subset."""

import numpy as np
import scipy

from dipy_sc.algorithms._ordering.criteria import interleave
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Bools, Ints
from dipy_sc.base._messages import SchemeError, opt, warn

RULES = ("all", "none", "proportional")


def spread(n_b0: int, n_weighted: int, since_last: int | None = None) -> Bools:
    """Return a mask of b0 positions in a run: the first volume, and the others evenly spaced.

    `since_last` is the number of volumes acquired since an earlier b0. If it is given, the spacing
    continues from that b0.
    """
    total, first = n_b0 + n_weighted, 0
    if since_last is not None:
        first = min(max((total + since_last + 1) // (n_b0 + 1) - since_last - 1, 0), n_weighted)
    mask = np.zeros(total, bool)
    mask[first + np.arange(n_b0) * (total - first) // max(n_b0, 1)] = True
    return mask


def every(period: int, n_weighted: int) -> Bools:
    """Return a mask of b0 positions: the first volume and every `period`-th one after it."""
    return np.arange(n_weighted + -(-n_weighted // (period - 1))) % period == 0


def checked_rule(value: str | int, name: str) -> str | int:
    """Return `value`, if it is one of `RULES` or a count."""
    if isinstance(value, str):
        return _checks.one_of(value, f"{name} (unless a count)", RULES)
    return _checks.whole(value, name, low=0)


def in_proportion(total: int, sizes: Ints, least: Ints) -> Ints:
    """Share a total in proportion to the sizes by largest remainders, with lower bounds."""
    counts, quotas = least.copy(), total * sizes / max(sizes.sum(), 1)
    for _ in range(total - counts.sum()):
        counts[np.argmax(quotas - counts)] += 1
    return counts


def select(
    kinds: list[Ints], rule: str | int, share: float, forced: Ints, phase: float | None = None
) -> Ints:
    """Return the b0s to keep of each kind, when the fraction `share` of the weighted is kept.

    `phase`, from 0 to 1, offsets the selection. Over many subsets with uniformly distributed
    phases, all b0s are used equally often.
    """
    sizes, own = np.array(list(map(len, kinds))), [forced[np.isin(forced, each)] for each in kinds]
    if isinstance(rule, str):
        proportional = np.minimum(np.maximum(1, np.round(share * sizes).astype(int)), sizes)
        counts = {"all": sizes, "none": 0 * sizes, "proportional": proportional}[rule]
    elif rule > sizes.sum():
        raise SchemeError(
            f"{opt('b0s')} asks for {rule} b0 volumes, but there are only {sizes.sum()}"
        )
    else:
        least = np.array(list(map(len, own)))
        enough = np.maximum(least, 1).sum() <= rule
        counts = in_proportion(rule, sizes, np.maximum(least, enough))
        if rule and not counts.all():
            warn(
                f"the b0s are of {len(kinds)} kinds, such as echo times or phase encodings, and "
                f"not every kind is kept; raise {opt('b0s')} to {np.maximum(least, 1).sum()}"
            )
    return np.concatenate([spaced(*each, phase) for each in zip(kinds, counts, own, strict=True)])


def spaced(available: Ints, count: int, forced: Ints, phase: float | None = None) -> Ints:
    """Return that many of the volumes, with the forced ones, evenly spread over the scan."""
    if count <= len(forced):
        return forced
    if count == len(available):
        return available
    if phase is not None:
        free, wanted = np.setdiff1d(available, forced), count - len(forced)
        positions = (np.arange(wanted) + phase) * len(free) / wanted
        return np.append(forced, free[positions.astype(np.int64)])
    # Assign a distinct b0 to each of `count` evenly spaced times. The cost offset ensures that the
    # forced b0s are among those assigned.
    times = np.linspace(available[0], available[-1], count)
    cost = (times[:, None] - available) ** 2.0
    cost[:, np.isin(available, forced)] -= cost.max() * count + 1
    return available[scipy.optimize.linear_sum_assignment(cost)[1]]


def distribute(kinds: list[Ints], sizes: Ints) -> list[list[Ints]]:
    """Return the b0s of each part and kind, interleaved in acquisition order.

    Each part gets one b0 of a kind first, and the rest are allocated in proportion to `sizes`. If
    there are too few for that, they go to the parts that have fewest so far.
    """
    parts: list[list[Ints]] = [[] for _ in sizes]
    for available in kinds:
        so_far = [sum(map(len, part)) for part in parts]
        counts = (np.argsort(np.argsort(so_far, kind="stable")) < len(available)).astype(int)
        for _ in range(len(available) - counts.sum()):
            counts[np.argmax(sizes / (counts + 0.5))] += 1
        owners = interleave(np.repeat(np.arange(len(sizes)), counts)) if counts.any() else available
        for number, part in enumerate(parts):
            part.append(available[owners == number])
    return parts
