"""Atomic outputs, which never overwrite an input or mix with the files of another job."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Self

from dipy_sc.base._messages import FormatError, opt
from dipy_sc.io._files.paths import NIFTI_SUFFIXES, append_suffix, matching_suffix, strip_suffix
from dipy_sc.io._files.processes import cleanup_on_signal, locked_folder

TEMPORARY_PATTERN = ".dipy-sc-*.part"  # only SIGKILL leaves such files behind

_PAIRED_TABLES = (".bvec", ".b")


def temporary_path(path: Path) -> Path:
    """Return an unused name in the folder of `path`."""
    return path.with_name(TEMPORARY_PATTERN.replace("*", secrets.token_hex(6)))


def _exists_error(path: Path) -> FormatError:
    return FormatError(f"{path} exists; choose another name, or pass {opt('overwrite', True)}")


def _directory_entry(path: Path) -> str:
    """Return the path with its folder resolved, but without following a final symlink."""
    return os.path.join(os.path.realpath(path.parent), path.name)


def _would_alter(path: Path, source: Path) -> bool:
    """Return whether replacing `path` would change the content that is read from `source`.

    A symlink is replaced rather than written through, so one that only shares its target with an
    input, as in git-annex, does not alter that input.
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
    """Raise if an existing image or table would appear to be paired with a new output."""
    for path in paths:
        stem = strip_suffix(path, NIFTI_SUFFIXES + _PAIRED_TABLES)
        counterparts = [append_suffix(stem, suffix) for suffix in NIFTI_SUFFIXES]
        if matching_suffix(path, NIFTI_SUFFIXES):
            counterparts += [append_suffix(stem, suffix) for suffix in _PAIRED_TABLES]
            counterparts += filter(_lists_volumes, [append_suffix(stem, ".json")])
        elif not matching_suffix(path, _PAIRED_TABLES):
            continue
        for other in counterparts:
            if other not in paths and os.path.exists(other):
                raise FormatError(
                    f"{other} would be mistaken for part of the new {path.name}, but would not "
                    "match it; choose another name, or remove that file"
                )


class Outputs:
    """Files that are written under temporary names, and committed together on success.

    With `paired`, it is an error if an older image or table with the same stem would remain beside
    them.
    """

    def __init__(
        self, inputs: Iterable[Path] = (), overwrite: bool = False, paired: bool = False
    ) -> None:
        self._inputs, self._overwrite, self._paired = list(inputs), overwrite, paired
        self._staged: dict[Path, Path] = {}
        self._placed: dict[Path, os.stat_result] = {}
        self._backups: dict[Path, Path] = {}
        self._stack = contextlib.ExitStack()

    def _check_one(self, path: Path) -> None:
        if not os.path.isdir(path.parent):
            raise FormatError(f"cannot write {path}: there is no folder {path.parent}")
        if not os.access(path.parent, os.W_OK):
            raise FormatError(f"cannot write {path}: no permission in {path.parent}")
        if os.path.isdir(path):
            raise FormatError(f"cannot write {path}: it is a folder")
        if any(_would_alter(path, source) for source in self._inputs):
            raise FormatError(f"{path} is an input, and is never overwritten; choose another name")
        if os.path.lexists(path) and not self._overwrite:
            raise _exists_error(path)

    def check(self, paths: list[Path]) -> None:
        """Raise if any path may not be written. Call this before long work, to fail early."""
        seen = set()
        for path in paths:
            if _directory_entry(path) in seen:
                raise FormatError(f"two outputs would both be {path}")
            seen.add(_directory_entry(path))
            self._check_one(path)
        if self._paired:
            _refuse_mismatch(dict.fromkeys(paths))

    def stage(self, path: Path) -> Path:
        """Return the temporary path to write to, which becomes `path` on commit."""
        if path in self._staged:
            raise FormatError(f"two outputs would both be {path}")
        self._check_one(path)
        self._staged[path] = temporary_path(path)
        return self._staged[path]

    def write_lines(self, path: Path, lines: Iterable[str]) -> None:
        """Stage a text file."""
        self.stage(path).write_bytes(
            "".join(f"{line}\n" for line in lines).encode(errors="replace")
        )

    @property
    def paths(self) -> list[Path]:
        """The final paths of the outputs that have been staged."""
        return list(self._staged)

    def _place(self, path: Path, staged: Path) -> None:
        """Move a file into place, recording the step first so that `_undo` is always safe."""
        self._placed[path] = staged.stat()
        try:
            os.link(staged, path)  # unlike a rename, it never replaces another job's file
        except FileExistsError:
            raise _exists_error(path) from None
        except OSError:  # this file system has no hard links
            staged.replace(path)

    def _commit(self) -> None:
        """Lock the folders, check again for files from other jobs, and move all into place."""
        with contextlib.ExitStack() as locks:
            for folder in sorted({path.parent.resolve() for path in self._staged}):
                locks.enter_context(locked_folder(folder))
            locks.enter_context(cleanup_on_signal(self._undo))
            locks.callback(self._undo)
            self.check(self.paths)
            for path in filter(os.path.lexists, self._staged if self._overwrite else ()):
                self._backups[path] = temporary_path(path)
                path.replace(self._backups[path])
            for path in sorted(self._staged):
                self._place(path, self._staged[path])
            self._placed = {}  # the commit is complete, so `_undo` keeps the outputs

    def _undo(self) -> None:
        """Remove the temporary files, and restore the old ones unless the commit completed."""
        for path, own in self._placed.items():
            with contextlib.suppress(OSError):
                if os.path.samestat(own, path.lstat()):
                    path.unlink()
        for path, old in self._backups.items():
            with contextlib.suppress(OSError):
                if os.path.lexists(path):
                    old.unlink()
                else:
                    old.replace(path)
        for staged in self._staged.values():
            with contextlib.suppress(OSError):
                staged.unlink()
        self._placed, self._backups = {}, {}

    def __enter__(self) -> Self:
        self._stack.enter_context(cleanup_on_signal(self._undo))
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
