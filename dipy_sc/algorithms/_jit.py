"""How kernels are compiled: serial, without the GIL, cached where possible, and announced."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from dipy_sc.algorithms import _prebuilt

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
    if _Deferred.into is not None:
        text = "compiling every kernel, which takes a minute or two"
    elif _prebuilt.built_for_others():
        text = (
            "compiling, since `dipy-sc compile` was run for another processor, numba or Python; "
            "this takes about 30 s"
        )
    else:
        text = (
            "compiling on first use, which takes about 30 s; the result is cached where it can be"
        )
    logging.getLogger("dipy_sc").warning("dipy-sc: %s", text)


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

    kernels: ClassVar[list["_Deferred"]] = []  # those of the modules imported so far
    into: ClassVar[Path | None] = None  # the folder, while they are being built for everybody

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, _OPTIONS | options
        self._jitted: Any = None
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        update_wrapper(self, function)

    def _compiler(self) -> Any:
        jitted = _numba().njit(**self._options)(self._function)
        if self in self.kernels:
            # numba sees an edit only in the kernel's own file, and lets the processors that share
            # a folder race for one file name; but it names its cache after the function.
            marks = f"{_prebuilt.source_mark()}_{_prebuilt.machine_mark()}"
            self._function.__qualname__ = f"{self._function.__name__}_{marks}"
            with suppress(RuntimeError):  # no cache folder is writable
                jitted.enable_caching()
            jitted._cache = _prebuilt.Cache(self.name, jitted._cache, self.into)
        return jitted

    def _dispatcher(self) -> Any:
        with _loading:
            if self._jitted is None:
                self._jitted = self._compiler()
        return self._jitted

    @property
    def signatures(self) -> list[Any]:
        """The types for which it is loaded."""
        return [] if self._jitted is None else self._jitted.signatures

    def __call__(self, *arguments: Any) -> Any:
        return (self._jitted or self._dispatcher())(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks of a global that compiled code refers to."""
        return self._dispatcher()._numba_type_


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call.

    Kernels are serial because numba's own thread pool does not survive a fork; `Budget.map`
    runs them side by side. Call each with one set of types, and from `jobs/_compile.py` too.
    """
    _Deferred.kernels.append(_Deferred(function, {}))
    return cast(_Function, _Deferred.kernels[-1])


def loaded() -> dict[str, list[Any]]:
    """The signatures of each kernel. `dipy-sc compile` relies on there being only one."""
    return {each.name: each.signatures for each in _Deferred.kernels}


@contextmanager
def building(folder: Path) -> Iterator[None]:
    """Meanwhile, each kernel that is called is put in the folder, unless it is there."""
    _Deferred.into = folder
    try:
        for each in _Deferred.kernels:
            each._jitted = None
        yield
    finally:
        _Deferred.into = None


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
