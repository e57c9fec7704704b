"""Copying a file as cheaply as its file system allows."""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

_FICLONE = 0x40049409  # Linux's request for a copy-on-write clone, as Btrfs, XFS and ZFS offer
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")


def _cloned(source: Path, target: Path) -> bool:
    """Try to make a clone, which shares the source's blocks until either file is changed."""
    with suppress(OSError, ImportError, AttributeError):
        if sys.platform == "linux":
            import fcntl

            with source.open("rb") as read, target.open("wb") as written:
                fcntl.ioctl(written, _FICLONE, read.fileno())
            return True
        if sys.platform == "darwin":
            import ctypes

            return not ctypes.CDLL(None).clonefile(os.fsencode(source), os.fsencode(target), 0)
    return False


def copy_file(source: Path, target: Path) -> None:
    """Copy a file with its times, as a clone where that is possible."""
    if not _cloned(source, target):
        shutil.copyfile(source, target)
    os.utime(target, (source.stat().st_atime, source.stat().st_mtime))


def is_unfetched(path: Path) -> bool:
    """Return whether a file is a dangling link or a pointer, as in git-annex or Git LFS."""
    try:
        with path.open("rb") as file:
            return file.read(max(map(len, _POINTERS))).startswith(_POINTERS)
    except OSError:
        return not path.exists()
