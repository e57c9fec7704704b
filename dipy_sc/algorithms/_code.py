"""The inputs and the result of the public functions on arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dipy_sc.algorithms._geometry import as_directions, both_ends
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._problem import Problem, Solution
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError

Sets = ArrayLike | Sequence[ArrayLike]

# A starting direction within this distance of a candidate is that candidate. Files keep at least
# 8 decimals.
_MATCH_TOLERANCE = 1e-7
_MAX_CANDIDATES = 200_000


@dataclass(frozen=True, eq=False, repr=False)
class Code:
    """A spherical code on one or more shells, which can be the `start` of another algorithm.

    Attributes
    ----------
    directions : (n, 3) array
        The unit vectors. From `isc`, they are in a suitable acquisition order.
    labels : (n,) array
        The shell of each direction, from 0.
    indices : (n,) array or None
        The row of each direction in its shell's candidates, or -1 for a direction of `start` that
        is not a candidate. It is None if no candidates were given.
    objective : float
        The weighted mean of the separations, in degrees.
    bound : float
        An upper bound on the objective of any selection from the same candidates.
    proven : bool
        Whether the code is proved optimal among these candidates, to 1e-6 degrees.
    candidates : array, list of arrays, or None
        The candidates that were given.
    """

    directions: Floats
    labels: Ints
    indices: Ints | None
    objective: float
    bound: float
    proven: bool
    candidates: Sets | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        counts = f"{len(self.labels)} direction(s) on {len(self.shells)} shell(s)"
        return f"<Code of {counts}, with an objective of {self.objective:.2f} degrees>"

    @property
    def shells(self) -> list[Floats]:
        """The directions of each shell."""
        return [self.directions[self.labels == shell] for shell in range(self.labels.max() + 1)]

    @classmethod
    def _on_sphere(cls, u: Floats, labels: Ints, objective: Objective) -> Self:
        score, bound = np.degrees(
            [objective.score(u, labels), float(objective.weights @ objective.bounds)]
        )
        return cls(u, labels, None, float(score), float(max(bound, score)), False)


def as_sets(value: Any, name: str) -> tuple[list[Floats], bool]:
    """One (n, 3) array or a list of them, as a list of unit vectors, and whether it was a list."""
    if isinstance(value, Code):
        return [u.copy() for u in value.shells], True
    items = list(value) if _checks.several(value) else []
    if items and _checks.several(items[0]) and all(map(_checks.several, items[0])):
        return [as_directions(item, f"{name}[{k}]") for k, item in enumerate(items)], True
    return [as_directions(value, name)], False


@dataclass(frozen=True)
class CandidateProblem:
    """A problem on shared or per-shell candidates, with any start located among them."""

    problem: Problem
    row: Ints  # for each point, its row in the set that it came in, or -1
    start: Ints | None
    given: Sets | None

    @classmethod
    def of(
        cls,
        objective: Objective,
        given: Sets | None,
        default: Callable[[], Floats],
        start: list[Floats] | None = None,
    ) -> Self:
        """Build the problem. `default` supplies the candidates if none are given."""
        sets, per_shell = ([default()], False) if given is None else as_sets(given, "candidates")
        counts = objective.counts
        if per_shell and len(sets) != len(counts):
            raise SchemeError(f"candidates has {len(sets)} sets for {len(counts)} shells")
        if sum(map(len, sets)) > _MAX_CANDIDATES:
            raise SchemeError(f"there may be at most {_MAX_CANDIDATES:,} candidates")
        points: list[Floats] = []
        rows, pools, start_rows = [], [], []
        for k, candidates in enumerate(sets):
            shells, offset = [k] if per_shell else range(len(counts)), sum(map(len, points))
            rows.append(np.arange(len(candidates)))
            if start is not None:
                candidates, found = _locate(
                    np.vstack([start[s] for s in shells]), candidates, objective.antipodal
                )
                rows.append(np.full(len(candidates) - len(rows[-1]), -1))
                start_rows.append(offset + found)
            if counts[shells].sum() > len(candidates):
                raise SchemeError(
                    f"n_dirs asks for {counts[shells].sum()} directions from "
                    f"{len(candidates)} candidates"
                )
            points.append(candidates)
            pools += [offset + np.arange(len(candidates))] * len(shells)
        problem, chosen = Problem.of(np.vstack(points), pools, objective), None
        if start is not None:
            first = problem.starts[objective.labels]
            chosen = first + np.concatenate(start_rows) - problem.direction[first]
        return cls(problem, np.concatenate(rows), chosen, given)

    def code(self, solution: Solution) -> Code:
        """The public form of a solution."""
        problem, chosen = self.problem, solution.chosen
        score = float(np.degrees(problem.score(chosen)))
        return Code(
            directions=problem.vectors[chosen],
            labels=problem.shell[chosen],
            indices=None if self.given is None else self.row[problem.direction[chosen]],
            objective=score,
            bound=max(float(np.degrees(solution.bound)), score),
            proven=solution.proven,
            candidates=self.given,
        )


def _locate(start: Floats, candidates: Floats, antipodal: bool) -> tuple[Floats, Ints]:
    """Append the new directions of `start` to the candidates, and find the row of each."""
    matches = scipy.spatial.KDTree(both_ends(candidates, antipodal)).query_ball_point(
        start, _MATCH_TOLERANCE
    )
    rows: dict[int, None] = {}
    for k, near in enumerate(matches):
        free = (row % len(candidates) for row in sorted(near) if row % len(candidates) not in rows)
        rows[next(free, -1 - k)] = None
    found = np.array(list(rows))
    new = found < 0
    found[new] = len(candidates) + np.arange(new.sum())
    return np.vstack([candidates, start[new]]), found
