"""The protocols of a study, and the scans that deviate within their own protocol.

Scans with the same table and timings form a group. A very small group that is a variant of a larger
one, such as an aborted scan, belongs to that one's protocol. Every other group is a protocol.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.table import _protocols
from dipy_sc.table._comparison import TableComparison
from dipy_sc.table._composition import Composition
from dipy_sc.table._encodings import describe_encoding
from dipy_sc.table._frames import image_to_world
from dipy_sc.table._table import TIMINGS, Table

# Many consoles offer no fewer directions, so a run with at most this many may be a reverse
# phase-encoding run for distortion correction.
FEW_DIRECTIONS = 6
MIN_PEERS = 3  # the smallest group in which an outlier can be identified
_MAX_ROTATION = 45  # degrees; more than any slice tilt in practice
_SAME_TIME = 0.05  # relative; some consoles adjust the echo time to each participant's slices
_LARGEST_VARIANT, _RARE = 2, 4  # scans; and how many times more common its protocol then is


def n_directions(table: Table) -> int:
    """Return the number of weighted volumes that have a direction."""
    return int((~table.b0s & ~table.undirected).sum())


def axes_of(affine: Floats | None) -> list[list[float]] | None:
    """Return the matrix from an image's bvecs to scanner coordinates, if its header gives one."""
    with suppress(SchemeError):
        return None if affine is None else image_to_world(affine).round(4).tolist()
    return None


@dataclass(eq=False)
class Member:
    """A scan with its table, the `axes` of its bvecs in the scanner, and how it deviates."""

    scan: BidsScan
    table: Table
    axes: list[list[float]] | None = None
    deviation: str | None = None

    @cached_property
    def acquisition(self) -> tuple[str, ...]:
        """The entities that its peers in other participants, sessions and runs share."""
        return tuple(self.scan.entities("sub", "ses", "run"))

    @cached_property
    def composition(self) -> Composition:
        """Its b0s and shells."""
        return Composition.of(self.table)

    @cached_property
    def times(self) -> dict[str, float]:
        """The longest of each timing that it states, in seconds."""
        stated = {name: self.table.stated(name) for name in TIMINGS}
        return {
            n: float(TIMINGS[n].in_seconds(t).max()) for n, t in stated.items() if t is not None
        }


@dataclass(eq=False)
class Protocol:
    """The scans with the `usual` table, and those that are `variants` of it."""

    usual: list[Member]
    variants: list[Member] = field(default_factory=list)

    @property
    def members(self) -> list[Member]:
        """All its scans, by name."""
        return sorted(self.usual + self.variants, key=lambda member: member.scan.name)

    def __str__(self) -> str:
        times = Counter(
            round(m.times["echo_time"], 4) for m in self.usual if "echo_time" in m.times
        )
        echo = (
            describe_encoding({"echo_time": max(times, key=times.__getitem__)}, ["echo_time"])
            if times
            else ""
        )
        composition = Counter(member.composition for member in self.usual).most_common(1)[0][0]
        return ", ".join(filter(None, [str(composition), echo]))


def _other_time(member: Member, usual: Member) -> str | None:
    for name in (name for name in member.times if name in usual.times):
        own, other = member.times[name], usual.times[name]
        if abs(own - other) > _SAME_TIME * other:
            return f"its {TIMINGS[name].words} is {1000 * own:g} ms, not {1000 * other:g} ms"
    return None


def _groups(members: Sequence[Member]) -> list[list[Member]]:
    """Group the scans by table and by timings, with the largest group first."""
    by_length: dict[int, list[Member]] = defaultdict(list)
    for member in members:
        by_length[len(member.table)].append(member)
    groups: list[list[Member]] = []
    for alike in by_length.values():
        for numbers in _protocols.group_by_protocol([member.table for member in alike]):
            timed: list[list[Member]] = []
            for member in sorted((alike[k] for k in numbers), key=lambda each: not each.times):
                fitting = [group for group in timed if not _other_time(member, group[0])]
                if not fitting:
                    timed.append([])
                max(fitting or timed[-1:], key=len).append(member)
            groups += timed
    return sorted(groups, key=lambda group: (-len(group), group[0].scan.name))


def _beside(member: Member, protocol: Protocol, n_peers: int) -> str:
    count = len(protocol.usual)
    others = "most have" if 2 * count > n_peers else f"{count} other scans have"
    return f"acquired {member.composition}, where {others} {protocol.usual[0].composition}"


