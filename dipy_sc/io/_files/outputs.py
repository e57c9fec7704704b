"""Atomic outputs, which never overwrite an input or mix with the files of another job."""

import contextlib
import filecmp
import os
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path
from types import TracebackType
from typing import Self

from dipy_sc.base._messages import FormatError, opt
from dipy_sc.io._files.paths import unchanging_folders
from dipy_sc.io._files.processes import cleanup_on_signal, locked_folder

TEMPORARY_PATTERN = ".dipy-sc-*.part"  # only SIGKILL leaves such files behind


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


def _size(path: Path) -> int:
    return path.stat().st_size if os.path.exists(path) else 0


class Outputs:
    """Files that are written under temporary names, and committed together on success.

    Each of `last_checks` is called while the folders are locked, before any file is moved. It
    raises, or returns the old files that are to be removed.
    """

    def __init__(self, inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
        self._inputs, self._overwrite = set(inputs), overwrite
        self.last_checks: list[Callable[[], list[Path]]] = []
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

    def is_changed(self, path: Path) -> bool:
        """Return whether a file exists, and the one staged in its place has other content."""
        with contextlib.suppress(KeyError, OSError):
            return not filecmp.cmp(self._staged[path], path, shallow=False)
        return False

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
            with unchanging_folders():
                obsolete = [path for check in self.last_checks for path in check()]
            self.check(self.paths + obsolete)
            for path in filter(os.path.lexists, self.paths + obsolete if self._overwrite else ()):
                self._backups[path] = temporary_path(path)
                path.replace(self._backups[path])
            for path in sorted(self._staged):
                self._place(path, self._staged[path])
            self._placed = {}  # the commit is complete, so `_undo` keeps the outputs
            for path in obsolete:
                self._backups[path].unlink()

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
        # The largest files are the likeliest to have met a limit on size.
        largest = sorted(self._staged, key=lambda path: -_size(self._staged[path]))[:3]
        try:
            with self._stack:
                if error is None:
                    self._commit()
        except OSError as failure:
            error = failure
        if isinstance(error, OSError):
            names = ", ".join(map(str, largest))
            raise FormatError(
                f"cannot write {names}: {(error.strerror or str(error)).lower()}"
            ) from error
