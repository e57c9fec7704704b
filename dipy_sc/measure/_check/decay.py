"""Whether the signal falls with b as the table says, within each encoding."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import listed_volumes
from dipy_sc.measure._check.signals import LEAST_B, Finding, Signals, harmonics
from dipy_sc.table._bval_groups import split_at_gaps
from dipy_sc.table._kinds import group_by_kind
from dipy_sc.table._shell_labels import has_shells
from dipy_sc.table._table import Table

# Differences of log signal. A smaller one may come from drift, motion or the first volume's T1.
_CLEAR, _LEAST = np.log(1.35), np.log(1.1)
_SPREADS = 6  # a gap between shells is clear if it is this many times the scatter within them
_NEAR = 0.3  # the fraction of a clear gap within which a volume belongs to the other side
_OTHER_B = 1.4  # the factor on b from which the signal must be lower
_ONE_SIDED = 0.3  # the norm of the mean harmonics; 0 over a sphere, and 0.41 in a plane
# Diffusivities in mm2/s. Free water has 3e-3, and fixed tissue about 0.2e-3.
_IMPOSSIBLE, _FASTEST, _SLOWEST, _NO_DECAY = 6e-3, 4e-3, 0.08e-3, 0.02e-3
_ABOVE_FLOOR, _BRIGHT = 2.5, 0.15  # times the background, and times the b0s
_LEAST_CONTRAST = 2  # of tissue with the background, in an image of something


@dataclass(frozen=True)
class Decay(Finding):
    """A finding with the volumes whose signal is that of another b-value, or is too low."""

    misplaced: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    dark: Ints = field(default_factory=lambda: np.zeros(0, np.int64))


@dataclass(frozen=True)
class _Level:
    """The volumes of one b-value, with the median and the scatter of their log signals."""

    volumes: Ints
    bval: float
    signal: float
    scatter: float

    @classmethod
    def of(cls, volumes: Ints, table: Table, logs: Floats) -> "_Level":
        own, is_b0 = logs[volumes], table.b0s[volumes].all()
        # Of two b0s that disagree, the brighter is the real one.
        signal = own.max() if is_b0 and len(own) < 3 else np.median(own)
        scatter = 1.5 * np.median(np.abs(own - np.median(own))) if len(own) > 2 else 0
        return cls(volumes, 0 if is_b0 else float(np.median(table.bvals[volumes])), signal, scatter)


def _series(table: Table, logs: Floats) -> Iterator[list[_Level]]:
    """Yield the levels of each encoding by ascending b. Every b-tensor shape shares the b0s."""
    known, shapes = dict(table.encodings), {}
    if "shape" in known:
        shapes["shape"] = known.pop("shape")
    phases = np.zeros((len(table), 1)) if table.phase_encoding is None else table.phase_encoding
    for phase in np.unique(phases, axis=0):  # runs may differ in receiver gain
        volumes = np.flatnonzero((phases == phase).all(axis=1) & ~table.omitted)
        for timed in group_by_kind(volumes, known) if len(volumes) else ():
            b0s, weighted = timed[table.b0s[timed]], timed[~table.b0s[timed]]
            for kind in group_by_kind(weighted, shapes) if len(weighted) else ():
                if has_shells(table.labels):
                    levels = table.labels[kind, 0]
                    shells = [kind[levels == level] for level in np.unique(levels)]
                else:
                    shells = split_at_gaps(kind, table.bvals, None)
                series = [_Level.of(each, table, logs) for each in (b0s, *shells) if len(each)]
                brightest = logs[kind].max()
                if len(b0s) and brightest > series[0].signal + _CLEAR:  # the real b0 is elsewhere
                    series[0] = replace(series[0], signal=brightest, scatter=0)
                yield series


def _pairs(series: list[_Level]) -> Iterator[tuple[_Level, _Level]]:
    """Yield each level with the next one whose b is clearly higher."""
    for number, low in enumerate(series):
        least = max(_OTHER_B * low.bval, low.bval + LEAST_B)
        if high := next((each for each in series[number:] if each.bval >= least), None):
            yield low, high


def _misplaced(low: _Level, high: _Level, logs: Floats) -> Ints:
    """Return the volumes of two levels that have the other's signal."""
    gap, scatter = low.signal - high.signal, max(low.scatter, high.scatter)
    # In a single straight bundle, the directions across it are nearly as bright as a b0.
    if gap < max(_LEAST if low.bval else _CLEAR, _SPREADS * scatter) or (low.bval and not scatter):
        return low.volumes[:0]
    darker = low.volumes[logs[low.volumes] < high.signal + _NEAR * gap]
    return np.append(darker, high.volumes[logs[high.volumes] > low.signal - _NEAR * gap])


