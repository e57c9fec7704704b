"""Finding the scans of a study that differ from the rest, and describing how."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.report._study import Composition, Entry, common_texts
from dipy_sc.table import _protocols
from dipy_sc.table._comparison import TableComparison
from dipy_sc.table._table import Table

_MIN_PEERS = 3  # the smallest group in which an outlier can be identified
# A scan's peers are the scans whose names differ from its own only in these entities. The first set
# that gives enough peers is used; if none does, all scans are peers.
_IGNORED = (("sub", "ses"), ("sub", "ses", "run"))
# The outlier thresholds are multiples of the median. Scans of one protocol differ by a few percent.
_SEPARATION_FACTOR, _NOISE_FACTOR = 0.9, 1.25
_ROBUST_SDS = 4  # an outlier must also be this many robust standard deviations away
_MAX_ROTATION = 45  # degrees; more than any slice tilt in practice


def _outliers(values: Sequence[float | None], factor: float) -> tuple[list[bool], float]:
    """Return which values lie beyond `factor` times the median, and that median.

    On a log scale they must also be `_ROBUST_SDS` standard deviations away, as estimated from the
    median absolute deviation.
    """
    logs = np.log([max(value, 1e-9) if value is not None else np.nan for value in values])
    if np.isfinite(logs).sum() < _MIN_PEERS:
        return [False] * len(values), 0.0
    deviations = (logs - np.nanmedian(logs)) * np.sign(np.log(factor))
    limit = max(abs(np.log(factor)), _ROBUST_SDS * 1.4826 * float(np.nanmedian(np.abs(deviations))))
    return (deviations > limit).tolist(), float(np.exp(np.nanmedian(logs)))


def _by_metrics(peers: list[Entry]) -> list[str | None]:
    low, objective = _outliers([entry.objective for entry in peers], _SEPARATION_FACTOR)
    high, noise = _outliers([entry.noise for entry in peers], _NOISE_FACTOR)
    found = []
    for entry, is_low, is_high in zip(peers, low, high, strict=True):
        texts = [f"separation {entry.objective:.1f} degrees, not {objective:.1f}"] if is_low else []
        texts += [f"noise amplification {entry.noise:.3g}, not {noise:.3g}"] if is_high else []
        found.append("; ".join(texts) or None)
    return found


def _by_shells(what: str, compositions: list[Composition | None]) -> list[str | None]:
    """Describe the scans whose shells are rarer than the most common, as far as they are known."""
    texts = common_texts(compositions)
    counts = Counter(filter(None, texts))
    usual = max(counts, key=counts.__getitem__, default="")
    rare = {text for text in counts if counts[text] < counts[usual]}
    return [f"{what} {text}, where most have {usual}" if text in rare else None for text in texts]


def _by_directions(peers: list[Entry]) -> list[str | None]:
    """Compare each table with the most common protocol, if one clearly dominates."""
    known = [(k, entry.table) for k, entry in enumerate(peers) if entry.table is not None]
    found: list[str | None] = [None] * len(peers)
    if len(known) < _MIN_PEERS:
        return found
    groups = _protocols.group_by_protocol([table for _, table in known])
    most, second = len(groups[0]), max(map(len, groups[1:]), default=0)
    if 2 * most <= len(known) and most < max(_MIN_PEERS, 2 * second):
        return found
    members = [known[number][1] for number in groups[0]]
    # The first table may itself deviate, so the reference is the one among the first few
    # that agrees with the most others.
    votes = [
        sum(_deviation(other, table) is None for other in members[:25]) for table in members[:5]
    ]
    usual = members[int(np.argmax(votes))]
    for k, table in known:
        difference = _protocols.difference(table, usual)
        found[k] = f"not the usual table: {difference}" if difference else _deviation(table, usual)
    return found


def _deviation(table: Table, usual: Table) -> str | None:
    """Describe how a table of the usual protocol has other timings or other axes, if it does."""
    if found := next(TableComparison.in_order(table, usual).other_encodings(), None):
        return f"its {found[0]} is {found[2]}"
    angle = _protocols.rotation_angle(table, usual)
    if angle <= _MAX_ROTATION:
        return None
    return f"its vectors are mirrored, or rotated by {angle:.0f} degrees; check its axes"


def _compare(peers: list[Entry]) -> list[list[str]]:
    acquired = _by_shells("acquired", [entry.acquired for entry in peers])
    kept = _by_shells("kept", [entry.kept for entry in peers])
    rows = zip(acquired, _by_directions(peers), kept, _by_metrics(peers), strict=True)
    # Report only the first cause: different counts imply a different table, and often a different
    # subset.
    return [
        list(filter(None, [counts or table or kept, metrics]))
        for counts, table, kept, metrics in rows
    ]


def mark_outliers(scans: Sequence[BidsScan], entries: Sequence[Entry]) -> None:
    """Set each entry's `differences`, and a `typical` scan to compare it with."""
    done = [(scan, entry) for scan, entry in zip(scans, entries, strict=True) if entry.ok]
    waiting = {entry for _, entry in done}
    for ignored in (*_IGNORED, None):
        groups: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
        for scan, entry in done:
            groups[(str(entry.copied),) if ignored is None else (*scan.entities(*ignored),)].append(
                entry
            )
        for peers in groups.values():
            if (len(peers) < _MIN_PEERS and ignored is not None) or waiting.isdisjoint(peers):
                continue
            found = list(zip(peers, _compare(peers), strict=True))
            typical = next((entry for entry, differences in found if not differences), None)
            for entry, differences in found:
                if entry in waiting:
                    entry.differences, entry.typical = differences, typical
                    waiting.remove(entry)
