"""The files that are already under an output's stem, which must not be taken for a part of it."""

import os
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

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
from dipy_sc.io._gradients.read_options import ReadOptions
from dipy_sc.io._gradients.resolve_bvals import applicable_options, resolve_table
from dipy_sc.io._gradients.write import GRADIENT_SUFFIXES
from dipy_sc.io._scans.image import open_image
from dipy_sc.io._scans.indices import read_indices
from dipy_sc.io._scans.lists import open_list
from dipy_sc.io._scans.per_volume import MRTRIX_KEYS
from dipy_sc.io._scans.phase_encoding import PHASE_KEYS
from dipy_sc.io._scans.scan import Scan
from dipy_sc.io._scans.sidecar import PER_VOLUME
from dipy_sc.table import _protocols
from dipy_sc.table._frames import in_frame
from dipy_sc.table._table import TIMINGS, Table

INDICES, COLUMNS = _OWN = "_indices.txt", "_columns.txt"

_FSL = (".bvec", ".bval", ".bvecs", ".bvals")
_TABLES = (*GRADIENT_SUFFIXES, *_FSL, ".grad")
_READ_KEYS = {*MRTRIX_KEYS, *PHASE_KEYS, *PER_VOLUME}  # of a sidecar, as read with a table
_SAME_VECTOR = 0.005  # in each component, which allows for two decimals


def _n_volumes(path: Path) -> int | None:
    """Return the number of volumes of an image, a table or a file of indices, if it is readable."""
    with suppress(SchemeError, OSError), recorded_warnings():
        if path.name.endswith(INDICES):
            return len(read_indices(path, MAX_VOLUMES))
        if is_image(path) and header_format(path) != "nrrd":
            return open_image(path, allow_3d=True).n_volumes
        return len(parse(path, ReadOptions()).sets[0])
    return None


def _n_entries_is(path: Path, count: int) -> bool:
    """Return whether an image has that many volumes, or a list that many entries."""
    if is_image(path):
        return _n_volumes(path) == count
    with suppress(SchemeError, OSError), recorded_warnings():
        return bool(open_list(path, count))
    return False


