"""The unconstrained design problem: how a trial starts, how it ends and how it is scored."""

import numpy as np

from dipy_sc.algorithms._geometry import separation
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing import symmetry
from dipy_sc.algorithms._packing.interior_point import interior_point
from dipy_sc.algorithms._packing.model import build_model
from dipy_sc.algorithms._packing.trial import Packing, Trial
from dipy_sc.base._arrays import Bools, Floats

# The score is then about 0.02% low, which is accurate enough to rank trials.
_RANKING_SOFTNESS = 1e-3
_FINAL_SOFTNESS = 3e-7
_LONG_PATIENCE = 100  # hops for each direction
_MAX_REFINED = 150  # directions


class DesignProblem:
    """Maximise the separation objective, given any fixed directions.

    `template` lists the points shell by shell. Rows of NaN are the directions to optimise. The
    other rows are fixed, and come first in their shell.
    """

    asymmetric_share = 0.2  # of the trials that start at random
    effort = 1.0  # scales the work
    repair_work = 0.0  # the work that a trial may need after its hops

    def __init__(self, objective: Objective, template: Floats | None = None) -> None:
        self.objective = objective
        blank = np.full((objective.counts.sum(), 3), np.nan)
        self.template = blank if template is None else template
        self.movable = np.isnan(self.template[:, 0])
        self.asymmetric_model = build_model(
            symmetry.without_symmetry(objective.labels, self.movable), objective
        )

    @property
    def refines(self) -> bool:
        """Whether to end by hopping with hard discs.

        That pays for a single shell of usual size, whose overall pattern is found early.
        """
        return len(self.objective.counts) == 1 and len(self.template) <= _MAX_REFINED

    def score(self, points: Floats) -> float:
        """Return the objective without the pairs of fixed directions, which cannot change."""
        objective, total = self.objective, 0.0
        if self.movable.all():
            return objective.score(points, objective.labels)
        for term, weight in zip(
            objective.members[:, objective.labels], objective.weights, strict=True
        ):
            if (term & self.movable).any():
                total += weight * separation(points[term], objective.antipodal, self.movable[term])
        return total

    def starts(self) -> list[Packing]:
        """Return fallback packings, which are also starting points: a spiral on each shell."""
        spirals = []
        for shell, n in enumerate(self.objective.counts):
            step = np.arange(n) + (shell + 0.5) / len(self.objective.counts)
            z = 1 - step / n * (1 if self.objective.antipodal else 2)
            azimuth, ring = step * np.pi * (1 + np.sqrt(5)), np.sqrt(1 - z * z)
            spirals.append(np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z]))
        return [self.packing(np.where(self.movable[:, None], np.vstack(spirals), self.template))]

    def packing(self, points: Floats) -> Packing:
        """Score points that obey no symmetry."""
        return Packing(self.score(points), points, self.asymmetric_model)

    def attempt(self, trial: Trial, softness: float, patience: float, work: float) -> Packing:
        """Run a trial until its result is accurate enough to be ranked."""
        trial.run(softness, _RANKING_SOFTNESS, patience, work)
        return Packing(self.score(trial.points), trial.points, trial.model)

    def polish(self, trial: Trial) -> Packing:
        """Harden the discs of a trial that starts from an earlier result."""
        trial.run(_RANKING_SOFTNESS, _FINAL_SOFTNESS)
        return self.packing(trial.points)

    def refine(self, trial: Trial, softness: float, work: float) -> Packing:
        """Hop from a polished result until the work is spent, and harden the discs again."""
        trial.run(softness, _FINAL_SOFTNESS, _LONG_PATIENCE, work)
        return self.packing(trial.points)

    def finished(self, packing: Packing, work: float, stop: Bools) -> Packing:
        """Return the exact local optimum near a polished result, unless its score is lower."""
        exact = self.packing(
            interior_point(self.asymmetric_model, packing.points, self.movable, work, stop)
        )
        return exact if exact.score >= packing.score else packing
