"""The names of the files in a derivative."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dipy_sc.io._scans.bids import BidsScan

DESCRIPTION, TABLE, PAGE = "dataset_description.json", "quality.tsv", "quality.html"
COMMON_SIDECAR = "dwi.json"
LOGS = Path("logs/dipy-sc")  # BIDS leaves the contents of logs/ to the pipeline
ENDINGS = (".nii.gz", ".nii", ".bval", ".bvec", ".bshape", ".echotime", ".json", "_indices.txt")
RESULTS = "sub-*/**/*_desc-*[sS]ubsampled_dwi*"


def _stem(scan: BidsScan, with_own_desc: bool) -> Path:
    own = next((pair for pair in scan.entities() if pair.startswith("desc-")), None)
    desc = f"{own}Subsampled" if own and with_own_desc else "desc-subsampled"
    return scan.folder / "_".join([*scan.entities("desc"), desc, "dwi"])


@dataclass(frozen=True)
class Names:
    """The stem of one scan's results, relative to the derivative.

    `former` is a stem that the scan may have had before, and that no other scan has now.
    """

    stem: Path
    former: Path | None

    @property
    def all(self) -> list[Path]:
        """Every file that may belong to the scan."""
        stems = [self.stem] if self.former is None else [self.stem, self.former]
        return [stem.with_name(stem.name + ending) for stem in stems for ending in ENDINGS]


def names_of(scans: Sequence[BidsScan]) -> dict[str, Names]:
    """Return the names by scan. A scan's own desc entity is kept only to avoid a collision."""
    plain = Counter(_stem(scan, False) for scan in scans)
    stems = {scan.name: _stem(scan, plain[_stem(scan, False)] > 1) for scan in scans}
    taken, names = set(stems.values()), {}
    for scan in scans:
        others = {_stem(scan, False), _stem(scan, True)} - taken
        names[scan.name] = Names(stems[scan.name], others.pop() if others else None)
    return names
