"""The figure of an evaluation: error against the number of volumes, and maps of one slice."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from dipy_sc.base._arrays import Bools, Floats
from dipy_sc.measure._evaluation import Evaluation, heading, row_labels, shown_as
from dipy_sc.measure._fits import difference
from dipy_sc.report._figure import new_figure

_STYLES: dict[str, dict[str, Any]] = {
    "subsample": {
        "label": "subsample: the same fraction of each shell",
        "color": "#0072B2",
        "marker": "o",
    },
    "plan": {"label": "plan", "color": "#D55E00", "marker": "s"},
    "random": {"label": "typical random subset", "color": "#777777", "marker": "x", "ls": ":"},
    "given": {"label": "given", "color": "#009E73", "marker": "D", "ls": ""},
}
_MOST_COLUMNS = 5
_SPACING = {"wspace": 0.1}  # keeps labels away from the next panel
_PERCENTILE = 95  # of a map's values, at which its colour scale ends


def _label(metric: str) -> str:
    name, unit, _ = shown_as(metric)
    return f"{name}, {unit.replace('um2', 'µm²')}" if unit else name


def _draw_errors(figure: SubFigure, evaluation: Evaluation, n_rows: int) -> None:
    metrics = evaluation._fit.metrics
    charts = figure.subplots(
        n_rows, -(-len(metrics) // n_rows), squeeze=False, gridspec_kw=_SPACING
    ).ravel()
    for axes, metric in zip(charts, metrics, strict=True):
        factor = shown_as(metric)[2]
        for chosen_by, style in _STYLES.items():
            if rows := [row for row in evaluation.rows if row.chosen_by == chosen_by]:
                errors = [factor * row.error[metric] for row in rows]
                axes.plot([row.n_volumes for row in rows], errors, **style)
        if metric in evaluation.max_error:
            most = factor * evaluation.max_error[metric]
            axes.axhline(most, color="black", ls="--", linewidth=1, label="error limit")
        axes.set(title=_label(metric), xlabel="volumes", xlim=(0, evaluation.n_volumes))
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(heading(evaluation))
    figure.supylabel("median absolute difference", fontsize=10)
    key = {line.get_label(): line for axes in charts for line in axes.lines}
    figure.legend(key.values(), key, loc="outside lower center", ncols=len(key), frameon=False)


def _picture(values: Floats, mask: Bools) -> Floats:
    """Return the box around the mask, transparent outside it. Directions become colours."""
    if values.ndim > 1:
        values = np.column_stack([np.abs(values[:, 0]).clip(max=1), np.ones(len(values))])
    picture = np.full((*mask.shape, *values.shape[1:]), np.nan if values.ndim == 1 else 0.0)
    picture[mask] = values
    box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(mask))
    return picture[box].swapaxes(0, 1)


def _draw_maps(figure: SubFigure, evaluation: Evaluation, metrics: list[str]) -> None:
    """Map the smallest subset within the tolerances, or else the one nearest to half the scan."""
    fit, voxels = evaluation._fit, evaluation._voxels
    row = evaluation.smallest or min(
        evaluation.rows, key=lambda row: abs(2 * row.n_volumes - evaluation.n_volumes)
    )
    whole = fit(voxels.slice_signals, np.flatnonzero(~fit.table.omitted))
    own = fit(voxels.slice_signals, row.indices)
    label = row_labels(evaluation)[evaluation.rows.index(row)]
    titles = "whole scan", f"{row.n_volumes} volumes ({label})", "subset \u2212 whole scan"
    lines = figure.subplots(len(metrics), 3, squeeze=False, gridspec_kw=_SPACING)
    for line, metric in zip(lines, metrics, strict=True):
        factor, directed = shown_as(metric)[2], whole[metric].ndim > 1
        maps = [whole[metric], own[metric], difference(own[metric], whole[metric])]
        for axes, title, values in zip(line, titles, maps, strict=True):
            is_difference = values is maps[2]
            top = factor * np.nanpercentile(np.abs(maps[2 * is_difference]), _PERCENTILE) or 1
            signed = is_difference and not directed
            colours = "RdBu_r" if signed else "viridis" if is_difference else "gray"
            picture = _picture(factor * values, voxels.slice_mask)
            image = axes.imshow(
                picture, colours, vmin=-top if signed else 0, vmax=top, origin="lower"
            )
            if values.ndim == 1:
                figure.colorbar(image, ax=axes, shrink=0.85, label=_label(metric))
            name = "direction" if directed else shown_as(metric)[0]
            axes.set_title(f"{name}: {title}", fontsize=10)
            axes.set(xticks=[], yticks=[], facecolor="black")
    figure.suptitle(f"Slice {voxels.slice_number}, in image coordinates; unfitted voxels are black")


def evaluation_figure(evaluation: Evaluation) -> Figure:
    """Draw a chart for each metric, and maps of the main ones and those with a tolerance."""
    n_rows = -(-len(evaluation._fit.metrics) // _MOST_COLUMNS)
    mapped = list(dict.fromkeys([*evaluation._fit.mapped, *evaluation.max_error]))
    heights = [2.7 * n_rows + 0.8, 3.0 * len(mapped) + 0.4]
    heights = heights[: 1 + (evaluation._voxels.slice_number is not None)]
    figure = new_figure(11, sum(heights))
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    _draw_errors(figure.add_subfigure(grid[0]), evaluation, n_rows)
    if len(heights) > 1:
        _draw_maps(figure.add_subfigure(grid[1]), evaluation, mapped)
    return figure
