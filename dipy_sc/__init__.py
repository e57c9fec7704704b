"""Gradient directions for diffusion MRI, chosen by spherical codes.

Angles are in degrees, inputs are never changed, and bad input raises `SchemeError`.

Options with one meaning wherever they appear
---------------------------------------------
weight : float, default 0.5
    The objective is weight * (mean separation of the shells) + (1 - weight) * (separation of all
    shells together).
shell_weights : "count", "equal" or numbers, default "count"
    The shells' shares in that mean.
antipodal : bool, default True
    False treats u and -u as different points.
tolerance : float, optional
    b-values this close are one shell; see `find_shells`.
solver : str or PuLP solver, optional
    For MILP and proofs; HiGHS by default.
rng : int or numpy Generator, default 0
    The same call gives the same result, whatever `num_threads` is, unless `time_limit` is set.
effort : float, default 1
    Scales the work, which is counted in steps.
time_limit : float, optional
    Seconds, not counting compilation, after which the best so far is returned.
num_threads : int, optional
    All usable cores by default.
progress : bool, default False
    Show a progress bar.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from dipy_sc._errors import FormatError, SchemeError, SchemeWarning
from dipy_sc._version import __version__

if TYPE_CHECKING:
    from dipy_sc import algorithms
    from dipy_sc._generate import generate
    from dipy_sc._quality import Quality, ShellQuality, assess
    from dipy_sc._reorder import reorder
    from dipy_sc._rotate import rotate
    from dipy_sc._selection import Selection
    from dipy_sc._shells import Shell, find_shells
    from dipy_sc._signs import balance_signs
    from dipy_sc._split import split
    from dipy_sc._subsample import subsample
    from dipy_sc._tables import take
    from dipy_sc.io import read_gradients, take_volumes, write_gradients
    from dipy_sc.report._plot import plot

# Each name is imported on first use, so that `dipy-sc --help` waits for neither dipy nor numba.
_HOMES = {
    "Quality": "_quality",
    "Selection": "_selection",
    "Shell": "_shells",
    "ShellQuality": "_quality",
    "assess": "_quality",
    "balance_signs": "_signs",
    "find_shells": "_shells",
    "generate": "_generate",
    "plot": "report._plot",
    "read_gradients": "io",
    "reorder": "_reorder",
    "rotate": "_rotate",
    "split": "_split",
    "subsample": "_subsample",
    "take": "_tables",
    "take_volumes": "io",
    "write_gradients": "io",
}

__all__ = [
    "FormatError",
    "Quality",
    "SchemeError",
    "SchemeWarning",
    "Selection",
    "Shell",
    "ShellQuality",
    "__version__",
    "algorithms",
    "assess",
    "balance_signs",
    "find_shells",
    "generate",
    "plot",
    "read_gradients",
    "reorder",
    "rotate",
    "split",
    "subsample",
    "take",
    "take_volumes",
    "write_gradients",
]


def __getattr__(name: str) -> Any:
    if name == "algorithms":
        return _import_module("dipy_sc.algorithms")
    if name in _HOMES:
        return getattr(_import_module(f"dipy_sc.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dipy_sc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
