"""The result of fitting subsets of a scan, and its text."""

from dataclasses import dataclass, field
from typing import Any

from dipy_sc.base._arrays import Ints
from dipy_sc.base._display import Blocks, Displayed, Rows
from dipy_sc.measure._fits import Fit
from dipy_sc.measure._models.tensor import Dti
from dipy_sc.measure._quality import FORMAT_VERSION
from dipy_sc.measure._voxels import Voxels

CAVEAT = (
    "These figures underestimate the true error, because each subset is part of the whole scan."
)
SECTIONS = {
    "error": "Error: the median absolute difference from the whole scan's fit",
    "shift": "Shift (bias): the median of the subset's fit minus the whole scan's",
}
_MOST_ROWS = 12  # of the table in a brief report
_MASKS = {
    "given": "of the mask",
    "median_otsu": "of a mask that dipy's median_otsu made, since none was given",
    "all": "of the data, without a mask",
}


@dataclass(frozen=True, eq=False, repr=False)
class EvaluationRow:
    """One subset, and how its fit differs from the fit to the whole scan.

    Attributes
    ----------
    indices : array of int
        The volumes of the subset, from 0, including b0s.
    chosen_by : "subsample", "plan", "random" or "given"
        "subsample" keeps equal proportions of the b0s and shells, and "plan" has the counts of
        ``plan(within=)``. "random" has the counts of "subsample"; of five random subsets, it is the
        one whose errors are nearest to their median. "given" is one of your own.
    error : {metric: float}
        The median absolute difference over the voxels. DTI has "fa", "md", "ad", "rd" and "angle";
        DKI adds "mk", "ak" and "rk"; and CSD has only "angle". Diffusivities are in mm2/s. The
        angle between principal directions or fODF peaks is in degrees.
    shift : {metric: float}
        The median signed difference, which is a bias. For the angle, it equals the error.
    n_volumes : int
        The number of volumes in the subset.
    counts : tuple of int
        The number of b0s, followed by the number of volumes in each shell. Without shells, the
        second number counts all weighted volumes.
    """

    indices: Ints
    chosen_by: str
    error: dict[str, float]
    shift: dict[str, float]
    n_volumes: int
    counts: tuple[int, ...]

    def __repr__(self) -> str:
        return (
            f"<EvaluationRow of {self.n_volumes} volumes ({self.chosen_by}): {_listed(self.error)}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Displayed):
    """The errors of fits to subsets of a scan. It prints as a table, and `plot` draws it.

    Attributes
    ----------
    model : "dti", "dki" or "csd"
        The fitted model.
    rows : list of EvaluationRow
        A row for each subset. Your own subsets come first, in their order.
    n_volumes : int
        The number of volumes in the whole scan, without excluded ones.
    median : {metric: float}
        The median of each scalar metric over the voxels, in the fit to the whole scan.
    n_voxels : int
        The number of voxels that were fitted.
    n_left_out : int
        The number of voxels in the mask that are NaN, zero or negative in some volume.
    max_error : {metric: float}
        The requested error limits.
    smallest : EvaluationRow or None
        The row with the fewest volumes that meets all limits. It is never a random subset.
    """

    model: str
    rows: list[EvaluationRow]
    n_volumes: int
    median: dict[str, float]
    n_voxels: int
    n_left_out: int
    max_error: dict[str, float]
    _fit: Fit = field(repr=False)
    _voxels: Voxels = field(repr=False)

    @property
    def smallest(self) -> EvaluationRow | None:
        """The smallest row within the tolerances; among equal sizes, the one with most margin."""

        def used(row: EvaluationRow) -> float:
            return max(row.error[metric] / most for metric, most in self.max_error.items())

        rows = [row for row in self.rows if self.max_error and row.chosen_by != "random"]
        within = [row for row in rows if used(row) <= 1]
        return min(within, key=lambda row: (row.n_volumes, used(row)), default=None)

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as JSON values, where `smallest` is a position in `rows`."""
        rows = [
            vars(row) | {"indices": row.indices.tolist(), "counts": list(row.counts)}
            for row in self.rows
        ]
        return {
            "format_version": FORMAT_VERSION,
            **{name: value for name, value in vars(self).items() if not name.startswith("_")},
            "rows": rows,
            "mask": self._voxels.origin,
            "smallest": self.smallest and self.rows.index(self.smallest),
        }

    def _headline(self) -> str:
        return f"of {self._fit.title} fits to {len(self.rows)} subsets of {self.n_volumes} volumes"

    def _blocks(self) -> Blocks:
        blocks: Blocks = [answer(self)]
        for name in sections(self):
            blocks += ["", SECTIONS[name], figure_rows(self, name)]
        return [*blocks, "", *notes(self)]


def shown_as(metric: str) -> tuple[str, str, float]:
    """Return a metric's name, its printed unit, and the factor that converts to that unit."""
    if metric == "angle":
        return "angle", "degrees", 1
    label, factor = Dti.shown_as(metric)
    name, _, unit = label.partition(", ")
    return name, unit, factor


def _quantity(metric: str, value: float, with_unit: bool = True) -> str:
    name, unit, factor = shown_as(metric)
    return f"{name} {factor * value:.3g} {unit if with_unit else ''}".rstrip()


def _listed(values: dict[str, float]) -> str:
    return ", ".join(_quantity(*each) for each in values.items())


def heading(evaluation: Evaluation) -> str:
    """Say what was compared."""
    title, size = evaluation._fit.title, evaluation.n_volumes
    return f"{title} fits to subsets, compared with the fit to all {size} volumes"


def sections(evaluation: Evaluation) -> list[str]:
    """Return the keys of `SECTIONS` that apply; an angle has no shift to show."""
    return list(SECTIONS)[: 1 + bool(evaluation.median)]


def row_labels(evaluation: Evaluation) -> list[str]:
    """Return how each row was chosen, with the given subsets numbered from 0."""
    return [
        f"given {number}" if row.chosen_by == "given" else row.chosen_by
        for number, row in enumerate(evaluation.rows)
    ]


def figure_rows(evaluation: Evaluation, section: str) -> Rows:
    """Return a header, and the errors or the shifts of each subset."""
    metrics, signed = evaluation._fit.metrics, section == "shift"

    def cell(metric: str, value: float) -> str:
        if metric == "angle":
            return "-" if signed else f"{value:.1f}"
        return f"{shown_as(metric)[2] * value:{'+' if signed else ''}z.3f}"

    return [["chosen by", "volumes", "b0s+shells", *(shown_as(each)[0] for each in metrics)]] + [
        [
            label,
            str(row.n_volumes),
            "+".join(map(str, row.counts)),
            *(cell(metric, getattr(row, section)[metric]) for metric in metrics),
        ]
        for label, row in zip(row_labels(evaluation), evaluation.rows, strict=True)
    ]


def _main_row(evaluation: Evaluation) -> EvaluationRow:
    """Return the smallest row within the limits, or else a given one or the one nearest to half."""
    rows = [row for row in evaluation.rows if row.chosen_by != "random"] or evaluation.rows
    if rows[0].chosen_by != "given":
        rows = sorted(rows, key=lambda row: abs(2 * row.n_volumes - evaluation.n_volumes))
    return evaluation.smallest or rows[0]


def answer(evaluation: Evaluation) -> str:
    """Return the sentence on the error limits, or without any, on the errors of one subset."""
    limits, row = _listed(evaluation.max_error), _main_row(evaluation)
    label, title = row_labels(evaluation)[evaluation.rows.index(row)], evaluation._fit.title
    size = f"{row.n_volumes} of the {evaluation.n_volumes} volumes ({label})"
    if not limits:
        return f"With {size}, the median error of {title} is {_listed(row.error)}."
    if evaluation.smallest is None:
        return f"None of these subsets is within the error limit for {title} ({limits})."
    return (
        f"The smallest of these subsets within the error limit for {title} ({limits}) has {size}."
    )


def brief(evaluation: Evaluation) -> Blocks:
    """Return what follows the answer in a brief report: the errors, one bias, and the caveats."""
    rows, row = figure_rows(evaluation, "error"), _main_row(evaluation)
    blocks: Blocks = [SECTIONS["error"], rows[: 1 + _MOST_ROWS]]
    if len(evaluation.rows) > _MOST_ROWS:
        blocks.append(f"--verbose lists all {len(evaluation.rows)} subsets.")
    if shifts := {metric: row.shift[metric] for metric in evaluation.median}:
        blocks.append(
            f"With {row.n_volumes} volumes, the median shift (bias) is {_listed(shifts)}."
        )
    return [*blocks, *notes(evaluation)]


def notes(evaluation: Evaluation) -> list[str]:
    """Return the sentences that follow the table."""
    voxels, fit = evaluation._voxels, evaluation._fit
    sample = (
        f"a sample of {evaluation.n_voxels:,} of " if evaluation.n_voxels < voxels.n_usable else ""
    )
    lines = [f"The medians are over {sample}{voxels.n_usable:,} voxels {_MASKS[voxels.origin]}."]
    if voxels.n_left_out:
        lines.append(
            f"A further {voxels.n_left_out:,} voxel(s) are NaN, zero or negative in some volume, "
            "and were left out."
        )
    if evaluation.median:
        medians = ", ".join(_quantity(*each, with_unit=False) for each in evaluation.median.items())
        lines.append(f"The whole scan's medians are {medians}; diffusivities are in um2/ms.")
    lines.append(
        f"The angle between {fit.directions} is in degrees, and is meaningful only in white matter."
    )
    bvals = fit.table.bvals[~fit.table.omitted & ~fit.table.b0s]
    if bvals.min() < 1.05 * fit.highest_b < bvals.max():
        lines += [
            f"The whole scan is fitted up to b={bvals.max():.0f}, but in vivo {fit.title} is valid "
            f"only up to about b={fit.highest_b:.0f}.",
            "To evaluate fewer shells, extract them first, as with `dipy-sc subsample -n "
            "1000:all`.",
        ]
    if any(row.chosen_by == "plan" and 0 in row.counts[1:] for row in evaluation.rows):
        lines.append(
            "A 'plan' row omits some shells, so its error includes the effect of the b-values."
        )
    planned, equal = (
        {row.n_volumes for row in evaluation.rows if row.chosen_by == name}
        for name in ("plan", "subsample")
    )
    if planned - equal:
        lines.append(
            f"With {max(planned - equal)} volumes, a subset with the same fraction of every shell "
            "cannot be fitted."
        )
    return [*lines, CAVEAT]
