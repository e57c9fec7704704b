"""Multi-shell multi-tissue spherical deconvolution (Jeurissen et al., NeuroImage 2014)."""

from typing import Any

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.measure._models.signal import SignalModel


def responses(bvals: Floats, cosines: Floats) -> tuple[Floats, Floats, Floats]:
    """The signals of white matter at these cosines to its fibre, of grey matter, and of CSF."""
    b, along = bvals / 1000, cosines**2
    white = 0.55 * np.exp(-2.0 * b * along) + 0.45 * np.exp(-b * (0.6 + 1.1 * along))
    return white, (1 + 0.2 * b) ** -4.25, np.exp(-3 * b)  # grey matter: MD 0.85, kurtosis 0.7


class Csd(SignalModel):
    """Two fibres that cross in the xz plane, beside grey matter and CSF, with known responses.

    The bound is for this parametric model, which has no non-negativity constraint. As in CSD, the
    tissue fractions are in units of the responses, so S0 is not a further unknown.
    """

    name, title, metrics = "csd", "multi-tissue CSD", ("angle", "wm", "gm", "csf")
    labels = {"angle": ("fibre angle, degrees", 1)}
    importance = {"angle": 3}  # as much as the three fractions together
    n_top = 45  # the coefficients of order 8
    caveat = (
        "This plan favours fibre directions. Equal counts per shell may give more precise "
        "tissue fractions."
    )
    tissue = {"angle": 60, "wm": 0.7, "gm": 0.2, "csf": 0.1, "share": 0.5}

    def __init__(self, tissue: Any = None) -> None:
        if tissue is not None:
            raise SchemeError(
                f"{self.title} uses a fixed simulated voxel; leave out {opt('tissue')}"
            )
        super().__init__()

    def signal(self, bvals: Floats, u: Floats, *parameters: float) -> Floats:
        """Return the signal. The first fibre has the fraction `share` of the white matter."""
        angle, wm, gm, csf, share = parameters
        x, z = np.sin(np.radians(angle / 2)), np.cos(np.radians(angle / 2))
        white, grey, fluid = responses(bvals, np.array([[x, 0, z], [-x, 0, z]]) @ u.T)
        return wm * (share * white[0] + (1 - share) * white[1]) + gm * grey + csf * fluid

    def jacobian(self, bvals: Floats, u: Floats, voxel: Floats) -> Floats:
        """Return the Jacobian without the row for S0, which is not an unknown here."""
        return np.delete(super().jacobian(bvals, u, voxel), len(voxel), axis=0)

    def metric_variances(self, covariance: Floats) -> Floats:
        """Return the variances. For the angle, this is the fibres' mean squared angular error."""
        variances = np.diagonal(covariance, 0, -2, -1).copy()
        half = np.radians(self.voxels[0, 0] / 2)
        by_rotation = variances[..., -3:] @ [np.cos(half) ** 2, 1, np.sin(half) ** 2]
        variances[..., 0] = variances[..., 0] / 4 + by_rotation * np.degrees(1) ** 2
        return variances[..., : len(self.metrics)]

    def typical(self) -> Floats:
        """Return the typical value of each metric. The angle is the crossing angle."""
        return self.voxels[0, : len(self.metrics)]
