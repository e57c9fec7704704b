"""Models that are given by a signal function, whose derivatives are taken numerically."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from dipy_sc.algorithms._tessellation import tessellation
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.measure._models.model import Model
from dipy_sc.measure._tissue import orientations

_STEP = 1e-5  # relative to a parameter's value, or in radians
_MOST_VOXELS = 50
# A prior this weak on the orientation changes no result, but lets the signal be symmetric.
_ORIENTATION_PRIOR = 1e-9
# the minimum eigenvalue of an information matrix that is scaled to a unit diagonal
_SINGULAR = 1e-10


def _voxels(tissue: Any, names: Sequence[str]) -> Floats:
    """Return a (voxels, parameters) array from a mapping of each parameter to its values."""
    wanted = f"{opt('tissue')} must map each of {', '.join(names)} to a typical value"
    if not isinstance(tissue, Mapping) or set(tissue) != set(names):
        raise SchemeError(wanted)
    try:
        values = np.broadcast_arrays(*(np.array(tissue[name], float).ravel() for name in names))
    except (TypeError, ValueError):
        raise SchemeError(f"{wanted}, or to lists of numbers that are equally long") from None
    if not 1 <= len(values[0]) <= _MOST_VOXELS or not np.isfinite(values).all():
        raise SchemeError(f"{wanted}, or to at most {_MOST_VOXELS}; they must be finite")
    return np.column_stack(values)


class SignalModel(Model):
    """The unknowns are the parameters of `signal`, then S0, then three angles of orientation."""

    tissue: Mapping[str, Any]  # each parameter's value, or one for each kind of voxel

    def __init__(self, tissue: Any = None) -> None:
        self.voxels = _voxels(self.tissue if tissue is None else tissue, list(self.tissue))
        self.n_parameters, self.simulated = len(self.tissue) + 1, tissue is None

    @abstractmethod
    def signal(self, bvals: Floats, u: Floats, *parameters: float) -> Floats:
        """Return the signal divided by S0, in a voxel whose axis is z."""

    def jacobian(self, bvals: Floats, u: Floats, voxel: Floats) -> Floats:
        """Return the Jacobian with shape (unknowns, volumes), by central differences."""
        # A b0 may have no direction.
        u = np.where(np.abs(u).sum(axis=1, keepdims=True) > 0, u, [0, 0, 1])
        steps = np.diag(_STEP * np.where(voxel, np.abs(voxel), 1))
        by_parameter = [
            (self.signal(bvals, u, *voxel + step) - self.signal(bvals, u, *voxel - step))
            / step.sum()
            for step in steps
        ]
        by_angle = [
            (self.signal(bvals, u @ turn, *voxel) - self.signal(bvals, u @ turn.T, *voxel)) / _STEP
            for turn in scipy.spatial.transform.Rotation.from_rotvec(_STEP * np.eye(3)).as_matrix()
        ]
        return np.array([*by_parameter, 2 * self.signal(bvals, u, *voxel), *by_angle]) / 2

    def _information(self, bvals: Floats, u: Floats) -> Floats:
        jacobians = np.array([self.jacobian(bvals, u, voxel) for voxel in self.voxels])
        information = jacobians @ jacobians.swapaxes(1, 2)
        information[:, -3:, -3:] += _ORIENTATION_PRIOR * len(u) * np.eye(3)
        return information

    def shell_information(self, bval: float) -> Floats:
        """Return the information for one orientation, as a uniform shell is isotropic."""
        u = tessellation(3)
        return self._information(np.full(len(u), bval), u) / len(u)

    def metric_variances(self, covariance: Floats) -> Floats:
        """Return the variances with shape (..., voxels, metrics), from the unknowns' covariance."""
        return np.diagonal(covariance, 0, -2, -1)[..., : len(self.metrics)]

    def typical(self) -> Floats:
        """The mean of each metric over the voxels."""
        return self.voxels.mean(axis=0)

    def variances(self, information: Floats) -> Floats:
        """Return the mean variances over voxels, and over any orientations in `information`."""
        found = self.metric_variances(np.linalg.inv(information).astype(float))
        return found.reshape(-1, len(self.metrics)).mean(axis=0)

    def predict(self, bvals: Floats, u: Floats) -> tuple[Floats, Floats] | None:
        """Return the variances, averaged over many orientations, and the typical values."""
        information = np.array([self._information(bvals, u @ turn.T) for turn in orientations()])
        scale = np.sqrt(np.maximum(np.diagonal(information, 0, -2, -1), 1e-300))
        correlation = information / scale[..., None] / scale[..., None, :]
        if np.linalg.eigvalsh(correlation).min() < _SINGULAR:
            return None
        return self.variances(information), self.typical()


class CustomModel(SignalModel):
    """A user's function `signal(bvals, bvecs, **parameters)`, whose parameters are its metrics."""

    name, title = "custom", "your model"
    n_shells, n_directions, most_shells, usual_b_max = 1, 1, 4, None
    if_singular = "more shells or directions, or fewer parameters: some cannot be told apart"

    def __init__(self, tissue: Any, function: Callable[..., Any]) -> None:
        if not isinstance(tissue, Mapping) or not tissue:
            raise SchemeError(
                f"a signal function needs {opt('tissue')}, a mapping from the names of its "
                "parameters to their typical values"
            )
        try:
            inspect.signature(function).bind(None, None, **tissue)
        except (TypeError, ValueError) as error:
            raise SchemeError(
                f"the signal function must take bvals, bvecs and the names in {opt('tissue')}: "
                f"{error}"
            ) from None
        self.tissue, self.metrics, self._function = tissue, list(tissue), function
        super().__init__(tissue)

    def signal(self, bvals: Floats, u: Floats, *parameters: float) -> Floats:
        """Call the user's function, and check its result."""
        named = dict(zip(self.metrics, parameters, strict=True))
        found = np.asarray(self._function(bvals.copy(), u.copy(), **named), float)
        if found.shape != bvals.shape or not np.isfinite(found).all():
            raise SchemeError(
                f"the signal function must return a finite number for each of the {len(bvals)} "
                f"volumes, b0s included, near the values in {opt('tissue')}"
            )
        return found

    @classmethod
    def shown_as(cls, metric: str) -> tuple[str, float]:
        """Return the metric's name and units unchanged, since the user chose them."""
        return metric, 1
