"""The search for the order that keeps coverage most uniform if the scan stops early."""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._ordering.beam import beam_order
from dipy_sc.algorithms._ordering.criteria import interleave, order_score
from dipy_sc.base._arrays import Floats, Ints

# Several different beams do better than one wide beam, whose sets become alike. Each entry is
# (fraction of the full width, lookahead).
_BEAMS = [
    (1, 0.6),
    (1, 0.1),
    (0.5, 0.3),
    (0.5, 1.0),
    (0.25, 0.15),
    (0.25, 0.45),
    (0.1, 0.0),
    (0.1, 0.8),
]
_WIDTH_BY_SIZE = ([2, 30, 100, 300, 1000, 5000, 20000], [8, 3000, 3000, 1000, 150, 8, 1])
_MAX_CHILDREN = 5_000_000  # width times directions, which bounds the memory at any effort


def uniform_order(
    u: Floats,
    labels: Ints,
    n_kept: int,
    weight: float,
    antipodal: bool,
    budget: Budget,
    stage: Ints | None = None,
) -> Ints:
    """Return the order found with the highest order score, with the shells interleaved.

    Directions ascend in `stage`, which must be compatible with the interleaving of the shells.
    """
    pattern = interleave(labels, n_kept)
    stages = np.zeros(len(u), np.int64) if stage is None else stage
    full_width = min(budget.work(len(u), _WIDTH_BY_SIZE), _MAX_CHILDREN / len(u))

    def task(beam: tuple[float, float]) -> tuple[float, Ints]:
        width, lookahead = max(1, int(beam[0] * full_width)), beam[1]
        order = beam_order(
            u, labels, pattern, stages, n_kept, weight, antipodal, width, lookahead, budget.stop
        )
        return order_score(u[order], labels[order], weight, antipodal), order

    found = budget.map(task, _BEAMS if full_width >= 4 else _BEAMS[:1], "ordering")
    return max(found, key=lambda end: end[0])[1]