def _names(paths: list[Path]) -> str:
    return ", ".join(map(str, paths[:6])) + (", ..." if len(paths) > 6 else "")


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

    def _stored(self, path: Path) -> tuple[Table, Table] | None:
        """Return a file's table, and those volumes of the scan's that such a file holds.

        Return None if the file has no table at all, and raise if the two cannot be compared.
        """
        with recorded_warnings():  # they are not about this scan
            try:
                parsed = parse(path, ReadOptions())
            except SchemeError:
                if self._present[path] in _FSL:
                    raise
                return None
            if (table := self.scan.table) is None:
                raise FormatError("the scan has no gradient table")
            options = ReadOptions(b_max=table.bvals.max() or None, b0_threshold=table.b0_threshold)
            if parsed.format == "directions":
                table = table.take(np.flatnonzero(~table.b0s))
                options = replace(options, bvals=table.bvals.tolist(), b_max=None)
            return resolve_table(parsed, applicable_options(parsed, options)), table

    def _agrees(self, path: Path) -> bool | None:
        """Return whether a file has the scan's table, or None if it has no table at all."""
        with suppress(SchemeError), recorded_warnings():
            if (pair := self._stored(path)) is None:
                return None
            if _protocols.difference(*pair) is not None:
                return False
            # The frames of the same volumes may differ in ways that are not known.
            return self.same_volumes or self._has_same_vectors(path) is True
        return False

    def _has_same_vectors(self, path: Path) -> bool | None:
        """Return whether a file has the scan's vectors, or None if it cannot be told."""
        with suppress(SchemeError), recorded_warnings():
            if (pair := self._stored(path)) is None or len(pair[0]) != len(pair[1]):
                return None
            old, new = pair
            new = new if old.frame == "free" else in_frame(new, old.frame, self.scan.affine)
            if (np.abs(old.unit - new.unit)[~old.b0s] <= _SAME_VECTOR).all():
                return True
            if new.frame == old.frame or (new.frame == "free" and old.frame != "world"):
                return False
        return None

    def _is_sidecar(self, path: Path) -> bool:
        """Return whether a JSON file would be read with the outputs, unlike our own reports."""
        with suppress(SchemeError):
            keys = read_object(path).keys()
            has_image = any(map(is_image, self.written))
            return bool(keys & _READ_KEYS or (has_image and keys and "format_version" not in keys))
        return False

    def _has_other_timings(self, path: Path) -> bool:
        """Return whether a sidecar that is not an input has timings that the table lacks."""
        own = self.scan.gradients.encodings
        with suppress(SchemeError):
            old = read_object(path)
            names = [name for name, timing in TIMINGS.items() if timing.key in old]
            with suppress(KeyError, TypeError, ValueError):
                if all(np.allclose(old[TIMINGS[name].key], own[name]) for name in names):
                    return False
            return not _is_among(path, self.scan.inputs)
        return False

    def _continues(self) -> bool:
        """Return whether the scan is the one that the files describe, in another form."""
        if not self.same_volumes:
            return False
        tables, images = self._with(*_TABLES), self._with(*IMAGE_SUFFIXES)
        if any(_is_among(path, self.scan.inputs) for path in tables + images):
            return True
        fits = all(_n_entries_is(path, self.scan.n_volumes) for path in images)
        agree = {path: self._agrees(path) for path in [*tables, *filter(header_format, images)]}
        others = [path for path in agree if agree[path] is False]
        if fits and not others:
            return bool(images) or True in agree.values()
        is_replaced = all(_is_among(path, self.written) for path in others)
        if images and is_replaced and self.may_correct and not self._with(INDICES):
            fault = "had another gradient table" if others else "has another number of volumes"
            warn(f"{images[0]} {fault}; check that the new table describes it")
            return True
        return False

    def _warn_of_other_axes(self) -> None:
        """Name the remaining tables of the same volumes whose vectors are flipped or rotated.

        A table in an unknown frame is judged by whether the vectors of a replaced one change.
        """
        tables = [*self._with(*_TABLES), *filter(header_format, self._with(*IMAGE_SUFFIXES))]
        tables = [path for path in tables if not self._present[path].startswith(".bval")]
        if not (remaining := [path for path in tables if not _is_among(path, self.written)]):
            return
        same = {path: self._has_same_vectors(path) for path in tables}
        if False not in same.values():
            return
        if stale := [p for p in remaining if not same[p] and self._agrees(p) is not None]:
            warn(
                f"the vectors in {_names(stale)} differ from the new ones, and a program may read "
                "either; write that format too, or choose another name"
            )

    def _derived(self) -> list[Path]:
        """Return the remaining files whose names are those of companions."""
        results = {e.removesuffix(INDICES) for e in self._present.values() if e.endswith(INDICES)}
        own = tuple(name + mark for name in results - {""} for mark in "._")
        endings = {e for e in self._present.values() if e.startswith("_") and not e.startswith(own)}
        found = self._remaining(*(e for e in endings if not e.endswith((*_OWN, *_TABLES))))
        return [path for path in found if not _is_among(path, self.scan.inputs)]

    def _companions(self) -> list[Path]:
        """Return the files that go with an earlier result whose indices were other ones."""
        with suppress(SchemeError), recorded_warnings():
            old = read_indices(append_suffix(self.stem, INDICES), MAX_VOLUMES)
            if not np.array_equal(old, np.asarray(self.scan.indices)):
                return [path for path in self._derived() if _n_entries_is(path, len(old))]
        return []

    def _warn_of_companions(self, is_changed: Callable[[Path], bool]) -> None:
        """Name the files that may go with a replaced result, where its indices cannot tell."""
        if not (found := self._derived()):
            return
        if not any(map(is_changed, self.written)) and not self._remaining(INDICES):
            return
        earlier = self._with(INDICES, *_TABLES, *IMAGE_SUFFIXES)
        counts = {self.scan.n_volumes, *filter(None, map(_n_volumes, earlier))}
        if stale := [path for path in found if any(_n_entries_is(path, n) for n in counts)]:
            warn(
                f"{_names(stale)} may have the volumes of the earlier result, not of the new one; "
                f"make {'those files' if stale[1:] else 'that file'} again before any further use"
            )

    def _refuse(self, stale: list[Path], remedy: str = "") -> None:
        if not stale:
            return
        if not any(_is_among(path, self.scan.inputs) for path in stale):
            remedy += f", or remove {'those files' if stale[1:] else 'that file'}"
        raise FormatError(
            f"{_names(stale)} would be mistaken for part of the new result, but would not match "
            f"it; choose another name{remedy}"
        )

    def refuse_images(self) -> None:
        """Raise if an image of other volumes would remain. This needs no result."""
        self._refuse([] if self.same_volumes else self._remaining(*IMAGE_SUFFIXES))

    def obsolete(
        self, encodings: Collection[str], overwrite: bool, is_changed: Callable[[Path], bool]
    ) -> list[Path]:
        """Raise if a remaining file would not match the scan, unless `overwrite` removes it.

        Only lists that we wrote ourselves are removed. `encodings` are the suffixes of the files
        of shapes and timings that the scan has. `is_changed` tells which files are altered.
        """
        stale = self._remaining(*set(encoding_files.SUFFIXES) - set(encodings))
        sidecars = [] if SIDECAR in encodings else self._remaining(SIDECAR)
        if self._continues():
            if not self._with(*IMAGE_SUFFIXES):  # an image's sidecar still describes that image
                stale += filter(self._has_other_timings, sidecars)
            self._refuse(stale)
            self._warn_of_other_axes()
            return []
        tables = [path for path in self._remaining(*_TABLES) if self._agrees(path) is False]
        stale += filter(self._is_sidecar, sidecars)
        self._refuse(stale + self._remaining(*IMAGE_SUFFIXES) + self._companions() + tables)
        lists = [p for p in self._remaining(*_OWN) if not _is_among(p, self.scan.inputs)]
        self._refuse([] if overwrite else lists, f", pass {opt('overwrite', True)}")
        if self.same_volumes:
            self._warn_of_other_axes()
        self._warn_of_companions(is_changed)
        return lists


def _is_among(path: Path, paths: Collection[Path]) -> bool:
    """Return whether a file has one of the names, which may be spelt in other ways."""
    for other in paths:
        with suppress(OSError):
            same_name = other.name.lower() == path.name.lower()
            if same_name and os.path.samestat(os.lstat(other), os.lstat(path)):
                return True
    return False
