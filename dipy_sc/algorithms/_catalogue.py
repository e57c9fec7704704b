"""The best schemes that dipy-sc's own search has found in long runs.

`catalogue.npz` holds one array of unit vectors in double precision, shell by shell, under each name
such as "28+28+28" (counts ascending), for the default weights and separation alone. Where that one
breaks the default cap on noise, "capped 28+28+28" holds the best within it.
`tools/build_catalogue.py` makes the file.
"""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np

from dipy_sc.algorithms._geometry import Floats
from dipy_sc.algorithms._objective import Objective

PATH = Path(__file__).with_name("catalogue.npz")
CAPPED = "capped "


def name_of(counts: Iterable[int]) -> str:
    """The name of the entry for these counts."""
    return "+".join(map(str, sorted(counts)))


@cache
def entries(capped: bool = False) -> dict[str, Floats]:
    """Every entry, by its counts: the widest, or the widest within the default cap on noise."""
    with np.load(PATH) as stored:
        keys = {name: name for name in stored if name[0].isdigit()}
        if capped:
            keys |= {key.removeprefix(CAPPED): key for key in stored if key.startswith(CAPPED)}
        return {name: stored[key] for name, key in keys.items()}


def look_up(objective: Objective, capped: bool = False) -> Floats | None:
    """The entry found for just this objective, with its shells in the objective's order."""
    points = entries(capped).get(name_of(objective.counts))
    default = Objective.blend(objective.counts)
    same = np.allclose(objective.weights, default.weights, rtol=0, atol=1e-12)
    if points is None or not objective.antipodal or not same:
        return None
    by_count = np.argsort(objective.counts, kind="stable")
    labels = np.repeat(by_count, objective.counts[by_count])
    return points[np.argsort(labels, kind="stable")]
