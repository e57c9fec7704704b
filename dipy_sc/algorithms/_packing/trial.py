"""One run of basin hopping from one starting point."""

from dataclasses import dataclass

import numpy as np

from dipy_sc.algorithms._geometry import unit
from dipy_sc.algorithms._packing.basin_hopping import basin_hopping
from dipy_sc.algorithms._packing.model import Model, initial_state, workspace_for
from dipy_sc.algorithms._packing.penalties import Penalties
from dipy_sc.base._arrays import Bools, Floats

_SETUP_WORK = 2e5  # the Python overhead of a trial, in the kernels' unit of work


def log_uniform(span: tuple[float, float], rng: np.random.Generator) -> float:
    """Draw a setting of a trial, such as its softness, from a log-uniform distribution."""
    return float(np.exp(rng.uniform(*np.log(span))))


@dataclass(frozen=True)
class Packing:
    """Directions, shell by shell, with their score and the model whose symmetry they obey."""

    score: float
    points: Floats
    model: Model


class Trial:
    """The discs of a model, started from `points` (shell by shell) or at random."""

    def __init__(
        self,
        model: Model,
        points: Floats,
        rng: np.random.Generator,
        stop: Bools,
        parent: Packing | None = None,
        incumbent_score: float = -np.inf,
    ) -> None:
        """Rows of `points` that are NaN start at random. `parent` is the result that is continued.

        Costly steps may be skipped for a trial whose score stays below `incumbent_score`.
        """
        self.model = model
        self.rng = rng
        self.parent = parent
        self.incumbent_score = incumbent_score
        self._workspace = workspace_for(self.model, stop)
        self._workspace.work[0] = _SETUP_WORK
        representatives = points[self.model.representative]
        random_points = np.einsum(
            "kij,kj->ki", self.model.projector, rng.normal(size=representatives.shape)
        )
        self._state = initial_state(
            self.model, unit(np.where(np.isnan(representatives), random_points, representatives))
        )

    @property
    def work(self) -> float:
        """The work done so far."""
        return float(self._workspace.work[0])

    @property
    def steps(self) -> int:
        """The evaluations of the energy so far."""
        return int(self._workspace.work[1])

    @property
    def points(self) -> Floats:
        """The directions, shell by shell."""
        return self._workspace.points.T.copy()

    def restart(self, model: Model, points: Floats) -> None:
        """Continue from these points with another model. The count of work carries over."""
        before = self._workspace
        self.model, self._state = model, initial_state(model, unit(points[model.representative]))
        self._workspace = workspace_for(model, before.stop)._replace(work=before.work)
        self._workspace.work[0] += _SETUP_WORK

    def constrain(self, penalties: Penalties) -> None:
        """Add the penalties to the energy."""
        self._workspace = self._workspace._replace(penalties=penalties)

    def run(
        self, softness: float, final_softness: float, patience: float = 0, max_work: float = 0
    ) -> None:
        """Hop until `patience` hops for each orbit bring no improvement, then harden the discs."""
        hops = int(patience * np.sum(self.model.rank > 1))
        arrays = self.model, self._workspace, self._state
        basin_hopping(*arrays, float(softness), final_softness, hops, float(max_work), self.rng)
