"""The best schemes that dipy-sc's own search has found in long runs, for the default weights.

`tools/build_catalogue.py` makes `catalogue.npz`. An entry is an array of unit vectors in double
precision, shell by shell, under a key such as "default 28+28+28": its kind and its counts in
ascending order. The file also holds the order and polarity of each entry, under "sequence" and the
entry's key, and the electrostatic sets that are the references for the caps.
"""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np

from dipy_sc.algorithms._objective import Objective
from dipy_sc.base._arrays import Floats, Ints

PATH = Path(__file__).with_name("catalogue.npz")
# Each kind of entry has more caps than the one before: none, the default cap on noise
# amplification, and also that on the powder error. A kind is not stored if the entry of the
# previous kind meets its caps.
KINDS = SEPARATION, NOISE_CAPPED, DEFAULT = "separation", "noise-capped", "default"
SEQUENCE, ELECTROSTATIC = "sequence", "electrostatic"
STORED_REFERENCES = range(6, 180)


def name_of(counts: Iterable[int]) -> str:
    """The name of the entries for these counts."""
    return "+".join(map(str, sorted(counts)))


@cache
def _keys() -> frozenset[str]:
    with np.load(PATH) as stored:
        return frozenset(stored)


@cache
def array(key: str) -> np.ndarray:
    """Return one array of the file, read-only."""
    with np.load(PATH) as stored:
        values = stored[key]
    values.flags.writeable = False
    return values


def _rows(objective: Objective) -> Ints:
    """The row in an entry of each direction, with the shells in the objective's order."""
    by_count = np.argsort(objective.counts, kind="stable")
    return np.argsort(np.repeat(by_count, objective.counts[by_count]), kind="stable")


def look_up(objective: Objective) -> dict[str, Floats]:
    """Return the entry of each kind for exactly this objective, or an empty dict."""
    name, entries = name_of(objective.counts), {}
    default = Objective.blend(objective.counts)
    same = np.allclose(objective.weights, default.weights, rtol=0, atol=1e-12)
    if objective.antipodal and same and f"{SEPARATION} {name}" in _keys():
        for kind in KINDS:
            if f"{kind} {name}" in _keys():
                points = array(f"{kind} {name}")[_rows(objective)]
            entries[kind] = points
    return entries


def sequence(objective: Objective, u: Floats) -> tuple[Ints, Floats]:
    """For an entry `u` from `look_up`: the order to acquire its rows in, and the sign of each row.

    The file lists the entry's rows in that order, counted from 1 and with their signs.
    """
    kind = next(kind for kind, entry in look_up(objective).items() if np.array_equal(entry, u))
    signed = array(f"{SEQUENCE} {kind} {name_of(objective.counts)}")
    order = np.argsort(_rows(objective))[np.abs(signed) - 1]
    return order, np.sign(signed)[np.argsort(order)].astype(float)
