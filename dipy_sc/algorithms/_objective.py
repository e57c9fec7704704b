"""The objective: a weighted sum of the separations of sets of shells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dipy_sc.algorithms._geometry import separation, separation_bound
from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Scoring, ShellWeights


def shell_shares(counts: Sequence[int] | Ints, shell_weights: ShellWeights) -> Floats:
    """Each shell's share of the mean over shells.

    A shell of one direction has no separation and so no share; otherwise the shares add up to 1.
    """
    sizes = np.asarray(counts, dtype=float)
    if isinstance(shell_weights, str):
        shares = sizes if shell_weights == "count" else np.ones(len(sizes))
    else:
        shares = np.array(shell_weights, dtype=float)
        if len(shares) != len(sizes) or not shares.any():
            raise SchemeError(
                f"{opt('shell_weights')} needs one number for each of the {len(sizes)} shells, "
                f"not all zero; it is {shell_weights!r}"
            )
    shares = np.where(sizes > 1, shares, 0.0)
    return shares / shares.sum() if shares.any() else shares


@dataclass(frozen=True)
class Objective:
    """What the searches maximise, in radians.

    Each *term* is the separation of the directions of some shells together. The paper's objective
    (`blend`) has a term for each shell, in order, and a last one for all shells; a split has more.

    Attributes
    ----------
    counts : (shells,) the number of directions in each shell.
    members : (terms, shells) whether a term covers a shell.
    weights : (terms,) adding up to 1.
    antipodal : whether u and -u are the same direction.
    """

    counts: Ints
    members: Bools
    weights: Floats
    antipodal: bool

    @classmethod
    def blend(
        cls,
        counts: Sequence[int] | Ints,
        weight: float = Scoring.weight,
        shell_weights: ShellWeights = Scoring.shell_weights,
        antipodal: bool = Scoring.antipodal,
    ) -> Self:
        """weight * (mean over shells) + (1 - weight) * (all shells together).

        For one shell the two are the same, and the last term gets the whole weight.
        """
        shell_terms = shell_shares(counts, shell_weights) * (weight if len(counts) > 1 else 0)
        members = np.vstack([np.eye(len(counts), dtype=bool), np.ones(len(counts), dtype=bool)])
        weights = np.append(shell_terms, 1 - weight if shell_terms.any() else 1.0)
        return cls(np.array(counts, dtype=np.int64), members, weights, bool(antipodal))

    @classmethod
    def from_scoring(cls, counts: Sequence[int] | Ints, scoring: Scoring) -> Self:
        """Return the objective that a user's scoring options specify."""
        return cls.blend(counts, scoring.weight, scoring.shell_weights, scoring.antipodal)

    @cached_property
    def labels(self) -> Ints:
        """The shell of each direction, when they are listed shell by shell."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def bounds(self) -> Floats:
        """An upper bound on each term."""
        return np.array([separation_bound(n, self.antipodal) for n in self.members @ self.counts])

    @cached_property
    def coupling(self) -> Floats:
        """(shells, shells) the weight of a pair in an energy that mirrors the objective.

        Each term adds its weight over its number of pairs. The largest weight is 1.
        """
        sizes = self.members @ self.counts
        share = self.weights / np.maximum(sizes * (sizes - 1), 1)
        coupling = (self.members.T * share) @ self.members
        return coupling / coupling.max()

    def separations(self, u: Floats, labels: Ints) -> Floats:
        """The value of each term, for directions `u` in the shells `labels`."""
        return np.array([separation(u[term[labels]], self.antipodal) for term in self.members])

    def score(self, u: Floats, labels: Ints) -> float:
        """The objective."""
        terms = zip(self.weights, self.members, strict=True)
        return float(
            sum(
                weight * separation(u[term[labels]], self.antipodal)
                for weight, term in terms
                if weight
            )
        )
