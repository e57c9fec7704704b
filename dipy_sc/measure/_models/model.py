"""What `precision` and `plan` need to know of a model. Here b is in s/mm2."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from dipy_sc.base._arrays import Floats

FEWEST = 6  # the minimum number of directions in a shell


class Model(ABC):
    """A signal model in some tissue. Its variances are Cramer-Rao bounds at an SNR of 1.

    Attributes
    ----------
    name, title
        Its name in options, and in sentences.
    metrics
        The names of the quantities that it estimates.
    labels
        For some metrics, a label with a unit, and the factor from the reported value to that unit.
    importance
        For some metrics, a weight other than 1 in a plan.
    n_parameters, n_shells, n_directions
        The minimum numbers of volumes, of shells without the b0s, and of distinct directions.
    most_shells, n_top
        A plan has at most `most_shells` shells, and at least `n_top` directions in the highest.
    usual_b_max, highest_b
        A b-value at which the model holds well in vivo, and the highest at which it is used.
    usual_b0_period, usual_spacing
        A plan is compared with a usual protocol, which has equal shells and one b0 in each period.
        Its k-th of n shells is at (k / n) ** `usual_spacing` times the highest b.
    caveat
        A sentence that is printed with a plan's figures.
    simulated
        Whether the tissue is the model's own, and not the user's.
    if_singular
        What a table lacks if it has those minimum numbers, and the fit is still singular.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    metrics: Sequence[str]
    labels: ClassVar[Mapping[str, tuple[str, float]]] = {}
    importance: ClassVar[Mapping[str, float]] = {}
    n_parameters: int
    n_shells: ClassVar[int] = 2
    n_directions: ClassVar[int] = 15
    most_shells: ClassVar[int] = 2
    n_top: ClassVar[int] = FEWEST
    usual_b_max: ClassVar[float | None] = 3000
    highest_b: ClassVar[float] = np.inf
    usual_b0_period: ClassVar[int] = 15
    usual_spacing: ClassVar[float] = 2
    caveat: ClassVar[str] = "The plan is only as good as the model and its typical parameters."
    simulated: bool
    if_singular: ClassVar[str] = "at least six well separated directions on each of its shells"

    @abstractmethod
    def __init__(self, tissue: Any = None) -> None:
        """Use the given `tissue`, or the model's default tissue if it is None."""

    @abstractmethod
    def shell_information(self, bval: float) -> Floats:
        """Return a uniform shell's Fisher information per volume, as a matrix for each voxel."""

    @abstractmethod
    def variances(self, information: Floats) -> Floats:
        """Return each metric's variance, averaged over the voxels of `shell_information`."""

    @abstractmethod
    def predict(self, bvals: Floats, u: Floats) -> tuple[Floats, Floats] | None:
        """Return each metric's variance and typical value, or None if the fit is singular."""

    @property
    def useful_b_max(self) -> float:
        """The highest b for a plan, beyond which the predicted gain in precision is not real."""
        return np.inf

    @property
    def least_volumes(self) -> int:
        """The size of the smallest plan."""
        shells = FEWEST * (self.n_shells - 1) + max(self.n_directions, self.n_top)
        return max(self.n_parameters, 1 + shells)

    @classmethod
    def shown_as(cls, metric: str) -> tuple[str, float]:
        """Return a metric's label, and the factor that converts its value to the label's unit."""
        return cls.labels.get(metric, (metric.upper(), 1))
