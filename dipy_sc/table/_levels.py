"""Which b-values are the same but for jitter."""

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.table._table import Table

# Scanners report b within a few percent of the nominal value, and at low b round it to 5 or 10.
_JITTER = 0.05
_LOW_B_JITTER, _LOW_B_MOST = 0.1, 15
# Where b is the effective value, as Bruker's is, a shell is wider. The first two are shares of b.
_WIDEST, _CLEARANCE, _SCATTERS_APART = 0.3, 0.15, 1.5


def _jitter(bvals: Floats | float) -> Floats:
    return np.maximum(_JITTER * bvals, np.minimum(_LOW_B_JITTER * bvals, _LOW_B_MOST))


def same_shell(a: float, b: float) -> bool:
    """Whether two b-values could be one shell's."""
    return bool(abs(a - b) <= _jitter(max(a, b)))


def _with_wide_shells(groups: list[Ints], bvals: Floats) -> list[Ints]:
    """Join neighbours whose own b-values scatter as far as they lie apart."""
    groups, k = list(groups), 1
    while k < len(groups):
        below, above = bvals[groups[k - 1]], bvals[groups[k]]
        scatter = max(np.ptp(below), np.ptp(above))
        close = above[0] - below[-1] <= min(_SCATTERS_APART * scatter, 2 * _jitter(above[0]))
        if close and above[-1] - below[0] <= _WIDEST * above[-1]:
            groups[k - 1 : k + 1] = [np.concatenate(groups[k - 1 : k + 1])]
            k = max(k - 1, 1)
        else:
            k += 1
    return groups


def _refuse_grid(groups: list[Ints], bvals: Floats) -> None:
    """A shell may be wide only if it stands well clear of the others."""
    lows, highs = (bvals[[group[end] for group in groups]] for end in (0, -1))
    gaps = np.concatenate([[np.inf], lows[1:] - highs[:-1], [np.inf]])
    for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
        wide_and_clear = high - low <= _WIDEST * high and gaps[k : k + 2].min() > _CLEARANCE * low
        if high - low > 2 * _jitter(high) and not wide_and_clear:
            raise SchemeError(
                f"the table is not shelled: its b-values run from {low:g} to {high:g} without a "
                f"clear gap, as on a Cartesian grid; {opt('tolerance', '50')} treats close "
                "b-values as shells all the same"
            )


def by_level(table: Table, tolerance: float | None) -> list[Ints]:
    """The weighted volumes at each b, ascending. Without a tolerance, a grid is refused."""
    volumes = np.flatnonzero(~table.b0s & ~table.traces)
    volumes = volumes[np.argsort(table.bvals[volumes], kind="stable")]
    bvals = table.bvals[volumes]
    allowed = _jitter(bvals[1:]) if tolerance is None else tolerance
    cuts = 1 + np.flatnonzero(np.diff(bvals) > allowed + 1e-9 * bvals[1:])
    groups = np.split(volumes, cuts) if len(volumes) else []
    if tolerance is None:
        groups = _with_wide_shells(groups, table.bvals)
        _refuse_grid(groups, table.bvals)
    return groups
