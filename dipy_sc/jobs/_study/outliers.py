"""Finding the results of a study that differ from the rest, and describing how."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.jobs._study.protocols import MIN_PEERS, Member, find_protocols
from dipy_sc.jobs._study.records import Record
from dipy_sc.report._study import Entry
from dipy_sc.table._bval_groups import same_bval
from dipy_sc.table._composition import common_texts

# The outlier thresholds are multiples of the median. Scans of one protocol differ by a few percent.
_SEPARATION_FACTOR, _NOISE_FACTOR = 0.9, 1.25
_ROBUST_SDS = 4  # an outlier must also be this many robust standard deviations away


def _outliers(values: Sequence[float | None], factor: float) -> tuple[list[bool], float]:
    """Return which values lie beyond `factor` times the median, and that median.

    On a log scale they must also be `_ROBUST_SDS` standard deviations away, as estimated from the
    median absolute deviation.
    """
    logs = np.log([max(value, 1e-9) if value is not None else np.nan for value in values])
    if np.isfinite(logs).sum() < MIN_PEERS:
        return [False] * len(values), 0.0
    deviations = (logs - np.nanmedian(logs)) * np.sign(np.log(factor))
    limit = max(abs(np.log(factor)), _ROBUST_SDS * 1.4826 * float(np.nanmedian(np.abs(deviations))))
    return (deviations > limit).tolist(), float(np.exp(np.nanmedian(logs)))


def _by_separation(peers: list[Entry]) -> list[str | None]:
    low, usual = _outliers([entry.objective for entry in peers], _SEPARATION_FACTOR)
    return [
        f"separation {entry.objective:.1f} degrees, not {usual:.1f}" if is_low else None
        for entry, is_low in zip(peers, low, strict=True)
    ]


def _by_noise(peers: list[Entry]) -> list[str | None]:
    high, usual = _outliers([entry.noise for entry in peers], _NOISE_FACTOR)
    return [
        f"noise amplification {entry.noise:.3g}, not {usual:.3g}" if is_high else None
        for entry, is_high in zip(peers, high, strict=True)
    ]


def _by_counts(peers: list[Entry]) -> list[str | None]:
    """Describe the scans that kept other counts than the most common ones of their protocol."""
    texts = common_texts([entry.kept for entry in peers])
    counts = Counter(filter(None, texts))
    usual = max(counts, key=counts.__getitem__, default="")
    rare = {text for text in counts if counts[text] < counts[usual]}
    others = f"{counts[usual]} of the {len(peers)} scans of its protocol"
    return [f"kept {text}, where {others} kept {usual}" if text in rare else None for text in texts]


def _other_bvals(entry: Entry, named: Sequence[float]) -> list[str]:
    """Describe the shells that were taken for b-values that the user named, but have others."""
    kept = np.array([bval for bval, _, _ in entry.kept.shells] if entry.kept else [])
    pairs = [(kept[np.abs(kept - bval).argmin()], bval) for bval in named if bval and len(kept)]
    return [f"kept b={own:.0f} in place of b={b:g}" for own, b in pairs if not same_bval(own, b)]


def _mark(peers: list[Entry], found: list[str | None], word: str) -> None:
    for entry, text in zip(peers, found, strict=True):
        if text and not any(each.startswith(word) for each in entry.differences):
            entry.differences.append(text)


def mark_outliers(
    scans: Sequence[BidsScan],
    records: Sequence[Record],
    entries: Sequence[Entry],
    options: dict[str, Any],
) -> None:
    """Set each entry's `protocol` and `differences`, and a `typical` scan to compare it with."""
    members = {
        Member(scan, entry.table, record.axes): entry
        for scan, record, entry in zip(scans, records, entries, strict=True)
        if entry.table is not None
    }
    protocols = []
    for number, protocol in enumerate(find_protocols(list(members)), 1):
        protocols.append(peers := [members[member] for member in protocol.members])
        for member, entry in zip(protocol.members, peers, strict=True):
            entry.protocol = number, str(protocol)
            entry.differences += filter(None, [member.deviation])
        usual = [entry for entry in peers if entry.ok and not entry.differences]
        _mark(usual, _by_counts(usual), "kept")
    # A record that was imported from a quality table has no gradient table.
    protocols.append([entry for entry in entries if entry.table is None])
    by_counts = defaultdict(list)
    for entry in (each for each in entries if each.ok):
        entry.differences += _other_bvals(entry, options.get("shells", ()))
        entry.differences += filter(None, [entry.row.get("check")])
        by_counts[entry.row.get("shell_counts")].append(entry)
    # Protocols differ in the separation that they allow, but should give equally precise fits.
    for peers in protocols:
        _mark(peers, _by_separation(peers), "separation")
    for peers in (*protocols, *by_counts.values()):
        _mark(peers, _by_noise(peers), "noise")
    for peers in protocols:
        typical = next((entry for entry in peers if entry.ok and not entry.differences), None)
        for entry in peers:
            entry.typical = typical
