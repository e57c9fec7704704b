"""The one choice for all scans. It is kept in the derivative, so that every job uses the same."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dipy_sc.base._messages import SchemeError, opt, recorded_warnings, template_of
from dipy_sc.io._bids import BidsScan
from dipy_sc.io._indices import read_indices
from dipy_sc.io._paths import plus
from dipy_sc.io._processes import turn_in
from dipy_sc.io._source import found_beside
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

FEW = 6  # a run with fewer directions gives no tensor: it is there for the distortion
_FILE = LOGS / "same_indices.json"


def n_directions(table: Table) -> int:
    """The volumes among which there is a choice."""
    return int((~table.b0s & ~table.undirected).sum())


@dataclass(frozen=True)
class Shared:
    """Indices, with the scan and the table on which they were chosen; or why there are none."""

    options: dict[str, Any]
    like: int | None = None  # the mark of the protocol that they are to be like
    reference: str = ""
    table: dict[str, Any] | None = None
    indices: list[int] | None = None
    error: str = ""

    @classmethod
    def read(cls, out: Path, options: dict[str, Any]) -> Self | None:
        """The one that was made with these options, if any."""
        stored = read_json(out / _FILE)
        stored.pop("format_version", None)
        return cls(**stored) if stored.get("options") == options else None

    def indices_for(self, table: Table) -> list[int]:
        """Refuses a table of another protocol."""
        if self.table is None or self.indices is None:
            raise SchemeError(self.error)
        if difference := _protocols.difference(table, restored_table(self.table)):
            raise SchemeError(
                f"its protocol does not match that of {self.reference}: {difference}; without "
                f"{opt('same_indices', True)} each scan gets a choice of its own"
            )
        return self.indices


def _like(options: dict[str, Any]) -> int | None:
    """Of the other protocol's vectors and, in FSL's format, its b-values."""
    if "like" not in options:
        return None
    path = Path(options["like"])
    return zlib.crc32(repr(list(map(mark_of, [path, *found_beside(path)]))).encode())


def shared_mark(out: Path, options: dict[str, Any]) -> int | None:
    """Changes with whatever shapes all results and is no option."""
    shared = Shared.read(out, options) if options["same_indices"] else None
    return _like(options) if shared is None else zlib.crc32(repr(shared.indices).encode())


def _commonest(study: Study, scans: Sequence[BidsScan]) -> list[tuple[BidsScan, Table]]:
    """The scans of the protocol that most have, not counting those for the distortion."""
    readable, failure = [], None
    for scan in scans:
        try:
            table = study.source(scan).load(exclude=study.options.exclude).gradients
            readable.append((scan, table))
        except SchemeError as error:
            failure = failure or error
    if not readable:
        raise SchemeError(f"no scan is readable: {template_of(failure)}")
    least = min(FEW, max(n_directions(table) for _, table in readable))
    readable = [(scan, table) for scan, table in readable if n_directions(table) >= least]
    return [readable[k] for k in _protocols.grouped([table for _, table in readable])[0]]


def _already_used(study: Study, scan: BidsScan, names: Names, table: Table) -> list[int] | None:
    """The indices of a result that is older than the stored choice, as from version 0.1."""
    record, path = Record.read(study.out, scan.name), plus(study.out / names.stem, "_indices.txt")
    if record is None or record.inputs is not None or record.options != study.shaping:
        return None
    return read_indices(path, len(table)).tolist() if path.is_file() else None


def _chosen(
    study: Study, scans: Sequence[BidsScan], names: dict[str, Names], held: Shared | None
) -> Shared:
    members = _commonest(study, scans)
    scan, table = members[0]
    if held and held.table and not _protocols.difference(table, restored_table(held.table)):
        return held
    used = (_already_used(study, each, names[each.name], table) for each, _ in members)
    indices = next(filter(None, used), None)
    if indices is None:
        try:
            indices = subsample(study.source(scan), study.options, Target(), Modelling())[0].indices
        except SchemeError as error:
            raise SchemeError(f"no choice could be made on {scan.name}: {error.template}") from None
    return Shared(study.shaping, _like(study.shaping), scan.name, stored_table(table), indices)


def choose_once(
    study: Study, scans: Sequence[BidsScan], names: dict[str, Names], overwrite: bool
) -> None:
    """The first job to come chooses, among all scans of the study, while the others wait.

    The choice stays when scans are added. Only `overwrite` replaces it, and only if another
    protocol has become the commonest.
    """
    with turn_in(study.out, "-choice"):
        held = Shared.read(study.out, study.shaping)
        if held and (held.error or held.like != _like(study.shaping)):
            held = None
        if held and not overwrite:
            return
        try:
            with recorded_warnings():  # each scan gets its own
                shared = _chosen(study, scans, names, held)
        except SchemeError as error:
            shared = held or Shared(study.shaping, error=error.template)
        text = json.dumps({"format_version": FORMAT_VERSION, **vars(shared)})
        write_if_changed(study.out / _FILE, text + "\n")
