"""From the volumes that there is time for to a protocol."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import SchemeError, opt, recorded_warnings, warn
from dipy_sc.base._options import REQUIRED, Searching, option
from dipy_sc.measure import _models
from dipy_sc.measure._precision import Modelling, Precision, beside_whole, precision_of
from dipy_sc.measure._tissue import Tissue, tissue_of
from dipy_sc.schemes._allotment import FEWEST, Allotter
from dipy_sc.schemes._generate import DesignOptions, design_table
from dipy_sc.schemes._selection import Choice, Excluding
from dipy_sc.schemes._subsample import SubsetOptions, choose_subset
from dipy_sc.table._bval_groups import same_shell
from dipy_sc.table._dipy import GradientTable, Indices, from_dipy, to_dipy
from dipy_sc.table._shells import Shelled, shell_name
from dipy_sc.table._table import B0_THRESHOLD, Table

# In the living brain: a b at which the model holds well, and the highest at which it is in use.
_USUAL_B_MAX, _HIGHEST_B = {"dti": 1000, "dki": 2500}, {"dti": 1500, "dki": 3000}
_USUAL_B0_PERIOD = 40  # volumes; a usual protocol has that few b0s, and equal shells
_LEAST_B_MAX, _MOST_B_MAX = 4 * B0_THRESHOLD, 100_000

Allotment = tuple[Sequence[float], Ints]  # b-values and counts, with the b0s' first


def _b_max(value: float, name: str) -> float:
    return _checks.number(
        _checks.positive(value, name), f"{name}, in s/mm2,", _LEAST_B_MAX, _MOST_B_MAX
    )


@dataclass(frozen=True, kw_only=True)
class PlanOptions(Excluding, Modelling, Searching):
    """The options of `plan`."""

    n_volumes: int = option(
        REQUIRED, "int", "the volumes that there is time for", _checks.whole, flags=("VOLUMES",)
    )
    model: str = option(REQUIRED, "str", "the fit: dti or dki", _models.checked_model, cited=True)
    b_max: float | None = option(
        None, "float", "the highest b (default: one at which the model holds)", _b_max, cited=True
    )
    bvals: float | Sequence[float] | None = option(
        None, "floats", "the shells' b-values, if they are settled", cited=True
    )
    metrics: str | Sequence[str] | None = option(
        None, "names", "those that matter, such as md fa (default: all of the model's)", cited=True
    )
    within: Any = option(None, "table", "an acquisition, among whose volumes to choose")
    tolerance: float | None = option(
        None, "float", "in that acquisition, b-values this close are one shell", _checks.number
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.volumes(self.n_volumes, "the plan")
        name, least = _models.NAMES[self.model], _models.N_COEFFICIENTS[self.model]
        if self.n_volumes < least:
            raise SchemeError(f"{name} needs at least {least} volumes, not {self.n_volumes}")
        if self.exclude is not None and self.within is None:
            raise SchemeError(f"{opt('exclude')} has an effect only with {opt('within')}")
        if not self.wanted.any():
            raise SchemeError(f"{opt('metrics')} is empty: name at least one")
        if self.bvals is not None and len(self.levels) < _models.N_SHELLS[self.model]:
            raise SchemeError(
                f"{name} needs more shells than the {len(self.levels)} in {opt('bvals')}"
            )

    @property
    def wanted(self) -> Any:
        """For each of the model's metrics, whether it matters."""
        known = _models.METRICS[self.model]
        given = known if self.metrics is None else _checks.listed(self.metrics)
        name = f"each of {opt('metrics')} for {self.model}"
        return np.isin(known, [_checks.one_of(str(each).lower(), name, known) for each in given])

    @property
    def levels(self) -> list[float]:
        """The b-values that `bvals` settles, ascending."""
        name, high = f"each of {opt('bvals')}, in s/mm2,", self.b_max or _MOST_B_MAX
        given = [] if self.bvals is None else _checks.listed(self.bvals)
        levels = sorted(_checks.number(bval, name, B0_THRESHOLD + 1, high) for bval in given)
        if any(map(same_shell, levels, levels[1:])):
            raise SchemeError(f"{opt('bvals')} names a shell twice: {levels}")
        return levels


