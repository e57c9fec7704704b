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
from dipy_sc.jobs._study.common import Limit, common_limits, limit_lines
from dipy_sc.jobs._study.names import LOGS
from dipy_sc.jobs._study.options import Study, request_of
from dipy_sc.jobs._study.protocols import find_protocols
from dipy_sc.jobs._study.records import input_fingerprints, read_json, write_if_changed
from dipy_sc.jobs._study.survey import protocol_lines, read_members, supplies_of
from dipy_sc.measure._quality import FORMAT_VERSION

_FILE = LOGS / "requests.json"
_MOST_LISTED = 10  # protocols


def _limits(study: Study, scans: Sequence[BidsScan]) -> list[Limit]:
    members = read_members(scans, study.read_options)[0]
    tables = {member.scan.name: member.table for member in members}
    limits = common_limits(
        supplies_of(members, lambda scan: study.excluding([scan], tables[scan.name]))
    )
    if not limits:
        listed = " ".join(protocol_lines(find_protocols(members))[:_MOST_LISTED])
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
        return [[limit.bval, limit.count] for limit in self.limits] or None

    def of_scan(self, scan: BidsScan) -> dict[str, Any]:
        """Return a scan's request, as `Study.request` does."""
        return request_of(self.exclusions, self.counts, scan)

    def lines(self) -> list[str]:
        """Say which counts were chosen, if any were."""
        return limit_lines(self.limits) if self.limits else []
