"""Opening a scan's per-volume files: its image, its sidecar, and its companions with theirs."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Ints
from dipy_sc.base._checks import MAX_VOLUMES
from dipy_sc.base._messages import FormatError, SchemeError, recorded_warnings, warn
from dipy_sc.io._files.paths import (
    append_suffix,
    bval_beside,
    first_existing,
    gradients_beside,
    is_image,
    matching_suffix,
    starting_with,
    stem_of,
)
from dipy_sc.io._gradients.detect_format import parse
from dipy_sc.io._gradients.encoding_files import stem_path
from dipy_sc.io._gradients.formats import fsl
from dipy_sc.io._gradients.read_options import ReadOptions
from dipy_sc.io._gradients.resolve_bvals import applicable_options, resolve_table
from dipy_sc.io._gradients.write import GRADIENT_SUFFIXES
from dipy_sc.io._scans.bids import merged_objects, sidecars_of
from dipy_sc.io._scans.image import Image, open_image
from dipy_sc.io._scans.indices import read_indices
from dipy_sc.io._scans.lists import open_list
from dipy_sc.io._scans.per_volume import Expected
from dipy_sc.io._scans.scan import ScanFile
from dipy_sc.io._scans.sidecar import open_sidecar, sidecar_of
from dipy_sc.table import _protocols
from dipy_sc.table._frames import in_frame
from dipy_sc.table._table import Table

_LARGEST_LIST = 5_000_000  # bytes; a larger file of the same stem is not examined


def saved_indices(image: Path, n_volumes: int) -> Ints | None:
    """Return the indices with which this image was extracted, if they are saved beside it."""
    path = first_existing(image.parent, [f"{stem_of(image)}_indices.txt"])
    try:
        indices = None if path is None else read_indices(path, MAX_VOLUMES)
    except SchemeError:
        return None
    return indices if indices is not None and len(indices) == n_volumes else None


def _mismatch(own: Table, image: Image, table: Table, main: Image | None) -> str | None:
    """Describe how a companion's table differs from the scan's, or return None.

    The tables match if they agree either as stored or in scanner coordinates.
    """
    difference = _protocols.difference(own, table, allow_rotation=False)
    affine, frames = (main or image).affine, {own.frame, table.frame}
    if difference is None or affine is None or not frames <= {"image", "world"}:
        return difference
    own, table = (
        in_frame(replace(each, guessed_in=None), "world", to_world)
        for each, to_world in ((own, image.affine), (table, affine))
    )
    return _protocols.difference(own, table, allow_rotation=False) and difference


def _companion_tables(
    image: Image, main: Image | None, expected: Expected, read_options: ReadOptions
) -> list[Path]:
    """Return the gradient files beside a companion. Raise if they contradict the scan."""
    path, table = gradients_beside(image.path), expected.table
    if path is None:
        bval = bval_beside(image.path)
        if bval is None or table is None:
            return [bval] if bval else []
        bvals = fsl.bval_cells(bval).numbers()[:, 0]
        own = Table.of(bvals, np.resize(table.bvecs, (len(bvals), 3)), table.b0_threshold)
        own = replace(own, frame=table.frame, files=(bval,))
    else:
        shared = replace(read_options, bval=None, in_format=None, n_volumes=None)
        parsed = parse(path, shared)
        own = resolve_table(parsed, applicable_options(parsed, shared))
    if table is not None and (difference := _mismatch(own, image, table, main)):
        raise FormatError(
            f"the companion {image.path} has another gradient table than the scan: according to "
            f"{own.files[0].name}, {difference}; subsample it separately, or move that file away "
            "if it is wrong"
        )
    return list(own.files)


def _with_sidecar(image: Image, role: str, tag: str, expected: Expected) -> list[ScanFile]:
    suffix = image.path.name.removeprefix(stem_of(image.path))
    ending = tag + (suffix.lower() if role == "image" else suffix.replace(".mih", ".mif"))
    scan_files = [ScanFile(image.checked(expected), role, ending, "image")]
    if sidecars := sidecars_of(image.path):
        if len(sidecars) == 1:
            content = open_sidecar(sidecars[0], expected)
        else:  # the result has no folders above it from which to inherit
            text = json.dumps(merged_objects(sidecars), indent=2) + "\n"
            content = sidecar_of(sidecars[-1], text, "utf-8", expected)
        scan_files.append(ScanFile(content, "sidecars", f"{tag}.json", "sidecar"))
    return scan_files


def _companion(
    path: Path, main: Image | None, expected: Expected, read_options: ReadOptions
) -> list[ScanFile]:
    count = expected.n_volumes
    if path.suffix.lower() == ".json":
        return [ScanFile(open_sidecar(path, expected), "companions", f"_{path.name}", "sidecar")]
    if not is_image(path):
        return [ScanFile(open_list(path, count), "companions", f"_{path.name}", "list")]
    image, tag = open_image(path, allow_3d=count == 1), f"_{stem_of(path)}"
    if image.n_volumes != count:
        raise FormatError(f"the companion {path} has {image.n_volumes} volumes, not {count}")
    scan_files = _with_sidecar(image, "companions", tag, expected)
    for table in _companion_tables(image, main, expected, read_options):
        ending = tag + (table.suffix or f".{table.name}")  # HCP's are called bvecs and bvals
        scan_files.append(
            ScanFile(open_list(table, count), "sidecars", ending, ending.removeprefix(tag))
        )
    return scan_files


def warn_of_other_lists(path: Path, n_volumes: int, known: Sequence[Path]) -> None:
    """Name the further files of a scan's stem that have an entry for each volume.

    Copies of the table in other formats, as we write them ourselves, are not named.
    """
    stem, found = stem_path(path), []
    skipped = (".json", *((".b", ".scheme") if is_image(path) else GRADIENT_SUFFIXES))
    read = {os.path.abspath(each) for each in known}
    for other in starting_with(append_suffix(stem, ".")):
        if os.path.abspath(other) in read or is_image(other) or matching_suffix(other, skipped):
            continue
        with suppress(SchemeError, OSError), recorded_warnings():
            if other.is_file() and other.stat().st_size <= _LARGEST_LIST and n_volumes > 1:
                found.append(open_list(other, n_volumes).path.name)
    if found:
        warn(
            f"beside {path}, {', '.join(found)} has an entry for each volume, and is left behind; "
            "the --companion option of subsample or take extracts its entries too"
        )


def open_scan_files(
    image: Image | None, companions: Sequence[Path], expected: Expected, read_options: ReadOptions
) -> list[ScanFile]:
    """Open all per-volume files of a scan. Raise if any contradicts the scan."""
    scan_files = []
    if image is not None:
        expected = replace(expected, saved_indices=saved_indices(image.path, image.n_volumes))
        scan_files += _with_sidecar(image, "image", "", expected)
    if image is not None and expected.table is None:
        warn(f"the bvec of {image.path} is missing, so the result has no gradient table")
        if bval := bval_beside(image.path):
            scan_files.append(
                ScanFile(open_list(bval, image.n_volumes), "sidecars", ".bval", ".bval")
            )
    for number, path in enumerate(companions, 1):
        for each in _companion(path, image, expected, read_options):
            scan_files.append(replace(each, slot=f"{each.slot} of companion {number}"))
    # A companion's bvec may have been named as a companion itself.
    unique: dict[tuple[Path, str], ScanFile] = {}
    for each in sorted(scan_files, key=lambda each: each.role == "sidecars"):
        unique.setdefault((each.content.path.absolute(), each.ending), each)
    return list(unique.values())
