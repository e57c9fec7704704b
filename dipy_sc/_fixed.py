"""The shells of a new scheme, together with any volumes that were acquired before it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc import _checks
from dipy_sc._errors import SchemeError
from dipy_sc._shells import Shelled, same_shell
from dipy_sc._tables import make_table
from dipy_sc.algorithms._geometry import Bools, Floats, Ints, as_directions

_B0_THRESHOLD = 50  # dipy's


def _as_table(fixed: Any, levels: list[float]) -> GradientTable:
    if not isinstance(fixed, GradientTable):
        if len(levels) > 1:
            raise SchemeError(
                "with several shells, fixed must be a GradientTable, which has b-values"
            )
        u = as_directions(fixed, "fixed")
        given = np.asarray(fixed, dtype=float)
        return make_table(
            np.full(len(u), levels[0]), given if np.allclose(given, u, atol=0.01) else u, 0
        )
    if fixed.btens is not None or np.ndim(fixed.big_delta) or np.ndim(fixed.small_delta):
        raise SchemeError(
            "fixed has b-tensors or timings for each volume, which the new volumes would lack; "
            "pass a table of only its bvals and bvecs"
        )
    return fixed


@dataclass(frozen=True)
class Plan:
    """The requested shells, then any that only the fixed volumes have.

    `template` lists the directions shell by shell, fixed ones first and new ones as NaN.
    `sequence` puts its rows in the order of acquisition: fixed ones, then new ones.
    """

    counts: list[int]
    levels: list[float]
    template: Floats
    sequence: Ints
    n_fixed: int
    fixed: GradientTable | None

    @classmethod
    def of(cls, counts: list[int], levels: list[float], fixed: Any) -> Self:
        """Match the fixed shells to the requested ones by b-value."""
        u, labels, every_level = np.empty((0, 3)), np.empty(0, np.int64), list(levels)
        if fixed is not None:
            fixed = _as_table(fixed, levels)
            acquired, numbers = Shelled.of(fixed, None, "fixed"), []
            for shell in acquired.shells:
                nearest = int(np.abs(np.array(levels) - shell.bval).argmin())
                if not same_shell(levels[nearest], shell.bval):
                    nearest = len(every_level)
                    every_level.append(shell.bval)
                numbers.append(nearest)
            u, labels = acquired.u, np.array(numbers)[acquired.labels]
        _checks.directions(len(u) + sum(counts))
        labels = np.append(labels, np.repeat(np.arange(len(counts)), counts))
        by_shell = np.argsort(labels, kind="stable")
        template = np.vstack([u, np.full((sum(counts), 3), np.nan)])[by_shell]
        totals = np.bincount(labels).tolist()
        return cls(totals, every_level, template, np.argsort(by_shell), len(u), fixed)

    def table(self, u: Floats, labels: Ints, b0_mask: Bools) -> GradientTable:
        """The fixed volumes as they were, then the new directions with b0s between them."""
        bvals, bvecs = np.zeros(len(b0_mask)), np.zeros((len(b0_mask), 3))
        bvals[~b0_mask], bvecs[~b0_mask] = np.array(self.levels)[labels], u
        fixed, lowest = self.fixed, min(self.levels)
        threshold = _B0_THRESHOLD if lowest > _B0_THRESHOLD else 0
        if fixed is None:
            return make_table(bvals, bvecs, threshold)
        if fixed.b0s_mask.any():
            threshold = fixed.b0_threshold
        if lowest <= threshold:
            raise SchemeError(
                f"b={lowest:g} would be a b0, since fixed has a b0 threshold of {threshold:g}"
            )
        return make_table(
            np.append(fixed.bvals, bvals),
            np.vstack([fixed.bvecs, bvecs]),
            threshold,
            big_delta=fixed.big_delta,
            small_delta=fixed.small_delta,
        )
