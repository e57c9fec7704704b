"""What `precision` and `plan` need to know of a model. Here b is in s/mm2."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from dipy_sc.base._arrays import Floats

FEWEST = 6  # directions in a shell


class Model(ABC):
    """A signal model in some tissue. Its variances are Cramer-Rao bounds at an SNR of 1.

    Attributes
    ----------
    name, title
        Its name in options, and in sentences.
    metrics
        What it measures.
    labels
        For some metrics, a label with a unit, and the factor from the reported value to that unit.
    importance
        For some metrics, a weight other than 1 in a plan.
    n_parameters, n_shells, n_directions
        What a table needs: that many volumes, shells beside the b0s, and distinct directions.
    most_shells, n_top
        A plan tries up to that many shells, and has at least `n_top` directions in the highest.
    usual_b_max, highest_b
        In the living brain, a b at which the model holds well, and the highest at which it is used.
    usual_b0_period, usual_spacing
        A plan is judged against a usual protocol, which has equal shells and a b0 in so many
        volumes. Its k-th of n shells is at (k / n) to that power, times the highest b.
    caveat
        What a plan's reader must know beside its figures.
    simulated
        Whether the tissue is the model's own, and not the user's.
    if_singular
        What a table lacks if it has all that, and the fit is still singular.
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
        """Take the user's `tissue`, or the model's own for None."""

    @abstractmethod
    def shell_information(self, bval: float) -> Floats:
        """(voxels, parameters, parameters) the Fisher information per volume of a uniform shell."""

    @abstractmethod
    def variances(self, information: Floats) -> Floats:
        """Each metric's variance, as the mean over the voxels of `shell_information`."""

    @abstractmethod
    def predict(self, bvals: Floats, u: Floats) -> tuple[Floats, Floats] | None:
        """Each metric's variance and typical value with a table; None if the fit is singular."""

    @property
    def useful_b_max(self) -> float:
        """A limit on a plan's b, if higher values would only seem to gain."""
        return np.inf

    @property
    def least_volumes(self) -> int:
        """The size of the smallest plan."""
        shells = FEWEST * (self.n_shells - 1) + max(self.n_directions, self.n_top)
        return max(self.n_parameters, 1 + shells)

    @classmethod
    def shown_as(cls, metric: str) -> tuple[str, float]:
        """A metric's label, and the factor that brings its value into the unit of that."""
        return cls.labels.get(metric, (metric.upper(), 1))
