"""One run of the kernels from one start."""

from dataclasses import dataclass

import numpy as np

from dipy_sc.algorithms._geometry import unit
from dipy_sc.algorithms._packing.hopping import hop
from dipy_sc.algorithms._packing.model import Model, scratch_for, state_of
from dipy_sc.algorithms._packing.penalties import Penalties
from dipy_sc.base._arrays import Bools, Floats

_SETUP_WORK = 2e5  # what the Python around a trial costs, in the kernels' unit of work


def log_uniform(span: tuple[float, float], rng: np.random.Generator) -> float:
    """A trial's setting, such as its softness, drawn evenly in its logarithm."""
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
        to_beat: float = -np.inf,
    ) -> None:
        """Rows of `points` that are NaN start at random. `parent` is the result it follows up.

        A goal may skip costly steps for a trial that stays under the score `to_beat`.
        """
        self.model, self.rng, self.parent, self.to_beat = model, rng, parent, to_beat
        self._scratch = scratch_for(self.model, stop)
        self._scratch.work[0] = _SETUP_WORK
        leaders = points[self.model.leader]
        anywhere = np.einsum("kij,kj->ki", self.model.projector, rng.normal(size=leaders.shape))
        self._state = state_of(self.model, unit(np.where(np.isnan(leaders), anywhere, leaders)))

    @property
    def work(self) -> float:
        """The work done so far."""
        return float(self._scratch.work[0])

    @property
    def steps(self) -> int:
        """The evaluations of the energy so far."""
        return int(self._scratch.work[1])

    @property
    def points(self) -> Floats:
        """The directions, shell by shell."""
        return self._scratch.x.T.copy()

    def restart(self, model: Model, points: Floats) -> None:
        """Go on with another model, from these points; the work so far counts."""
        before = self._scratch
        self.model, self._state = model, state_of(model, unit(points[model.leader]))
        self._scratch = scratch_for(model, before.stop)._replace(work=before.work)
        self._scratch.work[0] += _SETUP_WORK

    def constrain(self, penalties: Penalties) -> None:
        """Add the penalties to the energy."""
        self._scratch = self._scratch._replace(penalties=penalties)

    def run(
        self, softness: float, final_softness: float, patience: float = 0, most_work: float = 0
    ) -> None:
        """Hop until `patience` hops for each orbit gain nothing, then harden the discs."""
        hops = int(patience * np.sum(self.model.freedom > 1))
        arrays = self.model, self._scratch, self._state
        hop(*arrays, float(softness), final_softness, hops, float(most_work), self.rng)
