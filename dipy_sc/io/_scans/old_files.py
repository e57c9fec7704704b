"""The files that are already under an output's stem, which must not be taken for a part of it."""

import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Ints
from dipy_sc.base._checks import MAX_VOLUMES
from dipy_sc.base._messages import FormatError, SchemeError, opt, recorded_warnings, warn
from dipy_sc.io._files.json_text import read_object
from dipy_sc.io._files.paths import (
    IMAGE_SUFFIXES,
    append_suffix,
    header_format,
    is_image,
    starting_with,
)
from dipy_sc.io._gradients import encoding_files
from dipy_sc.io._gradients.detect_format import parse
from dipy_sc.io._gradients.encoding_files import SIDECAR
from dipy_sc.io._gradients.read_options import Parsed, ReadOptions
from dipy_sc.io._gradients.resolve_bvals import applicable_options, resolve_table
from dipy_sc.io._gradients.write import GRADIENT_SUFFIXES, in_frame_of
from dipy_sc.io._scans.image import open_image
from dipy_sc.io._scans.indices import read_indices
from dipy_sc.io._scans.lists import open_list
from dipy_sc.io._scans.per_volume import MRTRIX_KEYS
from dipy_sc.io._scans.phase_encoding import PHASE_KEYS
from dipy_sc.io._scans.scan import Scan
from dipy_sc.io._scans.sidecar import PER_VOLUME
from dipy_sc.table import _protocols
from dipy_sc.table._table import Table

INDICES, COLUMNS = _OWN = "_indices.txt", "_columns.txt"

_FSL = (".bvec", ".bval", ".bvecs", ".bvals")
_TABLES = (*GRADIENT_SUFFIXES, *_FSL, ".grad")
_READ_KEYS = {*MRTRIX_KEYS, *PHASE_KEYS, *PER_VOLUME}  # of a sidecar, as read with a table
_SAME_VECTOR = 0.005  # in each component, which allows for two decimals


def _n_entries_is(path: Path, count: int) -> bool:
    """Return whether an image has that many volumes, or a list that many entries."""
    with suppress(SchemeError, OSError), recorded_warnings():
        if header_format(path) == "nrrd":
            return len(parse(path, ReadOptions()).sets[0]) == count
        if is_image(path):
            return open_image(path, allow_3d=True).n_volumes == count
        return bool(open_list(path, count))
    return False


