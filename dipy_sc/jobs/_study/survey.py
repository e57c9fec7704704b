"""A survey of a study's protocols, which reads no voxels and writes nothing."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from dipy_sc.base._messages import SchemeError, counted, recorded_warnings
from dipy_sc.io._files.copies import is_unfetched
from dipy_sc.io._files.paths import unchanging_folders
from dipy_sc.io._gradients.read_options import ReadOptions
from dipy_sc.io._scans.bids import BidsScan, find_scans
from dipy_sc.io._scans.source import Source, empty_scan
from dipy_sc.jobs._result import Result
from dipy_sc.jobs._study.common import Supply, common_limits, kept_limits, limit_lines, supply_of
from dipy_sc.jobs._study.protocols import Member, Protocol, axes_of, find_protocols
from dipy_sc.schemes._subset_options import PoolOptions

_MOST_NAMED, _MOST_LINES = 3, 10  # scans of a protocol, and lines of a list, without --verbose


def source_of(scan: BidsScan, read_options: ReadOptions) -> Source:
    """Return the source for a scan's image and the gradient table that it inherits."""
    files = {"path": scan.image, "bvec": scan.nearest(".bvec"), "bval": scan.nearest(".bval")}
    return Source.of(vars(read_options) | files)


def read_members(
    scans: Sequence[BidsScan], read_options: ReadOptions
) -> tuple[list[Member], dict[str, str]]:
    """Return the scans whose tables can be read, and why the others' cannot."""
    members, failures = [], {}
    with recorded_warnings(), unchanging_folders():
        for scan in scans:
            try:
                source = source_of(scan, read_options)
                if is_unfetched(scan.image) and source.bvec is not None:
                    source = replace(source, path=source.bvec, bvec=None)
                opened = source.scan(*source.open(allow_3d=True))
                members.append(Member(scan, opened.gradients, axes_of(opened.affine)))
            except SchemeError as error:
                failures[scan.name] = str(error)
    return members, failures


def supplies_of(
    members: Sequence[Member], options_for: Callable[[Member], PoolOptions], with_b0s: bool = True
) -> tuple[dict[str, Supply], dict[str, str]]:
    """Return the supply of each scan that can be subsampled, and why the others cannot."""
    found, failures = {}, {}
    for member in members:
        try:
            if (supply := supply_of(member.table, options_for(member), with_b0s)) is not None:
                found[member.scan.name] = supply
        except SchemeError as error:
            failures[member.scan.name] = error.template
    return found, failures


def protocol_lines(protocols: Sequence[Protocol], most: int | None = _MOST_NAMED) -> list[str]:
    """Return a line for each protocol, which names at most that many of its scans."""
    lines = []
    for number, protocol in enumerate(protocols, 1):
        names = [member.scan.image.name.partition("_dwi")[0] for member in protocol.members]
        more = ", ..." if names[len(names[:most]) :] else ""
        scans = f"{counted(len(names), 'scan')} ({', '.join(names[:most])}{more})"
        lines.append(f"Protocol {number}: {protocol}, in {scans}.")
    return lines


def _shortened(lines: list[str]) -> list[str]:
    rest = [f"--verbose lists {len(lines) - _MOST_LINES} more."] if lines[_MOST_LINES:] else []
    return lines[:_MOST_LINES] + rest


def survey(folder: Path, read_options: ReadOptions, tolerance: float | None) -> Result:
    """List a study's protocols, what they have in common, and the scans that deviate."""
    scans = find_scans(folder.absolute())
    members, failures = read_members(scans, read_options)
    protocols, options = find_protocols(members), PoolOptions(tolerance=tolerance)
    differences = {member.scan.name: member.deviation for member in members if member.deviation}
    differences |= {name: f"it cannot be read: {error}" for name, error in failures.items()}
    differences = dict(sorted(differences.items()))
    limits = common_limits(supplies_of(members, lambda _: options)[0])

    count = f"{len(differences)} of them {'deviates' if len(differences) == 1 else 'deviate'}"
    result = Result(empty_scan(ReadOptions(), "path"), None)
    result.answer = (
        f"The study has {counted(len(scans), 'scan')} with {counted(len(protocols), 'protocol')}; "
        f"{count if differences else 'none deviates'}. Only their tables were examined."
    )
    common = limit_lines(limits)
    lines = [f"  {name}: {text}" for name, text in differences.items()]
    result.brief = [*_shortened(lines), *_shortened(protocol_lines(protocols)), *common]
    result.verbose = "\n".join([result.answer, *lines, *protocol_lines(protocols, None), *common])
    listed = [{"description": str(p), "scans": [m.scan.name for m in p.members]} for p in protocols]
    result.extras = {"protocols": listed, "differences": differences}
    result.extras["common"] = list(map(asdict, kept_limits(limits)))
    return result
