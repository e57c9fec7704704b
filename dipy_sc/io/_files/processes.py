"""Living with other processes: cleaning up when told to stop, and taking turns in a folder."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType

LOCK = ".dipy-sc.lock"

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_cleaners: list[tuple[int, Callable[[], None]]] = []  # with their processes: a fork inherits them


def _stop(number: int, frame: FrameType | None) -> None:
    """Clean up, and then die of the signal, as the sender expects."""
    for process, clean in reversed(_cleaners):
        if process == os.getpid():
            with contextlib.suppress(OSError):
                clean()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process does not die of its own signal


@contextlib.contextmanager
def cleaned_if_stopped(clean: Callable[[], None]) -> Iterator[None]:
    """Call `clean` if a scheduler stops us meanwhile. A program's own handlers are left alone."""
    taken = []
    if threading.current_thread() is threading.main_thread():
        taken = [number for number in _STOPS if signal.getsignal(number) == signal.SIG_DFL]
    entry = os.getpid(), clean
    _cleaners.append(entry)
    for number in taken:
        signal.signal(number, _stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        _cleaners.remove(entry)


def _acquire(path: Path) -> int | None:
    """The open lock file; None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        try:
            file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError:
            return None
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file), path.stat()):
                return file
        os.close(file)  # its last holder has removed it


@contextlib.contextmanager
def turn_in(folder: Path, topic: str = "") -> Iterator[None]:
    """Wait until no other of our jobs is putting files in place in a folder.

    With a `topic`, wait only for those that named the same.
    """
    path = folder / (LOCK + topic)
    file = _acquire(path)

    def release() -> None:
        if file is not None:
            with contextlib.suppress(OSError):
                path.unlink()
            os.close(file)

    try:
        with cleaned_if_stopped(release):
            yield
    finally:
        release()
