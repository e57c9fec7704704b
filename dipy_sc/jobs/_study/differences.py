"""Which scans of a study differ from the rest, and how."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.report._study import Entry
from dipy_sc.table import _protocols
from dipy_sc.table._table import Table

_PEERS = 3  # the fewest scans among which one can stand out
# Each scan is compared with those whose names differ only in these, by the first set that gives
# enough of them. Failing that, it is compared with all.
_IGNORED = (("sub", "ses"), ("sub", "ses", "run"))
_NARROWER, _NOISIER = 0.9, 1.25  # times the median; scans of one protocol differ by a few percent
_SPREADS = 4  # and as many robust standard deviations, for studies whose tables all differ
_TURN = 45  # degrees; more than a slab is ever tilted


def _stands_out(values: Sequence[float | None], factor: float) -> tuple[list[bool], float]:
    """Which values lie beyond `factor` times their median, and that median."""
    logs = np.log([max(value, 1e-9) if value is not None else np.nan for value in values])
    if np.isfinite(logs).sum() < _PEERS:
        return [False] * len(values), 0.0
    away = (logs - np.nanmedian(logs)) * np.sign(np.log(factor))
    limit = max(abs(np.log(factor)), _SPREADS * 1.4826 * float(np.nanmedian(np.abs(away))))
    return (away > limit).tolist(), float(np.exp(np.nanmedian(logs)))


def _by_figures(peers: list[Entry]) -> list[str | None]:
    low, objective = _stands_out([entry.objective for entry in peers], _NARROWER)
    high, noise = _stands_out([entry.noise for entry in peers], _NOISIER)
    found = []
    for entry, is_low, is_high in zip(peers, low, high, strict=True):
        texts = [f"separation {entry.objective:.1f} degrees, not {objective:.1f}"] if is_low else []
        texts += [f"noise {entry.noise:.3g}, not {noise:.3g}"] if is_high else []
        found.append("; ".join(texts) or None)
    return found


def _by_text(peers: list[Entry], what: str, text_of: Callable[[Entry], str]) -> list[str | None]:
    """For those whose text is rarer than the commonest; an empty text is unknown."""
    texts = list(map(text_of, peers))
    counts = Counter(filter(None, texts))
    usual = max(counts, key=counts.__getitem__, default="")
    rare = {text for text in counts if counts[text] < counts[usual]}
    return [f"{what} {text}, where most have {usual}" if text in rare else None for text in texts]


def _by_directions(peers: list[Entry]) -> list[str | None]:
    """Against the commonest protocol, if most scans have it, or no other comes near."""
    known = [(k, entry.table) for k, entry in enumerate(peers) if entry.table is not None]
    found: list[str | None] = [None] * len(peers)
    if len(known) < _PEERS:
        return found
    groups = _protocols.grouped([table for _, table in known])
    most, second = len(groups[0]), max(map(len, groups[1:]), default=0)
    if 2 * most <= len(known) and most < max(_PEERS, 2 * second):
        return found
    members = [known[number][1] for number in groups[0]]
    # The first may itself be the one that is turned, so a few stand for election.
    votes = [sum(_turn(other, table) is None for other in members[:25]) for table in members[:5]]
    usual = members[int(np.argmax(votes))]
    for k, table in known:
        difference = _protocols.difference(table, usual)
        found[k] = f"not the usual table: {difference}" if difference else _turn(table, usual)
    return found


def _turn(table: Table, usual: Table) -> str | None:
    angle = _protocols.turn_from(table, usual)
    if angle <= _TURN:
        return None
    return f"its vectors are mirrored, or turned by {angle:.0f} degrees; check its axes"


def _compare(peers: list[Entry]) -> list[list[str]]:
    acquired = _by_text(peers, "acquired", lambda entry: entry.acquired)
    kept = _by_text(peers, "kept", lambda entry: entry.kept)
    rows = zip(acquired, _by_directions(peers), kept, _by_figures(peers), strict=True)
    # Other counts explain another table, and often what was kept.
    return [
        list(filter(None, [counts or table or kept, figures]))
        for counts, table, kept, figures in rows
    ]


def mark_differences(scans: Sequence[BidsScan], entries: Sequence[Entry]) -> None:
    """Fill in each entry's `differences`, and a `typical` scan to hold it against."""
    done = [(scan, entry) for scan, entry in zip(scans, entries, strict=True) if entry.ok]
    waiting = {entry for _, entry in done}
    for ignored in (*_IGNORED, None):
        groups: dict[tuple[str, ...], list[Entry]] = defaultdict(list)
        for scan, entry in done:
            groups[(str(entry.copied),) if ignored is None else (*scan.entities(*ignored),)].append(
                entry
            )
        for peers in groups.values():
            if (len(peers) < _PEERS and ignored is not None) or waiting.isdisjoint(peers):
                continue
            found = list(zip(peers, _compare(peers), strict=True))
            typical = next((entry for entry, differences in found if not differences), None)
            for entry, differences in found:
                if entry in waiting:
                    entry.differences, entry.typical = differences, typical
                    waiting.remove(entry)
