"""The precision of a user's table, or of a subset beside its scan."""

from collections.abc import Callable
from typing import Any

from dipy_sc.base._messages import opt
from dipy_sc.base._public import public
from dipy_sc.measure._models import checked_model, model_of
from dipy_sc.measure._precision import Modelling, Precision, beside_whole, precision_of
from dipy_sc.schemes._selection import Selection
from dipy_sc.table._dipy import GradientTable, from_dipy


@public
def precision(
    gtab: GradientTable | Selection,
    model: str | Callable[..., Any],
    *,
    snr: float = Modelling.snr,
    tissue: Any = None,
) -> Precision:
    """Predict the standard deviation of a model's metrics in one voxel, for a gradient table.

    The prediction covers noise but not bias, and it is optimistic at low SNR. The tissue is
    simulated in many orientations; `evaluate` measures errors on a real scan.

    Parameters
    ----------
    gtab : GradientTable or Selection
        The table. For a subset, the result also has the precision of the whole scan.
    model : "dti", "dki", "noddi", "csd", or a function
        "csd" is multi-tissue CSD. A function ``signal(bvals, bvecs, **parameters)`` defines your
        own model. It returns each volume's signal as a fraction of S0, for a voxel whose main axis
        is z. S0 and the orientation of the voxel are treated as further unknowns.
    snr : float
        The signal at b = 0, divided by the standard deviation of the noise.
    tissue : optional
        For DTI and DKI, your own voxels, of which up to 200 are used in their own orientations.
        Give a fit of dipy's tensor or kurtosis model, or tensors in mm2/s with shape (..., 3, 3) or
        (..., 6). For NODDI, and always for a function, give a dict from each parameter's name to
        its typical value, or to a list with a value for each type of voxel.

    Returns
    -------
    Precision
        The standard deviation of each metric.

    Notes
    -----
    For DTI and DKI, the noise is propagated to first order through dipy's default weighted
    least-squares fit. For the other models, the covariance of the parameters is the Cramer-Rao
    lower bound ``inv(J.T @ J) / snr**2``, where J is the Jacobian of the signal. A nonlinear
    least-squares fit reaches this bound at high SNR.

    References
    ----------
    $alexander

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
