"""Coordination with other processes: cleanup on termination signals, and folder locks."""

import contextlib
import functools
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType

from dipy_sc.base._messages import warn

LOCK = ".dipy-sc.lock"

_POLL_SECONDS, _GRACE_SECONDS = 0.2, 2  # the latter for cleaning up

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_cleaners: list[tuple[int, Callable[[], None]]] = []  # with process IDs, as a fork inherits them


def _handle_stop(number: int, frame: FrameType | None) -> None:
    """Run the cleanup functions, and then terminate by the same signal, as the sender expects."""
    for process, clean in reversed(_cleaners):
        if process == os.getpid():
            with contextlib.suppress(OSError):
                clean()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # PID 1 in a container ignores its own signal


@contextlib.contextmanager
def cleanup_on_signal(clean: Callable[[], None]) -> Iterator[None]:
    """Call `clean` if SIGTERM or SIGHUP arrives in the block. Existing handlers are kept."""
    handled = []
    if threading.current_thread() is threading.main_thread():
        handled = [number for number in _STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
    entry = os.getpid(), clean
    _cleaners.append(entry)
    for number in handled:
        signal.signal(number, _handle_stop)
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
        _cleaners.remove(entry)


@functools.cache
def _watch_parent(process: int) -> None:
    import multiprocessing

    parent, first = multiprocessing.parent_process(), os.getppid()

    def watch() -> None:
        # Forked siblings keep a dead parent's sentinel open, so the parent's ID is watched too.
        while parent is not None and parent.is_alive() and os.getppid() == first:
            time.sleep(_POLL_SECONDS)
        signal.raise_signal(signal.SIGTERM)
        time.sleep(_GRACE_SECONDS)
        os._exit(1)

    if parent is not None:
        threading.Thread(target=watch, daemon=True).start()


def end_with_parent() -> None:
    """Make a worker process end soon after the process that started it, even if that is killed."""
    _watch_parent(os.getpid())


def _acquire(path: Path, required: bool) -> Callable[[], None]:
    """Wait for the lock, and return the function that releases it and removes its file."""
    try:
        import fcntl
    except ImportError:  # Windows
        from filelock import FileLock

        lock = FileLock(path)
        lock.acquire()
        return lock.release

    def release() -> None:
        with contextlib.suppress(OSError):
            path.unlink()
        os.close(file)

    while True:
        try:
            file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError:  # the folder cannot be written, which the caller reports
            return lambda: None
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError:
            if required:
                warn("this file system has no locks, so run only one job on an output at a time")
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file), path.stat()):
                return release
        os.close(file)  # the previous holder removed the file, so try again


@contextlib.contextmanager
def locked_folder(folder: Path, topic: str = "") -> Iterator[None]:
    """Hold an exclusive lock on a folder, waiting for other dipy-sc jobs to release it.

    Locks with different values of `topic` are independent. Jobs of a study depend on such locks,
    and get a warning where the file system has none.
    """
    release = _acquire(folder / (LOCK + topic), required=bool(topic))
    try:
        with cleanup_on_signal(release):
            yield
    finally:
        release()
