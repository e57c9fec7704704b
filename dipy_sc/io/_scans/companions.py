"""The files that are cut with a scan: its image, its sidecar, and its companions with theirs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Ints
from dipy_sc.base._checks import MAX_VOLUMES
from dipy_sc.base._messages import FormatError, SchemeError, warn
from dipy_sc.io._files.paths import existing, gradients_beside, is_image, sidecar_beside, stem_of
from dipy_sc.io._gradients.detect_format import parse
from dipy_sc.io._gradients.formats import fsl
from dipy_sc.io._gradients.read_options import Reading
from dipy_sc.io._gradients.resolve_bvals import of_use_to, settle
from dipy_sc.io._scans.image import Image
from dipy_sc.io._scans.indices import read_indices
from dipy_sc.io._scans.lists import open_list
from dipy_sc.io._scans.per_volume import Expected
from dipy_sc.io._scans.scan import Attached
from dipy_sc.io._scans.sidecar import open_sidecar
from dipy_sc.table import _protocols
from dipy_sc.table._frames import in_frame
from dipy_sc.table._table import Table


def earlier_indices(image: Path, n_volumes: int) -> Ints | None:
    """Those by which we cut the image from another, if they lie beside it."""
    path = existing(image.parent, [f"{stem_of(image)}_indices.txt"])
    try:
        indices = None if path is None else read_indices(path, MAX_VOLUMES)
    except SchemeError:
        return None
    return indices if indices is not None and len(indices) == n_volumes else None


def _bval_beside(image: Path) -> Path | None:
    return existing(image.parent, [f"{stem_of(image)}.bval", f"{stem_of(image)}.bvals"])


def _mismatch(own: Table, image: Image, table: Table, main: Image | None) -> str | None:
    """How a companion's table differs from the scan's, both as stored and in the world."""
    difference = _protocols.difference(own, table, may_turn=False)
    if difference is None or not {own.frame, table.frame} <= {"image", "world"}:
        return difference
    affine = (main or image).affine
    own, table = (
        in_frame(replace(each, guessed_in=None), "world", to_world)
        for each, to_world in ((own, image.affine), (table, affine))
    )
    return _protocols.difference(own, table, may_turn=False) and difference


def _own_tables(
    image: Image, main: Image | None, expected: Expected, reading: Reading
) -> list[Path]:
    """The gradient files beside a companion, unless they contradict the scan."""
    path, table = gradients_beside(image.path), expected.table
    if path is None:
        bval = _bval_beside(image.path)
        if bval is None or table is None:
            return [bval] if bval else []
        bvals = fsl.bval_cells(bval).numbers()[:, 0]
        own = Table.of(bvals, np.resize(table.bvecs, (len(bvals), 3)), table.b0_threshold)
        own = replace(own, frame=table.frame, files=(bval,))
    else:
        shared = replace(reading, bval=None, in_format=None, n_volumes=None)
        parsed = parse(path, shared)
        own = settle(parsed, of_use_to(parsed, shared))
    if table is not None and (difference := _mismatch(own, image, table, main)):
        raise FormatError(
            f"the companion {image.path} has other gradients than the scan: by "
            f"{own.files[0].name}, {difference}; cut it on its own, or move that file away if it "
            "is wrong"
        )
    return list(own.files)


def _with_sidecar(image: Image, role: str, tag: str, expected: Expected) -> list[Attached]:
    suffix = image.path.name.removeprefix(stem_of(image.path))
    ending = tag + (suffix.lower() if role == "image" else suffix)
    attached = [Attached(image.checked(expected), role, ending, "image")]
    if sidecar := sidecar_beside(image.path):
        attached.append(
            Attached(open_sidecar(sidecar, expected), "sidecars", f"{tag}.json", "sidecar")
        )
    return attached


def _companion(
    path: Path, main: Image | None, expected: Expected, reading: Reading
) -> list[Attached]:
    count = expected.n_volumes
    if path.suffix.lower() == ".json":
        return [Attached(open_sidecar(path, expected), "companions", f"_{path.name}", "sidecar")]
    if not is_image(path):
        return [Attached(open_list(path, count), "companions", f"_{path.name}", "list")]
    image, tag = Image.open(path, allow_3d=count == 1), f"_{stem_of(path)}"
    if image.n_volumes != count:
        raise FormatError(f"the companion {path} has {image.n_volumes} volumes, not {count}")
    attached = _with_sidecar(image, "companions", tag, expected)
    for table in _own_tables(image, main, expected, reading):
        ending = tag + (table.suffix or f".{table.name}")  # HCP's are called bvecs and bvals
        attached.append(
            Attached(open_list(table, count), "sidecars", ending, ending.removeprefix(tag))
        )
    return attached


def attached_files(
    image: Image | None, companions: Sequence[Path], expected: Expected, reading: Reading
) -> list[Attached]:
    """Open them all, and refuse any that contradicts the scan."""
    attached = []
    if image is not None:
        expected = replace(expected, earlier=earlier_indices(image.path, image.n_volumes))
        attached += _with_sidecar(image, "image", "", expected)
    if image is not None and expected.table is None:
        warn(f"the bvec of {image.path} is missing, so the result has no gradient table")
        if bval := _bval_beside(image.path):
            attached.append(
                Attached(open_list(bval, image.n_volumes), "sidecars", ".bval", ".bval")
            )
    for number, path in enumerate(companions, 1):
        for each in _companion(path, image, expected, reading):
            attached.append(replace(each, slot=f"{each.slot} of companion {number}"))
    # A companion's bvec may have been named as a companion itself.
    unique: dict[tuple[Path, str], Attached] = {}
    for each in sorted(attached, key=lambda each: each.role == "sidecars"):
        unique.setdefault((each.content.path.absolute(), each.ending), each)
    return list(unique.values())
