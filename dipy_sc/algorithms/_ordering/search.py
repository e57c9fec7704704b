"""The search for the most even order."""

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._ordering.beam import beam_order
from dipy_sc.algorithms._ordering.rules import interleave, order_score
from dipy_sc.base._arrays import Floats, Ints

# Several beams that differ beat one wide beam, whose sets come to resemble each other.
# Each is (share of the full width, foresight).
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
_MOST_CHILDREN = 5_000_000  # width times directions, which bounds the memory at any effort


def even_order(
    u: Floats,
    labels: Ints,
    n_kept: int,
    weight: float,
    antipodal: bool,
    budget: Budget,
    stage: Ints | None = None,
) -> Ints:
    """The order found with the highest order score, with the shells interleaved.

    Directions come by ascending `stage`, which must leave each shell its turns.
    """
    pattern = interleave(labels, n_kept)
    stages = np.zeros(len(u), np.int64) if stage is None else stage
    full = min(budget.work(len(u), _WIDTH_BY_SIZE), _MOST_CHILDREN / len(u))

    def task(beam: tuple[float, float]) -> tuple[float, Ints]:
        width, foresight = max(1, int(beam[0] * full)), beam[1]
        order = beam_order(
            u, labels, pattern, stages, n_kept, weight, antipodal, width, foresight, budget.stop
        )
        return order_score(u[order], labels[order], weight, antipodal), order

    found = budget.map(task, _BEAMS if full >= 4 else _BEAMS[:1], "ordering")
    return max(found, key=lambda end: end[0])[1]
