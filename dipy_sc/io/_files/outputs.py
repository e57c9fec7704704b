"""Outputs that appear whole or not at all, are never mixed with others, and spare the inputs."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Self

from dipy_sc.base._messages import FormatError, opt
from dipy_sc.io._files.paths import NIFTI_SUFFIXES, plus, suffix_among, without
from dipy_sc.io._files.processes import cleaned_if_stopped, turn_in

LEFTOVERS = ".dipy-sc-*.part"  # the temporary names; only SIGKILL leaves any

_PAIRED_TABLES = (".bvec", ".b")


def _beside(path: Path) -> Path:
    return path.with_name(LEFTOVERS.replace("*", secrets.token_hex(6)))


def _taken(path: Path) -> FormatError:
    return FormatError(f"{path} exists; choose another name, or pass {opt('overwrite', True)}")


def _entry(path: Path) -> str:
    """Where a name stands in its folder, even if it is a link."""
    return os.path.join(os.path.realpath(path.parent), path.name)


def _carries(path: Path, source: Path) -> bool:
    """Whether replacing `path` would change what `source` reads as.

    A link is replaced, not written through, so one that merely shares a target with an input, as
    in a git annex, does not.
    """
    if not os.path.lexists(path) or not os.path.exists(source):
        return False
    while source.is_symlink() and not os.path.samestat(source.lstat(), path.lstat()):
        source = source.parent / source.readlink()
    return os.path.samestat(source.lstat(), path.lstat())


def _lists_volumes(sidecar: Path) -> bool:
    with contextlib.suppress(OSError):
        return re.search(rb'"(dw|pe)_scheme"', sidecar.read_bytes()) is not None
    return False


def _refuse_mismatch(paths: dict[Path, None]) -> None:
    """An image and a table of one name pass for a pair, so neither may be left from before."""
    for path in paths:
        stem = without(path, NIFTI_SUFFIXES + _PAIRED_TABLES)
        rivals = [plus(stem, suffix) for suffix in NIFTI_SUFFIXES]
        if suffix_among(path, NIFTI_SUFFIXES):
            rivals += [plus(stem, suffix) for suffix in _PAIRED_TABLES]
            rivals += filter(_lists_volumes, [plus(stem, ".json")])
        elif not suffix_among(path, _PAIRED_TABLES):
            continue
        for other in rivals:
            if other not in paths and os.path.exists(other):
                raise FormatError(
                    f"{other} would seem to belong with the new {path.name}, but would not match "
                    "it; choose another name, or remove that file"
                )


class Outputs:
    """Files written under temporary names, and put in place together when the block ends well.

    If they are `paired`, no image or table of the same name may be left beside them.
    """

    def __init__(
        self, inputs: Iterable[Path] = (), overwrite: bool = False, paired: bool = False
    ) -> None:
        self._inputs, self._overwrite, self._paired = list(inputs), overwrite, paired
        self._staged: dict[Path, Path] = {}
        self._placed: dict[Path, os.stat_result] = {}
        self._displaced: dict[Path, Path] = {}
        self._stack = contextlib.ExitStack()

    def _check_one(self, path: Path) -> None:
        if not os.path.isdir(path.parent):
            raise FormatError(f"cannot write {path}: there is no folder {path.parent}")
        if not os.access(path.parent, os.W_OK):
            raise FormatError(f"cannot write {path}: no permission in {path.parent}")
        if os.path.isdir(path):
            raise FormatError(f"cannot write {path}: it is a folder")
        if any(_carries(path, source) for source in self._inputs):
            raise FormatError(f"{path} is an input, and is never overwritten; choose another name")
        if os.path.lexists(path) and not self._overwrite:
            raise _taken(path)

    def check(self, paths: list[Path]) -> None:
        """Refuse paths that may not be written. Call it before long work, to fail early."""
        seen = set()
        for path in paths:
            if _entry(path) in seen:
                raise FormatError(f"two outputs would both be {path}")
            seen.add(_entry(path))
            self._check_one(path)
        if self._paired:
            _refuse_mismatch(dict.fromkeys(paths))

    def stage(self, path: Path) -> Path:
        """Where to write what is to become `path`."""
        if path in self._staged:
            raise FormatError(f"two outputs would both be {path}")
        self._check_one(path)
        self._staged[path] = _beside(path)
        return self._staged[path]

    def write_lines(self, path: Path, lines: Iterable[str]) -> None:
        """Stage a text file."""
        self.stage(path).write_bytes(
            "".join(f"{line}\n" for line in lines).encode(errors="replace")
        )

    @property
    def paths(self) -> list[Path]:
        """The outputs so far."""
        return list(self._staged)

    def _place(self, path: Path, staged: Path) -> None:
        """Each step is noted before it is taken, so that `_undo` may come at any moment."""
        self._placed[path] = staged.stat()
        try:
            os.link(staged, path)  # unlike a rename, it never replaces another job's file
        except FileExistsError:
            raise _taken(path) from None
        except OSError:  # this file system has no links
            staged.replace(path)

    def _commit(self) -> None:
        """Another job may have written since the first check, so check again, in turn."""
        with contextlib.ExitStack() as turns:
            for folder in sorted({path.parent.resolve() for path in self._staged}):
                turns.enter_context(turn_in(folder))
            turns.enter_context(cleaned_if_stopped(self._undo))
            turns.callback(self._undo)
            self.check(self.paths)
            for path in filter(os.path.lexists, self._staged if self._overwrite else ()):
                self._displaced[path] = _beside(path)
                path.replace(self._displaced[path])
            for path in sorted(self._staged):
                self._place(path, self._staged[path])
            self._placed = {}  # from here on, they stay

    def _undo(self) -> None:
        """Remove the temporary files, and put back what was there unless all are in place."""
        for path, own in self._placed.items():
            with contextlib.suppress(OSError):
                if os.path.samestat(own, path.lstat()):
                    path.unlink()
        for path, old in self._displaced.items():
            with contextlib.suppress(OSError):
                if os.path.lexists(path):
                    old.unlink()
                else:
                    old.replace(path)
        for staged in self._staged.values():
            with contextlib.suppress(OSError):
                staged.unlink()
        self._placed, self._displaced = {}, {}

    def __enter__(self) -> Self:
        self._stack.enter_context(cleaned_if_stopped(self._undo))
        self._stack.callback(self._undo)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        try:
            with self._stack:
                if error is None:
                    self._commit()
        except OSError as failure:
            error = failure
        if isinstance(error, OSError):
            names = ", ".join(map(str, self.paths[:3]))
            raise FormatError(
                f"cannot write {names}: {(error.strerror or str(error)).lower()}"
            ) from error
