"""Criteria for an order: a scan stopped early has shells in proportion and uniform coverage."""

import numpy as np

from dipy_sc.algorithms._geometry import prefix_uniformity
from dipy_sc.base._arrays import Floats, Ints


def term_weights(labels: Ints, weight: float) -> Floats:
    """The weight in the order score of each shell and, last, of all shells together."""
    scored = np.bincount(labels) > 1
    if len(scored) == 1 or not scored.any():
        return np.append(np.zeros(len(scored)), 1.0)
    return np.append(weight * scored / scored.sum(), 1 - weight)


def order_score(u: Floats, labels: Ints, weight: float = 0.5, antipodal: bool = True) -> float:
    """The mean over all prefixes of separation / bound, by shell and over all shells."""
    sets = [*(u[labels == shell] for shell in range(labels.max() + 1)), u]
    return float(
        sum(
            share * (prefix_uniformity(points, antipodal).mean() if len(points) > 1 else 1.0)
            for share, points in zip(term_weights(labels, weight), sets, strict=True)
            if share
        )
    )


def discrepancy(labels: Ints) -> Floats:
    """Return, for each prefix, the largest deviation of a shell's count from its proportion."""
    steps, worst = np.arange(1, len(labels) + 1), np.zeros(len(labels))
    for shell in np.unique(labels):
        own = labels == shell
        worst = np.maximum(worst, np.abs(np.cumsum(own) - steps * own.mean()))
    return worst


def interleave(labels: Ints, n_kept: int = 0) -> Ints:
    """Return the shell for each position. The first `n_kept` positions are unchanged.

    This is Tijdeman's rule for the chairman assignment problem: among the shells with a large
    enough deficit, take the one with the earliest deadline. With no kept positions, the discrepancy
    stays below 1.
    """
    totals = np.bincount(labels)
    shares, pattern = totals / len(labels), labels.copy()
    taken = np.bincount(labels[:n_kept], minlength=len(totals))
    margin = 1 / max(2 * len(totals) - 2, 2)
    for position in range(n_kept, len(labels)):
        deficit = shares * (position + 1) - taken
        with np.errstate(divide="ignore"):
            deadline = (taken + 1 - margin) / shares
        pattern[position] = np.lexsort((deadline, deficit < margin - 1e-9, taken == totals))[0]
        taken[pattern[position]] += 1
    return pattern


def order_for_pattern(pattern: Ints, labels: Ints) -> Ints:
    """Return the order that matches the pattern and preserves the order within each shell."""
    order = np.empty(len(labels), np.int64)
    order[np.argsort(pattern, kind="stable")] = np.argsort(labels, kind="stable")
    return order