def _hidden_gap(level: _Level, table: Table, logs: Floats) -> float:
    """Return the gap in log signal between parts of a shell that could each be a shell, or 0."""
    if not level.bval or table.bvals[level.volumes].max() > 1.1 * level.bval:
        return 0
    order = level.volumes[np.argsort(logs[level.volumes])]
    parts = np.split(order, np.flatnonzero(np.diff(logs[order]) > _CLEAR) + 1)
    # A straight bundle also divides the volumes, but into those along it and those across it.
    signals = [
        np.median(logs[part])
        for part in parts
        if len(part) > 5 and np.linalg.norm(harmonics(table.unit[part]).mean(axis=0)) < _ONE_SIDED
    ]
    return float(np.ptp(signals)) if signals else 0


def _name(level: _Level) -> str:
    return f"at b={level.bval:.0f}" if level.bval else "of the b0s"


def _contradiction(low: _Level, high: _Level, top: float, signals: Signals) -> str | None:
    """Describe how the signals of two levels contradict their b-values, if they do."""
    drop, step = low.signal - high.signal, high.bval - low.bval
    error = np.hypot(*(each.scatter / np.sqrt(len(each.volumes)) for each in (low, high)))
    comparison = f"The signal {_name(high)} is {np.exp(-drop):.2f} times that {_name(low)}"
    is_bright = np.exp(high.signal) > max(_ABOVE_FLOOR * signals.background, _BRIGHT * np.exp(top))
    is_shell = min(len(low.volumes), len(high.volumes)) > 2 or not low.bval
    if drop < -(_LEAST if is_shell else _CLEAR) - 3 * error:
        return f"{comparison}, but a higher b cannot give more signal."
    if is_bright and is_shell and drop + 2 * error < _NO_DECAY * step:
        return f"{comparison}, but it must be clearly lower in tissue or fluid."
    if drop > _IMPOSSIBLE * step:
        return f"{comparison}, which is a faster decay than that of free water."
    return None


def check_decay(signals: Signals, table: Table) -> Decay:
    """Compare each volume's mean signal in the tissue with its b-value."""
    means = signals.sample.mean(axis=1, dtype=float)
    logs = np.log(np.maximum(means, 1e-6 * means.max()))
    tissue = np.median(signals.mean[signals.mask])
    if np.ptp(logs) < _LEAST and (
        signals.mask.all()
        or tissue < _LEAST_CONTRAST * signals.background
        or not signals.background
    ):
        return Decay("unknown", "All volumes have about the same signal, as noise would.")
    misplaced, dark, reasons, rates = list[int](), list[int](), list[str](), list[float]()
    doubt = None
    for series in _series(table, logs):
        top = max(level.signal for level in series)
        for low, high in (pairs := list(_pairs(series))):
            misplaced += _misplaced(low, high, logs).tolist()
            reasons += filter(None, [_contradiction(low, high, top, signals)])
        rates += [(low.signal - high.signal) / (high.bval - low.bval) for low, high in pairs[:1]]
        for level in series:
            if gap := _hidden_gap(level, table, logs):
                split = (
                    f"Some volumes {_name(level)} have {np.exp(gap):.1f} times the others' signal"
                )
                if series[0].bval or np.ptp(logs[series[0].volumes]) > _LEAST:
                    doubt = f"{split}, from another b-value, echo time or receiver gain."
                else:
                    reasons.append(f"{split}, so they cannot be one shell.")
                continue
            least = level.signal - max(_CLEAR, _SPREADS * level.scatter)
            dark += level.volumes[logs[level.volumes] < least].tolist() if level.scatter else []
    found = np.unique(np.array(misplaced, np.int64)), np.unique(np.array(dark, np.int64))
    if misplaced:
        return Decay(
            "wrong", f"The signal is that of another b-value in {listed_volumes(found[0])}.", *found
        )
    if reasons:
        return Decay("wrong", reasons[0], *found)
    if doubt:
        return Decay("unknown", doubt, *found)
    if not rates:
        return Decay("unknown", "No encoding has two b-values far enough apart to compare.", *found)
    diffusivity = f"an apparent diffusivity of {1000 * np.median(rates):.2f} um2/ms"
    if not _SLOWEST <= np.median(rates) <= _FASTEST:
        return Decay("unknown", f"The signal gives {diffusivity}, which is unusual.", *found)
    return Decay("ok", f"The signal falls with b, and gives {diffusivity}.", *found)
