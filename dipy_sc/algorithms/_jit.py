"""How kernels are compiled: serial, without the GIL, cached where possible, and announced."""

import logging
import time
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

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


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call.

    Kernels are serial because numba's own thread pool does not survive a fork; `Budget.map`
    runs them side by side.
    """
    # numba notices an edit only in the kernel's own file, but names its cache after the function.
    function.__qualname__ += f"_{_fingerprint()}"
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inner(function: _Function) -> _Function:
    """Compile a step that only kernels call. It may not allocate arrays.

    It needs no cache or Python wrapper of its own, and counts no references: with tuples of
    arrays as arguments, the counting would take longer than the step.
    """
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "_nrt": False}
    return cast(_Function, numba.njit(**bare, **_OPTIONS)(function))


@inner
def below(n: int, rng: np.random.Generator) -> int:
    """A random whole number under n; `rng.integers` is far slower to compile and to run."""
    return int(rng.random() * n)


class _Compilations(event.Listener):
    """Announces the first compilation, and keeps the time that all of them take."""

    def __init__(self) -> None:
        self.announced = False
        self.depth = 0
        self.began = 0.0
        self.seconds = 0.0

    def on_start(self, happening: Any) -> None:
        if self.depth == 0:
            self.began = time.monotonic()
        self.depth += 1
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("dipy_sc.") and not self.announced:
            self.announced = True
            logging.getLogger("dipy_sc").warning(
                "dipy-sc: compiling on first use, which takes about 30 s; the result is cached"
            )

    def on_end(self, happening: Any) -> None:
        if self.depth == 1:
            self.seconds += time.monotonic() - self.began
        self.depth -= 1


_compilations = _Compilations()
event.register("numba:compile", _compilations)


def working_clock() -> float:
    """Seconds on a clock that stands still while numba compiles."""
    now = _compilations.began if _compilations.depth else time.monotonic()
    return now - _compilations.seconds
