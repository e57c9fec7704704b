"""What makes an order good: shells in proportion, and every prefix even."""

import numpy as np

from dipy_sc.algorithms._geometry import prefix_evenness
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
            share * (prefix_evenness(points, antipodal).mean() if len(points) > 1 else 1.0)
            for share, points in zip(term_weights(labels, weight), sets, strict=True)
            if share
        )
    )


def drift(labels: Ints) -> Floats:
    """For each prefix, the furthest that a shell's count is from its fair share."""
    steps, worst = np.arange(1, len(labels) + 1), np.zeros(len(labels))
    for shell in np.unique(labels):
        own = labels == shell
        worst = np.maximum(worst, np.abs(np.cumsum(own) - steps * own.mean()))
    return worst


def interleave(labels: Ints, n_kept: int = 0) -> Ints:
    """The shell for each position after the first `n_kept`, which stay as they are.

    Tijdeman's rule for the chairman assignment problem: of the shells that are owed enough, take
    the one whose turn is due first. With nothing kept, the drift stays under 1.
    """
    totals = np.bincount(labels)
    shares, pattern = totals / len(labels), labels.copy()
    taken = np.bincount(labels[:n_kept], minlength=len(totals))
    margin = 1 / max(2 * len(totals) - 2, 2)
    for position in range(n_kept, len(labels)):
        owed = shares * (position + 1) - taken
        with np.errstate(divide="ignore"):
            due = (taken + 1 - margin) / shares
        pattern[position] = np.lexsort((due, owed < margin - 1e-9, taken == totals))[0]
        taken[pattern[position]] += 1
    return pattern


def following(pattern: Ints, labels: Ints) -> Ints:
    """The order that fits the pattern and leaves each shell's directions in their sequence."""
    order = np.empty(len(labels), np.int64)
    order[np.argsort(pattern, kind="stable")] = np.argsort(labels, kind="stable")
    return order
