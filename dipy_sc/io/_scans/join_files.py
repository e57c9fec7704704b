"""Joining the files of several runs: images, lists and sidecars."""

import re
from collections.abc import Sequence
from dataclasses import replace

from dipy_sc.base._messages import FormatError
from dipy_sc.io._files.paths import unchanging_folders
from dipy_sc.io._files.text import COMMENT_MARKS, normalise_text
from dipy_sc.io._files.text_table import cells_of
from dipy_sc.io._scans.join_metadata import joined_json
from dipy_sc.io._scans.mrtrix_image import MrtrixImage
from dipy_sc.io._scans.nifti_image import NiftiImage
from dipy_sc.io._scans.per_volume import TextFile
from dipy_sc.io._scans.scan import Scan, ScanFile


def _joined_sidecar(files: Sequence[TextFile | None], sizes: Sequence[int]) -> TextFile:
    present = [file for file in files if file is not None]
    joined = joined_json([file.listing if file else None for file in files], sizes)
    if joined is None:
        names = " or ".join(str(file.path) for file in present)
        raise FormatError(
            f"{names} is not a JSON object, and cannot be joined; correct or remove it"
        )
    return replace(present[0], listing=joined, codec="utf-8")


def _layout(file: TextFile) -> tuple[list[str], int]:
    """Return a list's words outside its entries and comments, and the number of cells per entry."""
    lines = normalise_text("\n".join(file.listing.rest)).splitlines()
    words = [word for line in lines if not line.startswith(COMMENT_MARKS) for word in line.split()]
    entry = normalise_text(file.listing.lists[0].items[-1]).splitlines()[-1].partition(" #")[0]
    cells = entry.split("\t") if "\t" in entry.strip() else cells_of(entry, ";" in entry)
    return words, len(cells)


def _joined_list(first: TextFile, others: Sequence[TextFile]) -> TextFile:
    for other in others:
        if _layout(other) != _layout(first) or len(other.listing.lists) != len(first.listing.lists):
            raise FormatError(
                f"{first.path} and {other.path} differ in their headers or columns; give them the "
                "same layout"
            )
    joined = first.listing.join([other.listing for other in others])
    assert joined is not None
    return replace(first, listing=joined)


def joined_files(scans: Sequence[Scan]) -> list[ScanFile]:
    """Join the files of the runs that share a slot, and name them after those of the first run."""
    with unchanging_folders():
        runs = [{each.slot: each for each in scan.open_files()} for scan in scans]
    joined = []
    for slot in dict.fromkeys(slot for run in runs for slot in run):
        model = next(run[slot] for run in runs if slot in run)
        contents = [run[slot].content if slot in run else None for run in runs]
        texts = [each if isinstance(each, TextFile) else None for each in contents]
        images = [each for each in contents if isinstance(each, NiftiImage)]
        if other := next((each for each in contents if isinstance(each, MrtrixImage)), None):
            raise FormatError(f"only NIfTI images are joined, not {other.path}; use `mrcat`")
        if slot.startswith("sidecar"):
            content: NiftiImage | TextFile = _joined_sidecar(
                texts, [scan.n_volumes for scan in scans]
            )
        elif any(each is None for each in contents):
            raise FormatError(f"not every run has a file like {model.content.path}")
        elif images:
            content = images[0].join(images[1:])
        else:
            first, *others = filter(None, texts)
            content = _joined_list(first, others)
        if slot.startswith("sidecar") and (image := runs[0].get(slot.replace("sidecar", "image"))):
            model = replace(model, ending=re.sub(r"(?i)\.nii[.\w]*$", ".json", image.ending))
        joined.append(replace(model, content=content))
    return joined
