"""How kernels are compiled: serial, without the GIL, cached where possible, and announced."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call.

    Kernels are serial because numba's own thread pool does not survive a fork; `Budget.map`
    runs them side by side.
    """
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(_Function, numba.njit(**options)(function))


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
                "dipy-sc: compiling for this machine; later runs reuse the result if it can be saved"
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
