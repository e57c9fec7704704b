"""The tensor and kurtosis models: their designs, metrics, and what they need of a table.

To first order, a fit of log S that is weighted by S has the covariance inverse(X' S^2 X) / SNR^2,
and a metric with slopes g by the coefficients has the variance g' covariance g.
"""

from functools import cache

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.measure._tissue import model_tissue, products, sphere

METRICS = {"dti": ("md", "fa", "ad", "rd"), "dki": ("md", "fa", "mk", "ak", "rk")}
N_COEFFICIENTS = {"dti": 7, "dki": 22}
N_DIRECTIONS = {"dti": 6, "dki": 15}  # distinct ones
N_SHELLS = {"dti": 1, "dki": 2}  # beside the b0s
NAMES = {"dti": "the tensor", "dki": "kurtosis"}
DIFFUSIVITIES = ("md", "ad", "rd")

_OTHERS = 0.02  # the weight of all other coefficients beside mean kurtosis, in `kurtosis_design`
_STEP = 1e-6
_UNEVEN = np.array([1e-3, 0, 0, 0, 0, -1e-3])  # an isotropic tensor has no slope of FA otherwise
_RING = np.linspace(0, np.pi, 12, endpoint=False)[:, None]


def checked_model(model: str, name: str) -> str:
    """In any letter case."""
    return _checks.one_of(model.lower() if isinstance(model, str) else model, name, METRICS)


def design(b: Floats, u: Floats, model: str) -> Floats:
    """(volumes, coefficients), for b in ms/um2."""
    b = b[:, None]
    whole = np.hstack([np.ones_like(b), -b * products(u, 2), b**2 / 6 * products(u, 4)])
    return whole[:, : N_COEFFICIENTS[model]]


def information(x: Floats, signals: Floats) -> Floats:
    """(voxels, coefficients, coefficients) X' S^2 X."""
    return (x.T * signals[:, None, :] ** 2) @ x


def metrics(coefficients: Floats) -> Floats:
    """(..., metrics) from 7 or 22 coefficients; diffusivities are in um2/ms."""
    d, q = coefficients[..., 1:7], coefficients[..., 7:]
    tensor = d[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]] * np.where(np.eye(3), 1, 0.5)
    values, axes = np.linalg.eigh(tensor)
    md = values.mean(axis=-1)
    fa = np.sqrt(4.5 * values.var(axis=-1) / (values**2).sum(axis=-1))
    if not q.shape[-1]:
        return np.stack([md, fa, values[..., 2], values[..., :2].mean(axis=-1)], axis=-1)

    def mean_kurtosis(u: Floats) -> Floats:
        along = (products(u, 2) @ d[..., None]) ** 2
        return (products(u, 4) @ q[..., None] / along).mean(axis=(-2, -1))

    across = np.cos(_RING) * axes[..., None, :, 0] + np.sin(_RING) * axes[..., None, :, 1]
    kurtoses = map(mean_kurtosis, (sphere(), axes[..., None, :, 2], across))
    return np.stack([md, fa, *kurtoses], axis=-1)


def slopes(coefficients: Floats) -> Floats:
    """(voxels, coefficients, metrics)"""
    centre = coefficients[:, None, :].copy()
    centre[..., 1:7] += _UNEVEN
    steps = _STEP * np.eye(coefficients.shape[1])
    return (metrics(centre + steps) - metrics(centre - steps)) / (2 * _STEP)


def variances(information: Floats, slopes: Floats) -> Floats:
    """Of each metric at an SNR of 1, as the mean over the voxels."""
    return (slopes * np.linalg.solve(information, slopes)).sum(axis=1).mean(axis=0)


@cache
def _mean_kurtosis_slopes() -> Floats:
    """(voxels, coefficients) in the model tissue, without the slope by log S0."""
    return slopes(model_tissue().coefficients)[:, 1:, METRICS["dki"].index("mk")]


def kurtosis_design(bvals: Floats, u: Floats) -> Floats | None:
    """A DKI design whose noise amplification is the relative variance of mean kurtosis.

    Over many voxels that variance is trace(C A), with A the covariance and C the mean of g g'.
    Multiplying the design by C^(-1/2) makes it the plain trace that the subset searches follow.
    S0 is taken as known. The result is None if the volumes allow no DKI fit.
    """
    b = bvals / 1000
    signal = np.sqrt((model_tissue().signals(b, u) ** 2).mean(axis=0))
    weighted = signal[:, None] * design(b, u, "dki")[:, 1:]
    whitened, scales, rotation = np.linalg.svd(weighted, full_matrices=False)
    if len(scales) < weighted.shape[1] or scales[-1] < 1e-6 * scales[0]:
        return None
    g = _mean_kurtosis_slopes() @ rotation.T / scales
    shares, axes = np.linalg.eigh(g.T @ g * len(scales) / (g**2).sum())
    return whitened @ axes / np.sqrt(shares + _OTHERS)
