"""The names of the files in a derivative."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dipy_sc.io._scans.bids import OWN_ENDINGS, BidsScan, is_scan_file

DESCRIPTION, TABLE, PAGE = "dataset_description.json", "quality.tsv", "quality.html"
COMMON_SIDECAR = "dwi.json"
LOGS = Path("logs/dipy-sc")  # BIDS leaves the contents of logs/ to the pipeline


def results_in(out: Path, as_raw: bool) -> list[Path]:
    """Return the files of an output folder that are named like the results of a scan."""
    if as_raw:
        return [path for path in out.glob("sub-*/**/dwi/sub-*_dwi*") if is_scan_file(path)]
    return list(out.glob("sub-*/**/sub-*_desc-*[sS]ubsampled_dwi*"))


def ending_of(path: Path) -> str:
    """Return what follows the stem of a scan's result in the name of one of its lists."""
    return "." + path.name.partition("_dwi.")[2] if is_scan_file(path) else "_confounds.tsv"


def _stem(scan: BidsScan, with_own_desc: bool) -> Path:
    own = next((pair for pair in scan.entities() if pair.startswith("desc-")), None)
    desc = f"{own}Subsampled" if own and with_own_desc else "desc-subsampled"
    return scan.folder / "_".join([*scan.entities("desc"), desc, "dwi"])


@dataclass(frozen=True)
class Names:
    """The stem of one scan's results, relative to the derivative.

    `former` is a stem that the scan may have had before, and that no other scan has now. `lists`
    maps each of the scan's further lists to the name of its result.
    """

    stem: Path
    former: Path | None
    lists: Mapping[Path, str]

    @property
    def all(self) -> list[Path]:
        """Every file that may belong to the scan."""
        stems = [self.stem] if self.former is None else [self.stem, self.former]
        names = [stem.name + ending for stem in stems for ending in OWN_ENDINGS]
        return [self.stem.with_name(name) for name in (*names, *self.lists.values())]


def names_of(scans: Sequence[BidsScan], as_raw: bool) -> dict[str, Names]:
    """Return the names by scan.

    With `as_raw`, files keep their names. Otherwise a scan's own desc entity is kept only to avoid
    a collision. A confounds table is named after its scan's result, unless it can keep its name.
    """
    plain = Counter(_stem(scan, False) for scan in scans)
    stems = {scan.name: _stem(scan, plain[_stem(scan, False)] > 1) for scan in scans}
    taken, names = set(stems.values()), {}
    n_owners = Counter(path for scan in scans for path in scan.lists)
    for scan in scans:
        own = scan.folder / "_".join([*scan.entities(), "dwi"])
        stem, lists = own if as_raw else stems[scan.name], {}
        for path in scan.lists:
            lists[path] = (
                path.name if as_raw and n_owners[path] == 1 else stem.name + ending_of(path)
            )
        others = set() if as_raw else {_stem(scan, False), _stem(scan, True)} - taken
        names[scan.name] = Names(stem, others.pop() if others else None, lists)
    return names
