"""The precision of a user's table, or of a subset beside its scan."""

from typing import Any

from dipy_sc.base._messages import opt
from dipy_sc.measure import _models
from dipy_sc.measure._precision import Modelling, Precision, beside_whole, precision_of
from dipy_sc.measure._tissue import tissue_of
from dipy_sc.schemes._selection import Selection
from dipy_sc.table._dipy import GradientTable, from_dipy


def precision(
    gtab: GradientTable | Selection, model: str, *, snr: float = Modelling.snr, tissue: Any = None
) -> Precision:
    """The standard deviation that a weighted fit of a model will have with this table.

    It is that of the fit made linear, over white matter, a crossing and grey matter in many
    orientations. It tells noise, not bias, and at a low SNR it is optimistic.

    Parameters
    ----------
    gtab : GradientTable or Selection
        For a subset, the result also has the precision of the whole scan.
    model : "dti" or "dki"
    snr : float
        The signal at b = 0 over the standard deviation of the noise.
    tissue : optional
        Your own voxels, in the orientations that they have: a fit of dipy's tensor or kurtosis
        model, or tensors in mm2/s with shape (..., 3, 3) or (..., 6). Up to 200 are used.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> few, more = (sc.precision(sc.generate(30, n_b0=n), "dti") for n in (1, 5))
    >>> more.sd["md"] < 0.6 * few.sd["md"]
    True
    """
    model = _models.checked_model(model, opt("model"))
    settings = model, Modelling(model=model, snr=snr).snr, tissue_of(tissue)
    table = from_dipy(gtab.gtab if isinstance(gtab, Selection) else gtab)
    if isinstance(gtab, Selection) and gtab._whole is not None:
        return beside_whole(table, gtab._whole, *settings)
    return precision_of(table, *settings)
