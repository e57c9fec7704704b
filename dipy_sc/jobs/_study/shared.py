"""The one choice for all scans. It is kept in the derivative, so that every job uses the same.

Where participants have several acquisitions, as with `acq-dir98` and `acq-dir99`, each gets one.
"""

import json
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from dipy_sc.base._messages import SchemeError, opt, recorded_warnings, template_of
from dipy_sc.io._files.paths import plus
from dipy_sc.io._files.processes import turn_in
from dipy_sc.io._scans.bids import BidsScan, runs_of
from dipy_sc.io._scans.indices import read_indices
from dipy_sc.io._scans.source import found_beside
from dipy_sc.jobs._select import subsample
from dipy_sc.jobs._study.names import LOGS, Names
from dipy_sc.jobs._study.options import Study
from dipy_sc.jobs._study.records import (
    Record,
    mark_of,
    read_json,
    restored_table,
    stored_table,
    write_if_changed,
)
from dipy_sc.jobs._target import Target
from dipy_sc.measure._precision import Modelling
from dipy_sc.measure._quality import FORMAT_VERSION
from dipy_sc.table import _protocols
from dipy_sc.table._table import Table

FEW = 6  # directions, the least that many consoles offer; such a run may be for the distortion
_Members = list[tuple[BidsScan, Table]]  # the scans of one protocol
_FILE = LOGS / "same_indices.json"


def n_directions(table: Table) -> int:
    """The volumes among which there is a choice."""
    return int((~table.b0s & ~table.undirected).sum())


@dataclass(frozen=True)
class Agreed:
    """Indices, with the scan and the table on which they were chosen."""

    reference: str
    table: dict[str, Any]
    indices: list[int]

    def difference(self, table: Table) -> str | None:
        """Why they do not serve a table, if they do not."""
        return _protocols.difference(table, restored_table(self.table))


def _serving(choices: Sequence[Agreed], table: Table) -> Agreed | None:
    return next((choice for choice in choices if not choice.difference(table)), None)


@dataclass(frozen=True)
class Shared:
    """The choices, of which the first is for the commonest protocol; or why there are none."""

    options: dict[str, Any]
    like: int | None = None  # the mark of the protocol that they are to be like
    choices: Sequence[Agreed] = ()
    acquisitions: Sequence[str] = ()  # those that were looked at
    error: str = ""

    @classmethod
    def read(cls, out: Path, options: dict[str, Any]) -> Self | None:
        """The one that was made with these options, if any."""
        stored = read_json(out / _FILE)
        if stored.get("options") != options:
            return None
        stored.pop("format_version", None)
        stored["choices"] = [Agreed(**each) for each in stored.get("choices", ())]
        return cls(**stored)

    def indices_for(self, table: Table) -> list[int]:
        """Refuses a table of another protocol."""
        if not self.choices:
            raise SchemeError(self.error)
        if choice := _serving(self.choices, table):
            return choice.indices
        first = self.choices[0]
        raise SchemeError(
            f"its protocol does not match that of {first.reference}: {first.difference(table)}; "
            f"without {opt('same_indices', True)} each scan gets a choice of its own"
        )


def _like(options: dict[str, Any]) -> int | None:
    """Of the other protocol's vectors and, in FSL's format, its b-values."""
    if "like" not in options:
        return None
    path = Path(options["like"])
    return zlib.crc32(repr(list(map(mark_of, [path, *found_beside(path)]))).encode())


def shared_mark(out: Path, options: dict[str, Any]) -> int | None:
    """Changes with whatever shapes all results and is no option. Later choices are only added."""
    shared = Shared.read(out, options) if options["same_indices"] else None
    if shared is None or not shared.choices:
        return _like(options)
    return zlib.crc32(repr(shared.choices[0].indices).encode())


def _acquisition(scan: BidsScan) -> str:
    return "_".join(scan.entities("sub", "ses", "part", "echo"))


