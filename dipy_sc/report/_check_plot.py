"""The figure of a check: fibre directions on three slices, and each volume's agreement."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dipy_sc.base._arrays import Floats
from dipy_sc.measure._check.coherence import principal
from dipy_sc.measure._check.orientation import to_voxel_axes
from dipy_sc.measure._check.pairing import SUSPECT
from dipy_sc.measure._check.result import Check, answer
from dipy_sc.report._figure import new_figure

_MOST_ACROSS = 56  # voxels of a slice that are shown, around its middle
_SUSPECT_COLOUR, _COLOUR = "#D55E00", "#0072B2"


def _draw_slice(axes: Axes, check: Check, normal: int, transform: Floats) -> None:
    """Draw the principal directions of the most anisotropic voxels as lines."""
    signals, shown = check._signals, [axis for axis in range(3) if axis != normal]
    assert signals.anisotropy is not None
    number = int(np.median(np.argwhere(signals.mask)[:, normal]))
    place: Any = (*[slice(None)] * normal, number)
    mask, mean = signals.mask[place], signals.mean[place]
    sizes = np.sqrt((check._affine[:3, shown] ** 2).sum(axis=0))
    axes.imshow(
        mean.T,
        cmap="gray",
        origin="lower",
        aspect=sizes[1] / sizes[0],
        vmax=3 * np.median(signals.mean[signals.mask]),
    )
    axes.set(xticks=[], yticks=[], xlabel=f"voxel axis {'ijk'[shown[0]]}", ylabel="ijk"[shown[1]])
    axes.set_facecolor("black")
    if not mask.any():
        return
    u, weights = principal(signals.anisotropy[place][mask] / mean[mask][:, None])
    u, places = (
        u @ (to_voxel_axes(check._table.frame, check._affine) @ transform).T,
        np.argwhere(mask),
    )
    drawn = weights >= np.median(weights)
    half = 0.6 * u[drawn][:, shown] * sizes.mean() / sizes
    lines = np.stack([places[drawn] - half, places[drawn] + half], axis=1)
    colours = np.clip(0.25 + np.abs(u[drawn]), 0, 1)
    axes.add_collection(LineCollection(list(lines), colors=colours, linewidths=1.1))
    centre, reach = places.mean(axis=0), np.minimum(np.ptp(places, axis=0) + 4, _MOST_ACROSS) / 2
    low, high = centre - reach, centre + reach
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _draw_by_volume(axes: Axes, values: Floats, check: Check, label: str) -> None:
    axes.plot(values, ".", color=_COLOUR)
    if len(suspects := check.suspect_volumes):
        axes.plot(suspects, values[suspects], "X", color=_SUSPECT_COLOUR, label="suspect")
        axes.legend(frameon=False)
    axes.set(xlabel="volume number", ylabel=label, xlim=(-1, len(values)))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.spines[["top", "right"]].set_visible(False)


def check_figure(check: Check) -> Figure:
    """Draw the directions as given and as corrected, above the evidence on each volume."""
    signals, rows = check._signals, {"As given": np.eye(3)}
    if check.orientation == "wrong":
        rows["As corrected" if check.corrected else "After the estimated transform"] = (
            check.transform
        )
    if signals.anisotropy is None or not signals.mask.any():
        rows = {}
    figure = new_figure(13, 4.4 * len(rows) + 3.2)
    parts = figure.subfigures(len(rows) + 1, height_ratios=[4.4] * len(rows) + [3], squeeze=False)
    normals = [k for k in (2, 1, 0) if np.delete(signals.mask.shape, k).min() > 2] or [2]
    for (part,), (title, transform) in zip(parts, rows.items(), strict=False):
        part.suptitle(f"{title}: lines should follow the fibre bundles")
        for axes, normal in zip(
            part.subplots(1, len(normals), squeeze=False)[0], normals, strict=True
        ):
            _draw_slice(axes, check, normal, transform)
    left, right = parts[-1, 0].subplots(1, 2)
    _draw_by_volume(left, check.agreement, check, "agreement with its row")
    left.axhline(SUSPECT, color="#777777", ls=":", linewidth=1)
    left.set_ylim(min(np.nanmin(np.append(check.agreement, 0)) - 0.05, 0), 1.05)
    means = signals.sample.sum(axis=1) / max(signals.sample.shape[1], 1)
    _draw_by_volume(right, means, check, "mean signal in the tissue")
    b0s = np.flatnonzero(check._table.b0s)
    right.plot(b0s, means[b0s], "o", color="black", fillstyle="none", label="b0 in the table")
    right.set_ylim(bottom=0)
    right.legend(frameon=False)
    figure.suptitle(answer(check))
    return figure
