"""The panels that show how a table without shells covers q-space."""

import numpy as np
from matplotlib.figure import SubFigure
from matplotlib.patches import Circle

from dipy_sc.algorithms._geometry import both_ends
from dipy_sc.report._plot_data import PlotData

_SLAB = 0.12  # half the thickness of a central slice, as a share of the largest |q|
_DROPPED = "#999999"


def draw_qspace(figure: SubFigure, plot_data: PlotData) -> None:
    """Draw three central slices, and the share of the volumes up to each b-value."""
    antipodal, (*slices, chart) = plot_data.scoring.antipodal, figure.subplots(2, 2).ravel()
    dropped = np.vstack([layer.dropped for layer in plot_data.layers])
    groups = [(dropped, "dropped", {"c": _DROPPED, "marker": "x", "linewidths": 0.8})]
    excluded = np.vstack([layer.excluded for layer in plot_data.layers])
    groups.append((excluded, "excluded", {"c": "black", "marker": "_", "linewidths": 1.2}))
    groups += [(x.kept, x.name, {"c": x.colour, "marker": x.marker}) for x in plot_data.layers]
    for axes, (across, up, normal) in zip(slices, ((0, 1, 2), (0, 2, 1), (1, 2, 0)), strict=True):
        axes.add_patch(Circle((0, 0), 1, fill=False, color="#cccccc"))
        for points, label, style in groups:
            q = both_ends(points[np.abs(points[:, normal]) <= _SLAB], antipodal)
            if len(points):
                size = np.clip(3000 / max(len(q), 1), 3, 24)
                axes.scatter(q[:, across], q[:, up], s=size, label=label, **style)
        axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes.set(xlabel=f"q{'xyz'[across]}", ylabel=f"q{'xyz'[up]}", aspect="equal")
        axes.set_title(f"The slice at q{'xyz'[normal]} = 0")
    shelled = plot_data.shelled
    lines = [("whole table", shelled.volumes, _DROPPED)]
    if plot_data.kept is not None:
        lines.append(("subset", np.intersect1d(plot_data.kept, shelled.volumes), "#0072B2"))
    for label, volumes, colour in lines:
        chart.ecdf(shelled.table.bvals[volumes], label=label, color=colour)
    chart.set(
        xlabel="b, s/mm²",
        ylabel="fraction of volumes",
        title="Cumulative distribution of b",
        xlim=0,
    )
    chart.legend(frameon=False)
    chart.spines[["top", "right"]].set_visible(False)
    both = "; each point is drawn with its opposite" if antipodal else ""
    figure.suptitle(f"Coverage of q-space, in units of the largest |q|{both}")
    key = slices[0].get_legend_handles_labels()
    figure.legend(*key, loc="outside lower center", ncols=4, frameon=False)
