"""The figures of a study, in which outlying scans are numbered."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dipy_sc.report._figure import new_figure
from dipy_sc.report._plot import draw_projection
from dipy_sc.report._plot_data import ShellPoints

_TYPICAL, _OUTLIER = "#0072B2", "#D55E00"
_MAX_NAMED = 30  # scans along the axis, and numbers beside points


def _chart(axes: Axes, values: Sequence[float | None], numbers: Sequence[int | None]) -> None:
    y = np.array(values, dtype=float)
    is_outlier, x = np.array([number is not None for number in numbers]), np.arange(1, len(y) + 1)
    axes.axhline(np.nanmedian(y), color="#bbbbbb", linewidth=0.8, zorder=0)
    axes.scatter(x[~is_outlier], y[~is_outlier], s=np.clip(2000 / len(y), 5, 30), c=_TYPICAL)
    axes.scatter(x[is_outlier], y[is_outlier], s=40, c=_OUTLIER, marker="D")
    for k in np.flatnonzero(is_outlier & np.isfinite(y))[:_MAX_NAMED]:
        axes.annotate(
            str(numbers[k]), (x[k], y[k]), (6, 3), textcoords="offset points", color=_OUTLIER
        )
    if np.nanmax(y) > 20 * np.nanmin(y) > 0:
        axes.set_yscale("log")
    else:  # from zero, so that a small difference looks small
        axes.set_ylim(0, 1.2 * np.nanmax(y) or 1)
    axes.spines[["top", "right"]].set_visible(False)


def charts(
    series: Mapping[str, Sequence[float | None]],
    names: Sequence[str],
    numbers: Sequence[int | None],
) -> Figure:
    """Draw a chart for each metric, with a point for each scan and a line at the median."""
    known = {title: y for title, y in series.items() if any(value is not None for value in y)}
    named = len(names) <= _MAX_NAMED
    figure = new_figure(10, 1.6 * len(known) + (1.5 if named else 0.6))
    rows = figure.subplots(len(known), sharex=True, squeeze=False)[:, 0]
    for axes, (title, values) in zip(rows, known.items(), strict=True):
        _chart(axes, values, numbers)
        axes.set_title(title, loc="left", fontsize=10)
    if named:
        labels = [name if len(name) < 36 else name[:33] + "..." for name in names]
        style = {"rotation": 35, "ha": "right", "fontsize": 8, "parse_math": False}
        rows[-1].set_xticks(np.arange(1, len(names) + 1), labels, **style)
    else:
        rows[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        rows[-1].set_xlabel("subsampled scans, in the order of their names")
    return figure


def projections(panels: Sequence[tuple[str, list[ShellPoints], bool]], antipodal: bool) -> Figure:
    """Draw a projection for each panel, given its title, shells and whether it is an outlier."""
    rows = -(-len(panels) // 4)
    figure = new_figure(10, 2.9 * rows)
    for k, (title, layers, is_outlier) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 4, k)
        draw_projection(axes, layers, "", antipodal, dropped=True)
        colour = _OUTLIER if is_outlier else "#222222"
        axes.set_title(textwrap.fill(title, 30), fontsize=9, color=colour, parse_math=False)
    return figure
