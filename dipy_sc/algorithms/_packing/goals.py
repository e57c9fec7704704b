"""What a search aims for: how a trial begins, how it ends and how it is scored."""

import numpy as np

from dipy_sc.algorithms._geometry import separation
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing import symmetry
from dipy_sc.algorithms._packing.finish import finish
from dipy_sc.algorithms._packing.model import build
from dipy_sc.algorithms._packing.trial import Packing, Trial
from dipy_sc.base._arrays import Bools, Floats

_RANKING_SOFTNESS = 1e-3  # leaves the score about 0.02% low: close enough to rank trials
_FINAL_SOFTNESS = 3e-7
_LONG_PATIENCE = 100  # hops for each direction
_MOST_REFINED = 150  # directions


class Separation:
    """The largest objective, around any directions that are fixed.

    `template` lists the points shell by shell. Rows of NaN are to be found; the others, which
    come first in their shell, stay where they are.
    """

    asymmetric_share = 0.2  # of fresh trials
    effort = 1.0  # scales the work
    closing_work = 0.0  # what a trial may take after its hops

    def __init__(self, objective: Objective, template: Floats | None = None) -> None:
        self.objective = objective
        blank = np.full((objective.counts.sum(), 3), np.nan)
        self.template = blank if template is None else template
        self.movable = np.isnan(self.template[:, 0])
        self.asymmetric = build(symmetry.free(objective.labels, self.movable), objective)

    @property
    def refines(self) -> bool:
        """Whether to end with hops of hard discs: the pattern of one usual shell is soon found."""
        return len(self.objective.counts) == 1 and len(self.template) <= _MOST_REFINED

    def score(self, points: Floats) -> float:
        """The objective, leaving out pairs of fixed directions: nothing can part them."""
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
        """Packings to fall back on and to search from: here, a spiral on each shell."""
        spirals = []
        for shell, n in enumerate(self.objective.counts):
            step = np.arange(n) + (shell + 0.5) / len(self.objective.counts)
            z = 1 - step / n * (1 if self.objective.antipodal else 2)
            azimuth, ring = step * np.pi * (1 + np.sqrt(5)), np.sqrt(1 - z * z)
            spirals.append(np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z]))
        return [self.packing(np.where(self.movable[:, None], np.vstack(spirals), self.template))]

    def packing(self, points: Floats) -> Packing:
        """Score points that obey no symmetry."""
        return Packing(self.score(points), points, self.asymmetric)

    def attempt(self, trial: Trial, softness: float, patience: float, work: float) -> Packing:
        """Run a trial to a result that can be compared with others."""
        trial.run(softness, _RANKING_SOFTNESS, patience, work)
        return Packing(self.score(trial.points), trial.points, trial.model)

    def polish(self, trial: Trial) -> Packing:
        """Harden the discs of a trial that starts at a result."""
        trial.run(_RANKING_SOFTNESS, _FINAL_SOFTNESS)
        return self.packing(trial.points)

    def refine(self, trial: Trial, softness: float, work: float) -> Packing:
        """Hop from a polished result until the work is spent, and harden the discs again."""
        trial.run(softness, _FINAL_SOFTNESS, _LONG_PATIENCE, work)
        return self.packing(trial.points)

    def finished(self, packing: Packing, work: float, stop: Bools) -> Packing:
        """The exact optimum next to a polished result, if that scores no less."""
        exact = self.packing(finish(self.asymmetric, packing.points, self.movable, work, stop))
        return exact if exact.score >= packing.score else packing