def _as_variant(group: list[Member], protocol: Protocol, n_peers: int) -> str | None:
    """Describe how a small group is a variant of a protocol, or return None if it is not one."""
    member, usual = group[0], protocol.usual[0]
    own, table = member.table, usual.table
    is_rare = len(group) == 1 or len(protocol.usual) >= _RARE * len(group)
    if len(own) < len(table):
        is_start = is_rare and not _protocols.difference(own, table.take(np.arange(len(own))))
        stopped = f"it stopped after {len(own)} of {len(table)} volumes, as if aborted"
        return f"{stopped}: {_beside(member, protocol, n_peers)}" if is_start else None
    if len(own) > len(table):
        return None
    if (difference := _protocols.difference(own, table)) is None:
        return _other_time(member, usual) if is_rare else None
    if member.composition.is_like(usual.composition):
        return f"not the usual table: {difference}"
    with_usual_bvals = replace(own, bvals=table.bvals, shells=None)
    if is_rare and not _protocols.difference(with_usual_bvals, table):
        return f"it has other b-values: {_beside(member, protocol, n_peers)}"
    return None


def _stored_like(member: Member, other: Member) -> Table:
    """Return a scan's table as it would be if its image had the storage order of the other's.

    The axes are only permuted and negated, because a table usually follows the tilt of its slab.
    """
    if member.axes is None or other.axes is None:
        return member.table
    cosines = np.transpose(other.axes) @ np.array(member.axes)
    order = list(max(permutations(range(3)), key=lambda each: np.abs(cosines[:, each]).trace()))
    signs = np.copysign(1, cosines[:, order].diagonal())
    return replace(member.table, bvecs=member.table.bvecs[:, order] * signs)


def _deviation(member: Member, reference: Member) -> str | None:
    """Describe how a scan of the usual protocol has other shapes or other axes, if it does."""
    table, usual = member.table, reference.table
    for name, _, example in TableComparison.in_order(table, usual).other_encodings():
        if name not in (timing.words for timing in TIMINGS.values()):
            return f"its {name} is {example}"
    if (
        angle := _protocols.rotation_angle(_stored_like(member, reference), usual)
    ) <= _MAX_ROTATION:
        return None
    return f"its vectors are mirrored, or rotated by {angle:.0f} degrees; check its axes"


def _peers(members: list[Member]) -> Iterator[tuple[list[Member], list[Member]]]:
    """Yield the scans of each acquisition, with those that they are compared with."""
    by_name: dict[tuple[str, ...], list[Member]] = defaultdict(list)
    for member in members:
        by_name[member.acquisition].append(member)
    for own in by_name.values():
        yield own, own if len(own) >= MIN_PEERS else members


def _mark_axes(members: list[Member]) -> None:
    """Mark the mirrored tables. The reference is a table with which most others agree."""
    for own, peers in _peers(members):
        if len(peers) < 2:
            continue
        sample = peers[:: -(-len(peers) // 25)]
        votes = [sum(not _deviation(m, each) for m in sample) for each in sample[:5]]
        usual = sample[int(np.argmax(votes))]
        for member in own:
            member.deviation = _deviation(member, usual)
            if member.deviation and 2 * max(votes) <= len(sample):  # neither may be the right one
                member.deviation += f" and those of {usual.scan.name}"


def find_protocols(members: Sequence[Member]) -> list[Protocol]:
    """Return the protocols, with the most common first, and set each scan's `deviation`."""
    protocols: list[Protocol] = []
    n_peers = Counter(member.acquisition for member in members)
    names: dict[Protocol, set[tuple[str, ...]]] = {}
    for group in _groups(members):
        name = group[0].acquisition
        count = n_peers[name] if n_peers[name] > len(group) else len(members)
        parents = [
            each
            for each in protocols
            if len(group) <= min(_LARGEST_VARIANT, len(each.usual) / 2)
            and (name in names[each] or n_peers[name] == len(group) == 1)
        ]
        found = ((each, _as_variant(group, each, count)) for each in parents)
        parent, deviation = next(((each, text) for each, text in found if text), (None, None))
        if parent is None:
            protocols.append(Protocol(group))
            names[protocols[-1]] = {member.acquisition for member in group}
            _mark_axes(group)
            is_alone = len(group) == 1 and parents and name in names[parents[0]]
            if is_alone and 2 * len(parents[0].usual) > count:
                group[0].deviation = _beside(group[0], parents[0], count)
            continue
        parent.variants += group
        for member in group:
            member.deviation = deviation
    return protocols
