"""Kernels that `dipy-sc compile` has built for all users.

numba's cache serves only the users who can write to it. Jobs only read these files, and try them
before that cache. A file's name identifies its sources and its target machine.
"""

import os
import pickle
import secrets
import sys
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

INSTALL = Path(__file__).with_name("_compiled")


def _checksum(value: object) -> str:
    return f"{zlib.crc32(repr(value).encode()):08x}"


@cache
def source_mark() -> str:
    """Return a checksum of every file that can hold a kernel or one of its constants."""
    return _checksum([path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))])


def processor() -> tuple[str, str, str]:
    """The platform, model and features for which numba compiles here."""
    from numba.core.registry import cpu_target

    return cpu_target.target_context.codegen().magic_tuple()


@cache
def machine_mark() -> str:
    """Return a checksum of the processor and the versions of numba and Python."""
    import numba

    return _checksum([processor(), numba.__version__, sys.implementation.cache_tag])


def folders() -> list[Path]:
    """Return the folder in the install, and one in NUMBA_CACHE_DIR for read-only installs."""
    named = os.environ.get("NUMBA_CACHE_DIR")
    return [INSTALL, Path(named, "dipy-sc")] if named else [INSTALL]


def built_for_others() -> bool:
    """Whether there are kernels, but none for this machine."""
    names = [path.name for folder in folders() for path in folder.glob(f"{source_mark()}-*")]
    return bool(names) and not any(machine_mark() in name for name in names)


class Cache:
    """A replacement for a kernel's numba cache. If `into` is given, only that folder is used."""

    def __init__(self, name: str, own: Any, into: Path | None) -> None:
        self._name, self._own, self._into = name, own, into

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def _file(self, signature: Any) -> str:
        types = _checksum(list(map(str, signature)))
        return f"{source_mark()}-{machine_mark()}-{self._name}-{types}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None."""
        from numba.core.compiler import CompileResult

        context.refresh()
        for folder in folders() if self._into is None else [self._into]:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                data = pickle.loads((folder / self._file(signature)).read_bytes())
                return CompileResult._rebuild(context, *data)
        return self._own.load_overload(signature, context) if self._into is None else None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store a kernel that has just been compiled."""
        from numba.core.serialize import dumps

        if self._into is None:
            with suppress(OSError):  # a full disk must not fail the job
                self._own.save_overload(signature, result)
            return
        partial = self._into / f".{secrets.token_hex(6)}.part"
        try:
            partial.write_bytes(dumps(result._reduce()))
            partial.replace(self._into / self._file(signature))
        finally:
            partial.unlink(missing_ok=True)
