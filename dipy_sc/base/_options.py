"""Options as frozen values. A field holds an option's default, check and help, once.

Python keywords, flags and traits all become such values through `Options.of`. The groups here are
shared; a job's options inherit from them, and stand beside the code that uses them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._messages import opt

# How a front end takes an option; `cli/_kinds.py` and `nipype_interfaces/_specs.py` know each.
Kind = Literal[
    "int", "float", "str", "bool", "ints", "floats", "names", "formats", "file", "files", "table",
    "prefix", "optional prefix", "axes", "counts", "shell counts", "parts", "indices", "volumes",
    "b0s", "shell_weights",
]  # fmt: skip
Counts = int | str | Sequence[int | str] | Mapping[float, int | str]
ShellWeights = str | Sequence[float] | np.ndarray

REQUIRED: Any = MISSING  # as a default
MAX_NOISE = 1.1
SHELL_WEIGHT_RULES = ("count", "equal")
_MOST_EFFORT = 1e6  # keeps every count of steps within 64 bits


@dataclass(frozen=True)
class Option:
    """What is known of an option.

    Attributes
    ----------
    check : from a value and the option's name to the value cleaned; not asked about a default None.
    choices : the values allowed, which the help lists.
    flags : on the command line, where not simply the name. One without a dash is an argument.
    cited : whether the sentence for a paper's methods names it, when it is set.
    shapes : False if it never changes a result.
    """

    default: Any
    kind: Kind
    text: str
    check: Callable[[Any, str], Any] | None = None
    choices: Sequence[str] = ()
    flags: Sequence[str] = ()
    cited: bool = False
    shapes: bool = True

    @property
    def help(self) -> str:
        """The text, with the choices."""
        return f"{self.text}: {', '.join(self.choices)}" if self.choices else self.text


def option(default: Any, kind: Kind, text: str, check: Any = None, **more: Any) -> Any:
    """Declare a field of `Options`; the arguments are those of `Option`."""
    return field(default=default, metadata={"option": Option(default, kind, text, check, **more)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked when made. A subclass checks combinations in its own `__post_init__`."""

    def __post_init__(self) -> None:
        for name, known in self.described().items():
            value = getattr(self, name)
            if value is None and known.default is None:
                continue
            if known.choices:
                _checks.one_of(value, opt(name), known.choices)
            if known.check is not None:
                object.__setattr__(self, name, known.check(value, opt(name)))

    @classmethod
    def described(cls) -> dict[str, Option]:
        """Each option by its name."""
        return {each.name: each.metadata["option"] for each in fields(cls)}

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """From those of the values that it has a field for."""
        return cls(**{name: values[name] for name in cls.described() if name in values})

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        changed = {}
        for name, known in self.described().items():
            value = getattr(self, name)
            if known.default is None:
                same = value is None
            else:
                same = _checks.listed(value) == _checks.listed(known.default)
            if not same:
                changed[name] = value
        return changed


def _shell_weights(value: Any, name: str) -> ShellWeights:
    if isinstance(value, str):
        return _checks.one_of(value, f"{name} (unless numbers)", SHELL_WEIGHT_RULES)
    return [_checks.number(share, name) for share in _checks.listed(value)]


def _rng(value: Any, name: str) -> "int | np.random.Generator":
    if isinstance(value, int) or not isinstance(value, np.random.Generator):
        return _checks.whole(value, f"{name} (unless a Generator)", low=0)
    return value


@dataclass(frozen=True, kw_only=True)
class Scoring(Options):
    """What the shells are, and how their separations add up."""

    tolerance: float | None = option(
        None, "float", "b-values this close are one shell (default 5 percent)", _checks.number
    )
    weight: float = option(
        0.5,
        "float",
        "single shells against all together, 0 to 1",
        partial(_checks.number, high=1),
        cited=True,
    )
    shell_weights: ShellWeights = option(
        "count",
        "shell_weights",
        "the shells' shares: count, equal, or numbers",
        _shell_weights,
        cited=True,
    )
    antipodal: bool = option(True, "bool", "treat u and -u as one direction", cited=True)


@dataclass(frozen=True, kw_only=True)
class Searching(Options):
    """The work that a search may do."""

    rng: "int | np.random.Generator" = option(
        0, "int", "the random seed", _rng, flags=("--rng", "--seed")
    )
    effort: float = option(
        1.0,
        "float",
        "scales the work done",
        partial(_checks.positive, high=_MOST_EFFORT),
        cited=True,
    )
    time_limit: float | None = option(
        None,
        "float",
        "seconds after which the best so far is returned",
        _checks.positive,
        cited=True,
    )
    num_threads: int | None = option(
        None, "int", "threads to use; the result does not depend on it", _checks.whole, shapes=False
    )
    progress: bool = option(False, "bool", "show a progress bar", shapes=False)


@dataclass(frozen=True, kw_only=True)
class Solving(Searching, Scoring):
    """For the jobs that may call a solver."""

    solver: Any = option(None, "str", "the PuLP solver for MILP and proofs (default HiGHS)")
