"""The precision of a user's table, or of a subset beside its scan."""

from collections.abc import Callable
from typing import Any

from dipy_sc.base._messages import opt
from dipy_sc.measure._models import checked_model, model_of
from dipy_sc.measure._precision import Modelling, Precision, beside_whole, precision_of
from dipy_sc.schemes._selection import Selection
from dipy_sc.table._dipy import GradientTable, from_dipy


def precision(
    gtab: GradientTable | Selection,
    model: str | Callable[..., Any],
    *,
    snr: float = Modelling.snr,
    tissue: Any = None,
) -> Precision:
    """The standard deviation that the metrics of a model will have with this table.

    For DTI and DKI, the noise is propagated to first order through dipy's default weighted fit.
    For other models it is the Cramer-Rao bound, which a nonlinear least-squares fit reaches at a
    high SNR. The tissue is simulated, in many orientations; `evaluate` measures on a real scan.
    This is noise, not bias, and at a low SNR it is optimistic.

    Parameters
    ----------
    gtab : GradientTable or Selection
        For a subset, the result also has the precision of the whole scan.
    model : "dti", "dki", "noddi", "csd", or a function
        "csd" is multi-tissue CSD. A function ``signal(bvals, bvecs, **parameters)`` is a model of
        your own: it returns each volume's signal as a share of S0, for a voxel whose axis is z.
        S0 and the voxel's orientation count as further unknowns.
    snr : float
        The signal at b = 0 over the standard deviation of the noise.
    tissue : optional
        For DTI and DKI, your own voxels in the orientations that they have: a fit of dipy's tensor
        or kurtosis model, or tensors in mm2/s with shape (..., 3, 3) or (..., 6). Up to 200 are
        used. For NODDI, and always for a function, a mapping from each parameter's name to its
        typical value, or to a list with a value for each kind of voxel.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> few, more = (sc.precision(sc.generate(30, n_b0=n), "dti") for n in (1, 5))
    >>> more.sd["md"] < 0.6 * few.sd["md"]
    True
    """
    model = checked_model(model, opt("model"))
    settings = model_of(model, tissue), Modelling(model=model, snr=snr).snr
    table = from_dipy(gtab.gtab if isinstance(gtab, Selection) else gtab)
    if isinstance(gtab, Selection) and gtab._whole is not None:
        return beside_whole(table, gtab._whole, *settings)
    return precision_of(table, *settings)
