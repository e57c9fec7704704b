"""The options that the command line and the Nipype nodes offer, each described once.

Defaults are those of the Python functions, so the text here only mentions them.
"""

from dataclasses import dataclass
from typing import Literal

from dipy_sc import _names

# "b0s" is a rule or a count, and "shell_weights" a rule or numbers.
Kind = Literal["int", "float", "str", "bool", "ints", "floats", "b0s", "shell_weights"]


@dataclass(frozen=True)
class Option:
    """What an option takes and does. A "bool" that is `on` by default is switched off by a flag."""

    kind: Kind
    text: str
    on: bool = False


def _any_of(choices: tuple[str, ...]) -> str:
    return ", ".join(choices[:-1]) + " or " + choices[-1]


_DESIGN = {
    "bvals": Option("floats", "the b-value of each shell in s/mm2 (default 1000)"),
    "n_b0": Option("int", "b0 volumes: one first, the others spread evenly (default 1)"),
    "b0_every": Option("int", "in place of a count: make the first and every n-th volume a b0"),
    "method": Option(
        "str", f"{_any_of(_names.DESIGN_METHODS)} (default auto: catalogue, else search)"
    ),
    "ordered": Option("bool", "interleave the shells and make every prefix even", on=True),
    "balanced": Option("bool", "choose signs that cover the whole sphere", on=True),
    "both_signs": Option("bool", "follow the directions with their opposites"),
}
_SUBSET = {
    "fraction": Option("float", "the share of each shell to keep"),
    "b0s": Option("b0s", "b0s to keep: all (default), none, proportional, or a count"),
    "keep": Option("ints", "volumes that must stay, numbered from 0"),
}
_CHOICE = {
    "method": Option(
        "str", f"{_any_of(_names.DISCRETE_METHODS)} (default auto: search, then try a proof)"
    )
}
_ORDER = {
    "keep_first": Option("int", "leave this many volumes where they are (default 0)"),
    "method": Option("str", f"{_any_of(_names.ORDER_METHODS)} (default auto)"),
    "objective": Option(
        "str", "separation (default), or duty_cycle for the least peak gradient load"
    ),
    "window": Option("int", "volumes over which duty_cycle sums the load (default 10)"),
}
_FIT = {
    "objective": Option(
        "str",
        "auto (default): the widest separation at which every shell fits well; separation: the "
        "widest of all; fit: the best harmonic fit",
    ),
    "max_noise": Option(
        "float", "for auto: a shell's noise may be this many times its reference (default 1.1)"
    ),
    "sh_order_max": Option(
        "int", "the harmonic order that is to fit well (default: the highest supported, at most 8)"
    ),
}
_TOLERANCE = {"tolerance": Option("float", "b-values this close are one shell (default 5 percent)")}
_WEIGHT = {"weight": Option("float", "single shells against all together, 0 to 1 (default 0.5)")}
_WEIGHTS = _WEIGHT | {
    "shell_weights": Option(
        "shell_weights", "the shells' shares: count (default), equal, or numbers"
    )
}
_ANTIPODAL = {"antipodal": Option("bool", "treat u and -u as one direction", on=True)}
_SOLVER = {"solver": Option("str", "the PuLP solver for MILP and proofs (default HiGHS)")}
_BUDGET = {
    "rng": Option("int", "the random seed (default 0)"),
    "effort": Option("float", "scales the work done (default 1)"),
    "time_limit": Option("float", "seconds after which the best so far is returned"),
    "num_threads": Option("int", "threads to use; the result does not depend on it"),
    "progress": Option("bool", "show a progress bar"),
}

NOT_SHAPING = ("num_threads", "progress")  # they never change a result

READING = {
    "in_format": Option("str", f"{_any_of(_names.READABLE_FORMATS)} (default: by content)"),
    "b_max": Option("float", "the b of a unit vector in a Siemens or GE file: the console's b"),
    "n_volumes": Option("int", "picks the set of this size from a file with several"),
    "bvals": Option("floats", "b-values for a file that has only directions"),
    "b0_threshold": Option("float", "volumes with b up to this are b0s (default 50)"),
    "drop_trace": Option("bool", "leave out weighted volumes that have no direction"),
}

# By the name of the Python function.
OF = {
    "generate": _DESIGN | _FIT | _WEIGHTS | _ANTIPODAL | _SOLVER | _BUDGET,
    "subsample": _SUBSET | _CHOICE | _FIT | _TOLERANCE | _WEIGHTS | _ANTIPODAL | _SOLVER | _BUDGET,
    "split": _CHOICE | _FIT | _TOLERANCE | _WEIGHTS | _ANTIPODAL | _SOLVER | _BUDGET,
    "reorder": _ORDER | _TOLERANCE | _WEIGHT | _ANTIPODAL | _BUDGET,
    "balance_signs": _TOLERANCE | _WEIGHTS | _BUDGET,
    "rotate": _BUDGET,
    "assess": _TOLERANCE | _WEIGHTS | _ANTIPODAL,
}

# All that the array functions take between them.
ALGORITHMS = _WEIGHTS | _ANTIPODAL | _SOLVER | _BUDGET
ALGORITHMS["trust_radius"] = Option("float", "degrees that a direction may move between centrings")
