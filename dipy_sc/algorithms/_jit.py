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
_log = logging.getLogger("dipy_sc")


class _Clock:
    """Accumulates the time spent on loading and compiling."""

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
    """Return the time in seconds, on a clock that pauses while numba loads or compiles."""
    now = _clock.began if _clock.depth else time.monotonic()
    return now - _clock.seconds


@cache
def _announce(purpose: str) -> None:
    if _prebuilt.built_for_others() and _Kernel.into is None:
        reason = "since `dipy-sc compile` was run for another processor, numba or Python"
    else:
        reason = "which takes some seconds; the result is kept for later runs where possible"
    _log.warning("dipy-sc: compiling %s, %s", purpose, reason)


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
            for each in _Kernel.instances:
                if each.function is happening.data["dispatcher"].py_func:
                    _announce(each.purpose)

        def on_end(self, happening: Any) -> None:
            _clock.resume()

    event.register("numba:compile", Compilations())
    return numba


class _Subroutine:
    """A function that is passed to numba only when compiled code first refers to it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._types: dict[bool, Any] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        """Run the function in Python, which happens only under NUMBA_DISABLE_JIT."""
        return self.function(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """The numba type, which numba reads from any global that compiled code refers to."""
        plain = _Kernel.plain
        if plain not in self._types:
            if plain:
                self._jitted = _numba().njit(**_OPTIONS)(self.function)
                self._types[plain] = _numba().typeof(self._jitted)
            else:
                from dipy_sc.algorithms._subroutines import subroutine_type

                self._types[plain] = subroutine_type(self.function, _FAST_MATH)
        return self._types[plain]


class _Kernel:
    """A function that is compiled when it is first called, since importing numba is slow."""

    instances: ClassVar[list["_Kernel"]] = []  # the kernels of all modules imported so far
    into: ClassVar[Path | None] = None  # the folder, while `dipy-sc compile` is running
    plain: ClassVar[bool] = False  # whether only the public `njit` is used, after a failure

    def __init__(self, function: Callable[..., Any], purpose: str) -> None:
        self.function, self.purpose = function, purpose
        self.jitted: Any = None
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self.instances.append(self)
        update_wrapper(self, function)

    def _dispatcher(self) -> Any:
        numba = _numba()
        if numba.config.DISABLE_JIT:
            return np.errstate(all="ignore")(self.function)
        # numba detects edits only in the kernel's own file, and different processors that share a
        # folder compete for one cache file. The cache is named after the function, so that name
        # gets checksums of the sources and of the machine.
        machine = "plain" if self.plain else _prebuilt.machine_mark()
        self.function.__qualname__ = f"{self.function.__name__}_{_prebuilt.source_mark()}_{machine}"
        jitted = numba.njit(**_OPTIONS)(self.function)
        with suppress(RuntimeError):  # no cache folder is writable
            jitted.enable_caching()
        if not self.plain:
            jitted._cache = _prebuilt.Cache(self.name, jitted._cache, self.into)
        return jitted

    @property
    def signatures(self) -> list[Any]:
        """The type signatures that have been loaded."""
        return getattr(self.jitted, "signatures", [])

    def __call__(self, *arguments: Any) -> Any:
        if getattr(self.jitted, "overloads", None):  # `signatures` would hash every type
            return self.jitted(*arguments)
        with _loading:
            try:
                self._load(arguments)
            except Exception as error:
                if self.plain or self.into is not None:
                    raise
                _log.warning(
                    "dipy-sc: using plain numba.njit, after %s; the searches may run several times "
                    "slower than with a version of numba that dipy-sc knows",
                    type(error).__name__,
                )
                _log.debug("the fast compilation failed", exc_info=True)
                _Kernel.plain, self.jitted = True, None
                self._load(arguments)
        return self.jitted(*arguments)

    def _load(self, arguments: tuple[Any, ...]) -> None:
        self.jitted = self.jitted or self._dispatcher()
        if not _numba().config.DISABLE_JIT:
            self.jitted.compile(tuple(map(_numba().typeof, arguments)))


def kernel(purpose: str) -> Callable[[_Function], _Function]:
    """Compile a function on its first call. The message about that names its `purpose`.

    Kernels are serial because numba's own thread pool does not survive a fork; `Budget.map`
    runs them side by side. Call each with one set of types, and from `jobs/_compile.py` too.
    """

    def decorate(function: _Function) -> _Function:
        return cast(_Function, _Kernel(function, purpose))

    return decorate


def loaded() -> dict[str, list[Any]]:
    """The signatures of each kernel. `dipy-sc compile` relies on there being only one."""
    return {each.name: each.signatures for each in _Kernel.instances}


@contextmanager
def building(folder: Path) -> Iterator[None]:
    """Within this context, store each kernel that is called in `folder`, unless it is there."""
    _Kernel.into = folder
    try:
        for each in _Kernel.instances:
            each.jitted = None
        yield
    finally:
        _Kernel.into = None


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call. It may not allocate arrays or keep references."""
    return cast(_Function, _Subroutine(function))


@inner
def below(n: int, rng: np.random.Generator) -> int:
    """Return a random integer below n. `rng.integers` is far slower to compile and to run."""
    return int(rng.random() * n)