def _readable(study: Study, scans: Sequence[BidsScan]) -> _Members:
    """Without the runs for the distortion, if there are others."""
    readable, failure = [], None
    for scan in scans:
        try:
            table = study.source(scan).load(exclude=study.options.exclude).gradients
            readable.append((scan, table))
        except SchemeError as error:
            failure = failure or error
    if not readable:
        raise SchemeError(f"no scan is readable: {template_of(failure)}")
    least = min(FEW + 1, max(n_directions(table) for _, table in readable))
    return [(scan, table) for scan, table in readable if n_directions(table) >= least]


def _by_protocol(scans: _Members) -> list[_Members]:
    groups = _protocols.grouped([table for _, table in scans])
    return [[scans[number] for number in group] for group in groups]


def _already_used(study: Study, scan: BidsScan, names: Names, table: Table) -> list[int] | None:
    """The indices of a result that is older than the stored choice, as from version 0.1."""
    record, path = Record.read(study.out, scan.name), plus(study.out / names.stem, "_indices.txt")
    if record is None or record.inputs is not None or record.options != study.shaping:
        return None
    return read_indices(path, len(table)).tolist() if path.is_file() else None


def _new_choice(study: Study, members: _Members, names: dict[str, Names]) -> Agreed:
    scan, table = members[0]
    used = (_already_used(study, each, names[each.name], table) for each, _ in members)
    indices = next(filter(None, used), None)
    if indices is None:
        try:
            indices = subsample(study.source(scan), study.options, Target(), Modelling())[0].indices
        except SchemeError as error:
            raise SchemeError(f"no choice could be made on {scan.name}: {error.template}") from None
    return Agreed(scan.name, stored_table(table), indices or [])


def _first_choices(
    study: Study, scans: _Members, names: dict[str, Names], held: Sequence[Agreed]
) -> list[Agreed]:
    """Those `held`, if they serve the commonest protocol that allows a choice; else a new one."""
    failures = []
    for members in _by_protocol(scans):
        if _serving(held, members[0][1]):
            return list(held)
        try:
            return [_new_choice(study, members, names)]
        except SchemeError as error:
            failures.append(error)
    raise failures[0]


def _choices(
    study: Study,
    leaders: Sequence[BidsScan],
    names: dict[str, Names],
    held: Sequence[Agreed],
    overwrite: bool,
) -> list[Agreed]:
    """The first, and then one for each acquisition that has another protocol in several scans."""
    scans = _readable(study, leaders)
    choices = list(held) if held and not overwrite else _first_choices(study, scans, names, held)
    acquisitions: dict[str, _Members] = defaultdict(list)
    for scan, table in scans:
        acquisitions[_acquisition(scan)].append((scan, table))
    for own in acquisitions.values() if len(acquisitions) > 1 else ():
        members = _by_protocol(own)[0]
        if len(members) > 1 and not _serving(choices, members[0][1]):
            with suppress(SchemeError):  # each of its scans will tell
                choices.append(_new_choice(study, members, names))
    return choices


def choose_once(
    study: Study, scans: Sequence[BidsScan], names: dict[str, Names], overwrite: bool
) -> None:
    """The first job to come chooses, among all scans of the study, while the others wait.

    The choices stay when scans are added. Only `overwrite` replaces them, and only if another
    protocol has become the commonest.
    """
    leaders, like = [run[0] for run in runs_of(scans)], _like(study.shaping)
    repeated = [name for name, count in Counter(map(_acquisition, leaders)).items() if count > 1]
    with turn_in(study.out, "-choice"):
        held = Shared.read(study.out, study.shaping)
        if held is None or held.like != like:
            held = Shared(study.shaping, like)
        if held.choices and not overwrite and set(repeated) <= set(held.acquisitions):
            return
        try:
            with recorded_warnings():  # each scan gets its own
                choices = _choices(study, leaders, names, held.choices, overwrite)
            shared = Shared(study.shaping, like, choices, repeated)
        except SchemeError as error:
            shared = replace(held, error=error.template)
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(shared)})
        write_if_changed(study.out / _FILE, text + "\n")
