"""The charts of each metric's expected error against the number of volumes."""

import numpy as np
from matplotlib.figure import SubFigure

from dipy_sc.measure._models import class_named
from dipy_sc.measure._precision import Precision, heading


def draw_errors(figure: SubFigure, precision: Precision) -> None:
    """Plot each metric's standard deviation against the number of volumes.

    With fixed proportions of b0s and shells, the variance is inversely proportional to that number.
    """
    size, whole = precision.n_volumes, precision.whole
    max_volumes = max(3 * size, 0 if whole is None else 1.1 * whole.n_volumes)
    volumes = np.linspace(size / 2, max_volumes, 100)
    charts = figure.subplots(1, len(precision.sd), squeeze=False, gridspec_kw={"wspace": 0.1})[0]
    for axes, (metric, sd) in zip(charts, precision.sd.items(), strict=True):
        label, factor = class_named(precision.model).shown_as(metric)
        curve = factor * sd * np.sqrt(size / volumes)
        axes.plot(
            volumes, curve, color="#333333", label="with the same proportions of b0s and shells"
        )
        axes.plot(
            size, factor * sd, "*", color="#333333", markersize=12, label=f"these {size} volumes"
        )
        if whole is not None:
            mark = whole.n_volumes, factor * whole.sd[metric]
            axes.plot(*mark, "X", color="#333333", label=f"the whole scan ({whole.n_volumes})")
        axes.set(
            title=label.replace("um2", "µm²"),
            xlabel="volumes",
            xlim=(0, max_volumes),
            ylim=(0, None),
        )
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(heading(precision))
    handles, labels = charts[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