@dataclass(frozen=True)
class OldFiles:
    """The files under a `stem` that remain once the files `written` for a `scan` are in place.

    With `same_volumes`, the scan is its input in another form. It may then be written beside the
    files of that input, or of another scan with the same protocol. With `may_correct`, it may also
    replace the table of an image that no job has written, since the caller writes that image.
    """

    stem: Path
    written: Collection[Path]
    scan: Scan
    same_volumes: bool
    may_correct: bool = False

    @cached_property
    def _present(self) -> dict[Path, str]:
        """The files whose names start with the stem, each with the rest of its name."""
        return {path: path.name[len(self.stem.name) :].lower() for path in starting_with(self.stem)}

    def _with(self, *endings: str) -> list[Path]:
        return [path for path, ending in self._present.items() if ending in endings]

    def _remaining(self, *endings: str) -> list[Path]:
        return [path for path in self._with(*endings) if not _is_among(path, self.written)]

    def _agrees(self, path: Path) -> bool | None:
        """Return whether a file has the scan's table, or None if it has no table at all."""
        with recorded_warnings():  # they are not about this scan
            try:
                parsed = parse(path, ReadOptions())
            except SchemeError:
                return False if self._present[path] in _FSL else None
            with suppress(SchemeError):
                return self.scan.table is not None and self._is_in(parsed, self.scan.table)
        return False

    def _is_in(self, parsed: Parsed, table: Table) -> bool:
        options = ReadOptions(b_max=table.bvals.max() or None, b0_threshold=table.b0_threshold)
        if parsed.format == "directions":
            table = table.take(np.flatnonzero(~table.b0s))
            options = replace(options, bvals=table.bvals.tolist(), b_max=None)
        old = resolve_table(parsed, applicable_options(parsed, options))
        if _protocols.difference(old, table) is not None:
            return False
        if self.same_volumes:  # the frames of the two may differ in ways that are not known
            return True
        new = in_frame_of(table, parsed.format, self.scan.affine)
        return bool((np.abs(old.unit - new.unit)[~old.b0s] <= _SAME_VECTOR).all())

    def _is_sidecar(self, path: Path) -> bool:
        """Return whether a JSON file would be read with the outputs, unlike our own reports."""
        with suppress(SchemeError):
            keys = read_object(path).keys()
            has_image = any(map(is_image, self.written))
            return bool(keys & _READ_KEYS or (has_image and keys and "format_version" not in keys))
        return False

    def _continues(self) -> bool:
        """Return whether the scan is the one that the files describe, in another form."""
        if not self.same_volumes:
            return False
        tables, images = self._with(*_TABLES), self._with(*IMAGE_SUFFIXES)
        if any(_is_among(path, self.scan.inputs) for path in tables + images):
            return True
        if not all(_n_entries_is(path, self.scan.n_volumes) for path in images):
            return False
        agree = {path: self._agrees(path) for path in [*tables, *filter(header_format, images)]}
        others = [path for path in agree if agree[path] is False]
        is_replaced = all(_is_among(path, self.written) for path in others)
        if images and others and is_replaced and self.may_correct and not self._with(INDICES):
            warn(f"{images[0]} had another gradient table; check that the new one describes it")
            return True
        return not others and (bool(images) or True in agree.values())

    def _companions(self) -> list[Path]:
        """Return the files that were extracted with other volumes, along with an earlier result."""
        old: Ints | None = None
        with suppress(SchemeError):
            old = read_indices(append_suffix(self.stem, INDICES), MAX_VOLUMES)
        if old is None or np.array_equal(old, np.asarray(self.scan.indices)):
            return []
        results = {e.removesuffix(INDICES) for e in self._present.values() if e.endswith(INDICES)}
        own = tuple(name + mark for name in results - {""} for mark in "._")
        endings = {e for e in self._present.values() if e.startswith("_") and not e.startswith(own)}
        return [
            path
            for path in self._remaining(*(e for e in endings if not e.endswith((*_OWN, *_TABLES))))
            if not _is_among(path, self.scan.inputs) and _n_entries_is(path, len(old))
        ]

    def _refuse(self, stale: list[Path], remedy: str = "") -> None:
        if not stale:
            return
        names = ", ".join(map(str, stale[:6])) + (", ..." if len(stale) > 6 else "")
        if not any(_is_among(path, self.scan.inputs) for path in stale):
            remedy += f", or remove {'those files' if stale[1:] else 'that file'}"
        raise FormatError(
            f"{names} would be mistaken for part of the new result, but would not match it; "
            f"choose another name{remedy}"
        )

    def refuse_images(self) -> None:
        """Raise if an image of other volumes would remain. This needs no result."""
        self._refuse([] if self.same_volumes else self._remaining(*IMAGE_SUFFIXES))

    def obsolete(self, encodings: Collection[str], overwrite: bool) -> list[Path]:
        """Raise if a remaining file would not match the scan, unless `overwrite` removes it.

        Only lists that we wrote ourselves are removed. `encodings` are the suffixes of the files
        of shapes and timings that the scan has.
        """
        stale = self._remaining(*set(encoding_files.SUFFIXES) - set(encodings))
        if self._continues():
            self._refuse(stale)
            return []
        tables = [path for path in self._remaining(*_TABLES) if self._agrees(path) is False]
        if SIDECAR not in encodings:
            stale += filter(self._is_sidecar, self._remaining(SIDECAR))
        stale += self._remaining(*IMAGE_SUFFIXES) + self._companions()
        self._refuse(stale + tables)
        lists = [p for p in self._remaining(*_OWN) if not _is_among(p, self.scan.inputs)]
        self._refuse([] if overwrite else lists, f", pass {opt('overwrite', True)}")
        return lists


def _is_among(path: Path, paths: Collection[Path]) -> bool:
    """Return whether a file has one of the names, which may be spelt in other ways."""
    for other in paths:
        with suppress(OSError):
            same_name = other.name.lower() == path.name.lower()
            if same_name and os.path.samestat(os.lstat(other), os.lstat(path)):
                return True
    return False
