"""How precisely a table measures the metrics of a model."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Options, option
from dipy_sc.measure import _models
from dipy_sc.measure._assess import distinct_directions
from dipy_sc.measure._quality import FORMAT_VERSION, Rows, aligned
from dipy_sc.measure._tissue import Tissue
from dipy_sc.table._encodings import encodings, is_linear
from dipy_sc.table._table import Table

CAVEAT = "This is noise, not bias; at a low SNR it is optimistic."

_ONE_SHELL = 1.2  # b-values within this factor do not tell a slope
_SINGULAR = 1e-5  # the least singular value of a design that supports a fit, over the largest


@dataclass(frozen=True, kw_only=True)
class Modelling(Options):
    """The fit whose precision is of interest."""

    model: str | None = option(
        None, "str", "also tell the precision of this fit: dti or dki", _models.checked_model
    )
    snr: float = option(30.0, "float", "the signal-to-noise ratio at b = 0", _checks.positive)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model is None and self.snr != Modelling.snr:
            raise SchemeError(f"{opt('snr')} has an effect only with {opt('model')}")


@dataclass(frozen=True)
class Precision:
    """The noise to expect in a voxel's metrics, from a weighted fit. It prints as a table.

    Attributes
    ----------
    model : "dti" or "dki"
    snr : float
    n_volumes : int
    sd : {metric: float}
        The standard deviation, as the root mean square over the tissue. The metrics are "md",
        "fa", and "ad" and "rd" or "mk", "ak" and "rk". Diffusivities are in mm2/s, as in dipy.
    mean : {metric: float}
        The mean over the tissue, for comparison.
    whole : Precision or None
        For a subset, that of the scan that it came from.
    """

    model: str
    snr: float
    n_volumes: int
    sd: dict[str, float]
    mean: dict[str, float]
    whole: "Precision | None" = None

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON holds them, with a `format_version`."""
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    def __str__(self) -> str:
        return "\n".join([f"{heading(self)}:", *aligned(precision_rows(self)), CAVEAT])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def heading(precision: Precision) -> str:
    """What the figures are."""
    return (
        f"Standard deviation in a fit of {_models.NAMES[precision.model]}, at SNR {precision.snr:g}"
    )


def shown_as(metric: str) -> tuple[str, float]:
    """A metric's label, and the factor that brings it into the unit of that."""
    return (
        (f"{metric.upper()}, um2/ms", 1000)
        if metric in _models.DIFFUSIVITIES
        else (metric.upper(), 1)
    )


def precision_rows(precision: Precision) -> Rows:
    """A header, and a row for each metric."""
    whole = precision.whole
    rows = [["metric", "typical", "sd", *(["sd of the whole", "ratio"] if whole else [])]]
    for metric, sd in precision.sd.items():
        label, factor = shown_as(metric)
        rows.append([label, f"{factor * precision.mean[metric]:.2f}", f"{factor * sd:.4f}"])
        if whole is not None:
            rows[-1] += [f"{factor * whole.sd[metric]:.4f}", f"{sd / whole.sd[metric]:.2f}"]
    return rows


def _n_levels(table: Table) -> int:
    """The b-values that differ by more than jitter; the b0s are one."""
    levels: list[float] = []
    for bval in np.unique(np.where(table.b0s, 0, table.bvals)):
        if not levels or bval > _ONE_SHELL * levels[-1]:
            levels.append(bval)
    return len(levels)


def _why_unsupported(table: Table, x: Floats, model: str) -> str | None:
    name, shells, needed = (
        _models.NAMES[model],
        _models.N_SHELLS[model],
        _models.N_DIRECTIONS[model],
    )
    if not is_linear(encodings(table).get("shape", np.ones(len(table)))[~table.b0s]):
        return "precision is known only for linear b-tensors; take those volumes"
    if (levels := _n_levels(table)) <= shells:
        if model == "dki" and levels - table.b0s.any() < shells:
            return "kurtosis needs two shells, over 20% apart in b, and the table has fewer"
        return f"{name} needs a b0 beside its {shells} shell(s), or else a further shell"
    if (found := distinct_directions(table.unit[~table.b0s])) < needed:
        return f"{name} needs {needed} distinct directions, and the table has {found}"
    if (found := int(np.sum(~table.b0s))) < x.shape[1] - 1:
        return f"{name} needs {x.shape[1] - 1} volumes beside the b0s, and the table has {found}"
    scales = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-30), compute_uv=False)
    if scales[-1] < _SINGULAR * scales[0]:
        return f"{name} needs at least six well spread directions on each of its shells"
    return None


def precision_of(table: Table, model: str, snr: float, tissue: Tissue) -> Precision:
    """Refuses a table that cannot support the model."""
    table = table.take(np.flatnonzero(~table.traces))
    table = replace(table, bvecs=np.nan_to_num(table.bvecs))
    table.refuse_undirected("leave it out with take")
    b, u = table.bvals / 1000, table.unit
    x = _models.design(b, u, model)
    if reason := _why_unsupported(table, x, model):
        raise SchemeError(reason)
    signals = np.maximum(tissue.signals(b, u), 1e-9)
    information = _models.information(x, signals)
    # The slopes are those at what the fit finds without noise, which depends on the b-values.
    weighted = (signals**2 * np.log(signals)) @ x
    fitted = np.linalg.solve(information, weighted[..., None])[..., 0]
    sd = np.sqrt(_models.variances(information, _models.slopes(fitted))) / snr

    def by_metric(values: Floats) -> dict[str, float]:
        named = zip(_models.METRICS[model], values.tolist(), strict=True)
        return {metric: value / shown_as(metric)[1] for metric, value in named}

    mean = _models.metrics(fitted).mean(axis=0)
    return Precision(model, snr, len(table), by_metric(sd), by_metric(mean))


def beside_whole(table: Table, whole: Table, model: str, snr: float, tissue: Tissue) -> Precision:
    """A subset's, with that of the scan."""
    own = precision_of(table, model, snr, tissue)
    return replace(own, whole=precision_of(whole, model, snr, tissue))
