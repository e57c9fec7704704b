"""How kernels are compiled: serial, without the GIL, cached where possible, and announced."""

import logging
import threading
import time
import zlib
from collections.abc import Callable
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
}

# A cast for use in kernels. Given a plain constant, numba compiles a copy of the callee for it.
as_int: Callable[[Any], int] = cast(Any, np.int64)


@cache
def _fingerprint() -> str:
    """Changes with any file that holds a kernel or a constant for one."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return f"{zlib.crc32(sources):08x}"


class _Clock:
    """Keeps the time that loading and compiling take."""

    def __init__(self) -> None:
        self.depth = 0
        self.began = 0.0
        self.seconds = 0.0

    def stop(self) -> None:
        if self.depth == 0:
            self.began = time.monotonic()
        self.depth += 1

    def resume(self) -> None:
        if self.depth == 1:
            self.seconds += time.monotonic() - self.began
        self.depth -= 1


_clock, _loading = _Clock(), threading.Lock()


def working_clock() -> float:
    """Seconds on a clock that stands still while numba loads or compiles."""
    now = _clock.began if _clock.depth else time.monotonic()
    return now - _clock.seconds


@cache
def _announce() -> None:
    logging.getLogger("dipy_sc").warning(
        "dipy-sc: compiling on first use, which takes about 30 s; the result is cached"
    )


@cache
def _numba() -> Any:
    """Import numba, and listen to its compilations."""
    _clock.stop()
    try:
        import numba
        from numba.core import event
    finally:
        _clock.resume()

    class Compilations(event.Listener):
        def on_start(self, happening: Any) -> None:
            _clock.stop()
            if (happening.data["dispatcher"].py_func.__module__ or "").startswith("dipy_sc."):
                _announce()

        def on_end(self, happening: Any) -> None:
            _clock.resume()

    event.register("numba:compile", Compilations())
    return numba


class _Deferred:
    """A function that goes to numba only when it is first needed: importing numba is slow."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options, self._jitted = function, _OPTIONS | options, None
        update_wrapper(self, function)

    def _dispatcher(self) -> Any:
        with _loading:
            if self._jitted is None:
                njit = _numba().njit
                if self._options.get("cache"):
                    # numba sees an edit only in the kernel's own file, but names its cache so.
                    self._function.__qualname__ += f"_{_fingerprint()}"
                try:
                    self._jitted = njit(**self._options)(self._function)
                except RuntimeError:  # no cache folder is writable
                    self._jitted = njit(**self._options | {"cache": False})(self._function)
        return self._jitted

    def __call__(self, *arguments: Any) -> Any:
        return (self._jitted or self._dispatcher())(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks of a global that compiled code refers to."""
        return self._dispatcher()._numba_type_


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call.

    Kernels are serial because numba's own thread pool does not survive a fork; `Budget.map`
    runs them side by side.
    """
    return cast(_Function, _Deferred(function, {"cache": True}))


def inner(function: _Function) -> _Function:
    """Compile a step that only kernels call. It may not allocate arrays.

    It needs no cache or Python wrapper of its own, and counts no references: with tuples of
    arrays as arguments, the counting would take longer than the step.
    """
    return cast(_Function, _Deferred(function, {"no_cpython_wrapper": True, "_nrt": False}))


@inner
def below(n: int, rng: np.random.Generator) -> int:
    """A random whole number under n; `rng.integers` is far slower to compile and to run."""
    return int(rng.random() * n)
