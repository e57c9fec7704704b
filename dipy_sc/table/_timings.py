"""The timings of a pair of gradient pulses, and the gradient strength that follows from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.base._options import Options, option
from dipy_sc.table._encodings import is_linear
from dipy_sc.table._kinds import differ
from dipy_sc.table._table import TIMINGS, Table

PULSE_TIMINGS = frozenset(("big_delta", "small_delta"))  # those that dipy takes, in seconds
STEJSKAL_TANNER = ("big_delta", "small_delta", "echo_time")
_GAMMA = 2.6751525e8  # the gyromagnetic ratio in rad/s/T, with Camino's value
SI = 1e6  # s/m2 in one s/mm2


def pulse_bvals(strength: Floats | float, big_delta: Floats, small_delta: Floats) -> Floats:
    """Return b = (gamma delta G)^2 (Delta - delta / 3) in s/mm2, from values in SI units."""
    return (_GAMMA * small_delta * strength) ** 2 * (big_delta - small_delta / 3) / SI


def pulse_times(name: str, times: Floats, where: str) -> Floats:
    """Return a file's pulse timings in seconds, and warn if they were in milliseconds."""
    if (seconds := TIMINGS[name].in_seconds(times)) is not times:
        warn(f"{where} goes up to {times.max():g}, which is in ms; it was converted to seconds")
    return seconds


def with_strength(table: Table) -> Table:
    """Add the gradient strength, if the table has pulse timings and states its echo times."""
    stated = {n: times for n in STEJSKAL_TANNER if (times := table.stated(n)) is not None}
    is_pgse = is_linear(table.encodings.get("shape", np.ones(len(table)))[table.weighted])
    known = len(stated) == len(STEJSKAL_TANNER) and PULSE_TIMINGS & table.encodings.keys()
    if table.strength is not None or not known or not is_pgse:
        return table
    columns: dict[str, Any] = {name: TIMINGS[name].in_seconds(stated[name]) for name in stated}
    big, small, pulsed = columns["big_delta"], columns["small_delta"], table.bvals > 0
    if not ((small > 0) & (small <= big))[pulsed].all():
        raise SchemeError(
            f"each pulse duration ({opt('small_delta')}) must be above 0, and no longer than the "
            f"diffusion time ({opt('big_delta')})"
        )
    strength = np.sqrt(table.bvals / np.where(pulsed, pulse_bvals(1.0, big, small), 1))
    return replace(table, strength=strength, **columns)


def _seconds(timing: str, value: Any, name: str) -> list[float]:
    return [_checks.seconds(each, name, TIMINGS[timing].longest) for each in _checks.listed(value)]


def _timing_option(name: str) -> Any:
    text = f"the {TIMINGS[name].words} in seconds, for all volumes or for each, to add to the table"
    return option(None, "floats", text, partial(_seconds, name))


@dataclass(frozen=True, kw_only=True)
class TimingOptions(Options):
    """Timings to add to a table. With all three, Camino's format is a Stejskal-Tanner scheme."""

    big_delta: float | Sequence[float] | None = _timing_option("big_delta")
    small_delta: float | Sequence[float] | None = _timing_option("small_delta")
    echo_time: float | Sequence[float] | None = _timing_option("echo_time")

    def added_to(self, table: Table) -> Table:
        """Return the table with these timings. Raise if it states other ones."""
        values: Mapping[str, Any] = vars(self)
        given = {name: values[name] for name in STEJSKAL_TANNER if values[name] is not None}
        for name, times in given.items():
            if len(times) not in (1, len(table)):
                raise SchemeError(
                    f"{opt(name)} must be one value or {len(table)}, not {len(times)}"
                )
            given[name], own = np.resize(times, len(table)), table.stated(name)
            if own is not None and differ(name, given[name], TIMINGS[name].in_seconds(own)).any():
                raise SchemeError(
                    f"the input states another {TIMINGS[name].words}; leave out {opt(name)}, or "
                    "correct the input"
                )
        if not given:
            return table
        table = replace(table, **given, shells=None)
        if PULSE_TIMINGS.isdisjoint(table.encodings):  # the sidecar may state both
            common: dict[str, Any] = dict(table.common_timings)
            table = replace(table, **{name: common[name] for name in PULSE_TIMINGS & common.keys()})
        missing = [opt(name) for name in STEJSKAL_TANNER if table.stated(name) is None]
        if missing and PULSE_TIMINGS & given.keys():
            raise SchemeError(f"a Stejskal-Tanner scheme also needs {' and '.join(missing)}")
        return with_strength(table)
