"""How precisely a table measures the metrics of a model."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._display import Blocks, Displayed, Rows
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Options, option
from dipy_sc.measure._assess import distinct_directions
from dipy_sc.measure._models import MODELS, checked_model, class_named
from dipy_sc.measure._models.model import Model
from dipy_sc.measure._quality import FORMAT_VERSION
from dipy_sc.table._encodings import is_linear, linear_part
from dipy_sc.table._shells import shell_bvals
from dipy_sc.table._table import Table

_LEAST_RATIO = 1.2  # shells whose b-values are closer than this factor cannot determine a slope


@dataclass(frozen=True, kw_only=True)
class Modelling(Options):
    """The fit whose precision is of interest."""

    model: Any = option(
        None,
        "str",
        f"also predict the precision of a fit of this model: {', '.join(MODELS)}",
        checked_model,
    )
    snr: float = option(30.0, "float", "the signal-to-noise ratio at b = 0", _checks.positive)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model is None and self.snr != Modelling.snr:
            raise SchemeError(f"{opt('snr')} has an effect only with {opt('model')}")


@dataclass(frozen=True, repr=False)
class Precision(Displayed):
    """The predicted standard deviation of a model's metrics in one voxel. It prints as a table.

    Attributes
    ----------
    model : str
        "dti", "dki", "noddi", "csd", or "custom" for a signal function.
    snr : float
        The assumed signal-to-noise ratio at b = 0.
    n_volumes : int
        The number of volumes, including b0s.
    sd : {metric: float}
        The standard deviation, as a root mean square over the tissue. DTI has "md", "fa", "ad" and
        "rd"; DKI has "md", "fa", "mk", "ak" and "rk"; and NODDI has "ndi", "odi" and "fwf". CSD has
        the error of a fibre direction, "angle", and the tissue fractions "wm", "gm" and "csf".
        Diffusivities are in mm2/s, as in dipy, and angles are in degrees.
    mean : {metric: float}
        The mean value of each metric over the tissue.
    whole : Precision or None
        For a subset, the precision of the whole scan.
    simulated : bool
        False if you gave your own tissue.
    """

    model: str
    snr: float
    n_volumes: int
    sd: dict[str, float]
    mean: dict[str, float]
    whole: "Precision | None" = None
    simulated: bool = True

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as JSON values, with a `format_version`."""
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    def _headline(self) -> str:
        return f"of {class_named(self.model).title} at SNR {self.snr:g}: {_listed(self)}"

    def _blocks(self) -> Blocks:
        return [f"{heading(self)}:", precision_rows(self), *caveats(self)]


def heading(precision: Precision) -> str:
    """Return the heading of the table of figures."""
    title = class_named(precision.model).title
    return f"Predicted standard deviation in one voxel, for {title} at SNR {precision.snr:g}"


def _listed(precision: Precision) -> str:
    listed = []
    for metric, sd in precision.sd.items():
        label, factor = class_named(precision.model).shown_as(metric)
        name, _, unit = label.partition(", ")
        listed.append(f"{name} {factor * sd:.2g} {unit}".rstrip())
    return ", ".join(listed)


def sentence(precision: Precision) -> str:
    """Return the figures as one sentence."""
    title, whole = class_named(precision.model).title, precision.whole
    tissue = " in simulated adult tissue" if precision.simulated else ""
    text = f"Predicted SD of {title} in one voxel{tissue} at SNR {precision.snr:g}: "
    if whole is None:
        return f"{text}{_listed(precision)}."
    worst = max(sd / whole.sd[metric] for metric, sd in precision.sd.items())
    return f"{text}{_listed(precision)}; at most {worst:.2f} times that of the whole scan."


def caveats(precision: Precision) -> list[str]:
    """Return the sentences that state the limits of the figures."""
    lines = ["The prediction covers noise but not bias, and is optimistic at low SNR."]
    if precision.simulated:
        lines.append("The tissue is simulated; `evaluate` fits DTI, DKI or CSD to your own scan.")
    return lines


def _fixed(value: float, decimals: int) -> str:
    """Format a value with fixed decimals, but keep two digits of a very small one."""
    return f"{value:.{decimals}f}" if abs(value) >= 10**-decimals else f"{value:.2g}"


def precision_rows(precision: Precision) -> Rows:
    """A header, and a row for each metric."""
    whole = precision.whole
    rows = [["metric", "typical", "sd", *(["sd, whole scan", "ratio"] if whole else [])]]
    for metric, sd in precision.sd.items():
        label, factor = class_named(precision.model).shown_as(metric)
        rows.append([label, _fixed(factor * precision.mean[metric], 2), _fixed(factor * sd, 4)])
        if whole is not None:
            rows[-1] += [_fixed(factor * whole.sd[metric], 4), f"{sd / whole.sd[metric]:.2f}"]
    return rows


def _n_informative_bvals(table: Table) -> int:
    """Count the shells that are far enough apart in b for a fit. All b0s count as one."""
    levels: list[float] = []
    for bval in np.unique(np.where(table.b0s, 0, shell_bvals(table))):
        if not levels or bval > _LEAST_RATIO * levels[-1]:
            levels.append(bval)
    return len(levels)


def _why_unsupported(table: Table, model: Model) -> str | None:
    name, shells, needed = model.title, model.n_shells, model.n_directions
    if not is_linear(table.encodings.get("shape", np.ones(len(table)))[~table.b0s]):
        return f"{name} is supported only for linear b-tensors; exclude the others"
    if (levels := _n_informative_bvals(table)) <= shells:
        if 0 < levels - table.b0s.any() < shells:
            return f"{name} needs two shells, over 20% apart in b, and the table has fewer"
        return f"{name} needs a b0 in addition to its {shells} shell(s), or else a further shell"
    if (found := distinct_directions(table.unit[~table.b0s])) < needed:
        return f"{name} needs {needed} distinct directions, and the table has {found}"
    if (found := int(np.sum(~table.b0s))) < (least := model.n_parameters - 1):
        return f"{name} needs {least} diffusion-weighted volumes, and the table has {found}"
    return None


def precision_of(table: Table, model: Model, snr: float) -> Precision:
    """Predict a table's precision. Raise if the table cannot support the model."""
    table = table.take(np.flatnonzero(~table.omitted))
    table = replace(table, bvecs=np.nan_to_num(table.bvecs))
    table.refuse_undirected("leave it out with take")
    if reason := _why_unsupported(table, model):
        raise SchemeError(reason)
    if (found := model.predict(table.bvals, table.unit)) is None:
        raise SchemeError(f"{model.title} needs {model.if_singular}")
    sd = dict(zip(model.metrics, (np.sqrt(found[0]) / snr).tolist(), strict=True))
    mean = dict(zip(model.metrics, found[1].tolist(), strict=True))
    return Precision(model.name, snr, len(table), sd, mean, simulated=model.simulated)


def beside_whole(table: Table, whole: Table, model: Model, snr: float) -> Precision:
    """A subset's precision, with that of the scan's linear volumes."""
    return replace(
        precision_of(table, model, snr), whole=precision_of(linear_part(whole), model, snr)
    )