@dataclass(frozen=True, eq=False)
class Plan:
    """A protocol, with the precision to expect of it. It prints as a summary.

    Attributes
    ----------
    gtab : GradientTable
        Ready to scan; or with `within`, that table at `indices`.
    n_b0 : int
    n_dirs : {b: count}
    precision : Precision
    indices : array of int or None
        With `within`, the volumes to keep.
    """

    gtab: GradientTable
    n_b0: int
    n_dirs: dict[float, int]
    precision: Precision
    indices: Ints | None = None
    _whole: Table | None = field(default=None, repr=False)  # for `plot`

    def __str__(self) -> str:
        return "\n".join([*summary(self.n_b0, self.n_dirs), "", str(self.precision)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def summary(n_b0: int, n_dirs: dict[float, int]) -> list[str]:
    """A plan in words, with what it does not know."""
    shells = " + ".join(f"{count} at {shell_name(bval, '')}" for bval, count in n_dirs.items())
    return [
        f"Plan: {n_b0} b0 + {shells}.",
        "Other b-values measure somewhat different metrics, kurtosis most of all.",
        f"A higher b costs echo time, so the SNR must be that of a scan with b={max(n_dirs):.0f}.",
    ]


def _weigh(allotter: Allotter, options: PlanOptions, bvals: Sequence[float]) -> None:
    """A metric's variance counts relative to that of a usual protocol with these b-values."""
    n_b0, n_shells = max(1, options.n_volumes // _USUAL_B0_PERIOD), len(bvals) - 1
    usual = np.array([n_b0] + [-(-(options.n_volumes - n_b0) // n_shells)] * n_shells)
    allotter.weights = options.wanted / allotter.variances(bvals, usual)


def _among(
    allotter: Allotter, options: PlanOptions, bvals: list[float], low: Ints, high: Ints
) -> Allotment:
    _weigh(allotter, options, bvals)
    counts = allotter.counts(bvals, low, high)
    if counts is None:
        raise SchemeError(
            f"{options.n_volumes} volumes cannot be shared among a b0 and shells at b = "
            f"{', '.join(f'{b:g}' for b in bvals[1:])}, each with {FEWEST} directions or more and "
            f"one with {_models.N_DIRECTIONS[options.model]}; give more volumes or fewer shells"
        )
    return bvals, counts


def _for_new_scan(allotter: Allotter, options: PlanOptions) -> Allotment:
    if levels := options.levels:
        low = np.array([1] + [FEWEST] * len(levels))
        return _among(allotter, options, [0.0, *levels], low, np.full(len(low), options.n_volumes))
    b_max = options.b_max or float(_USUAL_B_MAX[options.model])
    if options.b_max is None:
        warn(
            f"b was capped at {b_max:g}, where {_models.NAMES[options.model]} holds in the living "
            f"brain; {opt('b_max')} sets another cap"
        )
    _weigh(allotter, options, np.linspace(0, b_max, _models.N_SHELLS[options.model] + 1).tolist())
    return allotter.shells(b_max)


def _within(allotter: Allotter, options: PlanOptions, shelled: Shelled) -> Allotment:
    if len(set(shelled.levels)) < len(shelled.shells):
        raise SchemeError(
            f"{opt('within')} has several timings or b-tensor shapes at one b; leave out all but "
            f"one kind with {opt('exclude')}"
        )
    cap = options.b_max or _HIGHEST_B[options.model]
    usable = np.flatnonzero([bval <= cap or same_shell(bval, cap) for bval in shelled.bvals])
    if options.levels:
        usable = np.concatenate(shelled.nearest(options.levels, opt("bvals")))
    elif len(usable) < _models.N_SHELLS[options.model]:
        raise SchemeError(
            f"{opt('within')} has {len(usable)} shell(s) up to b={cap:g}, too few for "
            f"{_models.NAMES[options.model]}; raise {opt('b_max')}, or exclude fewer volumes"
        )
    elif options.b_max is None and len(usable) < len(shelled.shells):
        warn(
            f"shells over b={cap:g} are past the model, and left out; "
            f"{opt('b_max')} sets another cap"
        )
    high = np.append(shelled.table.b0s.sum(), shelled.sizes[usable])
    if high.sum() < options.n_volumes:
        raise SchemeError(
            f"{opt('within')} has {high.sum()} volumes in the b0s and shells that can serve, not "
            f"{options.n_volumes}"
        )
    low = np.minimum([1] + [FEWEST if options.levels else 0] * len(usable), high)
    return _among(allotter, options, [0.0, *shelled.bvals[usable].tolist()], low, high)


@dataclass(frozen=True)
class Planned:
    """A `Plan` inside the package; it has a `choice` if it is within an acquisition."""

    table: Table
    n_b0: int
    n_dirs: dict[float, int]
    precision: Precision
    choice: Choice | None


def planned(options: PlanOptions, tissue: Tissue, whole: Table | None) -> Planned:
    """`whole` is the table that the option `within` stands for."""
    model, snr = options.model, options.snr
    allotter, search = Allotter(model, tissue, options.n_volumes), vars(Searching.of(vars(options)))
    if whole is None:
        bvals, counts = _for_new_scan(allotter, options)
    else:
        precision_of(whole, model, snr, tissue)  # it says why, if not even all volumes would do
        bvals, counts = _within(
            allotter, options, Shelled.of(options.rest_of(whole), options.tolerance)
        )
    n_b0 = int(counts[0])
    n_dirs = {bval: int(count) for bval, count in zip(bvals[1:], counts[1:], strict=True) if count}
    if whole is None:
        table = design_table(DesignOptions(n_dirs=n_dirs, n_b0=n_b0, **search))
        return Planned(table, n_b0, n_dirs, precision_of(table, model, snr, tissue), None)
    given = {"exclude": options.exclude, "tolerance": options.tolerance}
    with recorded_warnings():  # they would be of harmonic orders that the model does not use
        choice = choose_subset(
            whole, SubsetOptions.of({"n_dirs": n_dirs, "b0s": n_b0} | given | search)
        )
    table = whole.take(choice.indices)
    return Planned(table, n_b0, n_dirs, beside_whole(table, whole, model, snr, tissue), choice)


def plan(
    n_volumes: int,
    model: str,
    *,
    b_max: float | None = None,
    bvals: float | Sequence[float] | None = None,
    metrics: str | Sequence[str] | None = None,
    within: GradientTable | None = None,
    exclude: Indices | None = None,
    tolerance: float | None = None,
    snr: float = Modelling.snr,
    tissue: Any = None,
    rng: int | np.random.Generator = Searching.rng,
    effort: float = Searching.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = Searching.progress,
) -> Plan:
    """Share the volumes among b0s and shells for the most precise fit, and choose the directions.

    It lowers the mean over the metrics of each one's variance, relative to a usual protocol with
    few b0s and equal shells. That is noise, not bias: other b-values measure a somewhat
    different kurtosis.

    Parameters
    ----------
    n_volumes : int
        b0s included.
    model : "dti" or "dki"
    b_max : float, optional
        The highest b. By default 1000 for the tensor and 2500 for kurtosis, with a warning that
        says so; with `within`, 1500 and 3000.
    bvals : float or sequence of float, optional
        The shells, if they are settled. Each then gets at least six directions.
    metrics : str or sequence of str, optional
        Those that matter, among the model's in `Precision`.
    within : GradientTable, optional
        An acquisition, among whose volumes to choose.
    exclude : sequence of int, optional
        Volumes of that to leave out.
    snr, tissue
        As in `precision`. The SNR scales the precision and does not change the plan. A higher b
        costs echo time, so give the SNR that a protocol with this `b_max` has.
    tolerance, rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> found = sc.plan(31, "dti", b_max=1000)
    >>> found.n_b0 + sum(found.n_dirs.values()), list(found.n_dirs)
    (31, [1000.0])
    """
    options, whole = (
        PlanOptions.of(locals()),
        None if within is None else from_dipy(within, "within"),
    )
    found = planned(options, tissue_of(tissue), whole)
    indices = None if found.choice is None else found.choice.indices
    return Plan(to_dipy(found.table), found.n_b0, found.n_dirs, found.precision, indices, whole)
