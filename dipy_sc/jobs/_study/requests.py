"""What is asked of each scan: its own exclusions, and the counts that the whole study shares.

Both are stored in the derivative. The group level needs them, and a job that finds the counts of
the same scans and exclusions need not read every table again.
"""

import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.io._files.paths import unchanging_folders
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.jobs._study.common import Limit, Supply, common_limits, kept_limits, limit_lines
from dipy_sc.jobs._study.names import LOGS
from dipy_sc.jobs._study.options import Study, request_of
from dipy_sc.jobs._study.protocols import Member, find_protocols
from dipy_sc.jobs._study.records import input_fingerprints, read_json, write_if_changed
from dipy_sc.jobs._study.survey import protocol_lines, read_members, supplies_of
from dipy_sc.measure._quality import FORMAT_VERSION
from dipy_sc.schemes._subset_options import PoolOptions
from dipy_sc.table._protocols import group_by_protocol

_FILE = LOGS / "requests.json"
_MOST_LISTED = 10  # protocols, and shells


def _supplies(study: Study, members: Sequence[Member]) -> dict[str, Supply]:
    """Count what each scan can supply. Shared indices avoid the exclusions of a whole protocol."""
    supplies, failures = supplies_of(
        members, lambda each: study.excluding([each.scan], each.table), study.common_b0s
    )
    if study.same_indices and study.exclusions:
        usable = [each for each in members if each.scan.name in supplies]
        options: dict[Member, PoolOptions] = {}
        for numbers in group_by_protocol([each.table for each in usable]):
            alike = [usable[number] for number in numbers]
            shared = study.excluding([each.scan for each in alike], alike[0].table)
            options |= dict.fromkeys(alike, shared)
        supplies, together = supplies_of(usable, options.__getitem__, study.common_b0s)
        cause = f"{opt('same_indices', True)} avoids the exclusions of its whole protocol, so"
        failures |= {name: f"{cause} {error}" for name, error in together.items()}
    if failures and not supplies:
        name = min(failures)
        raise SchemeError(f"no scan can be subsampled; for {name}, {failures[name]}")
    return supplies


def _limits(study: Study, scans: Sequence[BidsScan]) -> list[Limit]:
    members = read_members(scans, study.read_options)[0]
    limits = common_limits(_supplies(study, members))
    if not kept_limits(limits):
        lines = protocol_lines(find_protocols(members))[:_MOST_LISTED]
        listed = " ".join(lines + [str(each) for each in limits if not each.count][:_MOST_LISTED])
        raise SchemeError(
            f"no shell is in every scan, with b within 10%, so {opt('n_dirs', 'common')} keeps "
            f"nothing; give counts instead, or a study without some of the protocols. {listed}"
        )
    return limits


@dataclass(frozen=True)
class Requests:
    """Each scan's exclusions, and any common `limits` with a checksum of their `basis`."""

    exclusions: dict[str, list[Any]] = field(default_factory=dict)
    limits: list[Limit] = field(default_factory=list)
    basis: int | None = None

    @classmethod
    def read(cls, out: Path) -> Self:
        """Read the stored requests, which are empty if there are none."""
        stored = read_json(out / _FILE)
        limits = [Limit(**each) for each in stored.get("limits", ())]
        return cls(stored.get("exclusions", {}), limits, stored.get("basis"))

    @classmethod
    def of(cls, study: Study, scans: Sequence[BidsScan]) -> Self:
        """Find the common counts of all scans, unless they are stored. Nothing is written."""
        requests = cls({name: list(own) for name, own in (study.exclusions or {}).items()})
        if study.counts is None:
            return requests
        with unchanging_folders():
            inputs = [each for scan in scans for each in input_fingerprints(scan).items()]
        basis = zlib.crc32(json.dumps([inputs, requests.exclusions, study.result_options]).encode())
        stored = cls.read(study.out)
        limits = stored.limits if stored.basis == basis else _limits(study, scans)
        return replace(requests, limits=limits, basis=basis)

    def write(self, out: Path) -> None:
        """Store the requests, unless there are and were none."""
        if self != Requests() or (out / _FILE).exists():
            text = json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})
            write_if_changed(out / _FILE, text + "\n")

    @property
    def counts(self) -> list[list[Any]] | None:
        """The common counts, as pairs of b and count."""
        return [[limit.bval, limit.count] for limit in kept_limits(self.limits)] or None

    def of_scan(self, scan: BidsScan) -> dict[str, Any]:
        """Return a scan's request, as `Study.request` does."""
        return request_of(self.exclusions, self.counts, scan)

    def lines(self) -> list[str]:
        """Say which counts were chosen, if any were."""
        return limit_lines(self.limits) if self.limits else []
