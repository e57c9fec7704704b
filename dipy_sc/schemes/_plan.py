"""From the scan time or the number of volumes to a protocol."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._display import Blocks, Displayed
from dipy_sc.base._messages import SchemeError, opt, recorded_warnings, warn
from dipy_sc.base._options import REQUIRED, Searching, option
from dipy_sc.base._public import public
from dipy_sc.measure._models import MODELS, checked_model, class_named, model_of
from dipy_sc.measure._models.model import FEWEST, Model
from dipy_sc.measure._precision import Modelling, Precision, beside_whole, precision_of
from dipy_sc.schemes._allocation import Allocator
from dipy_sc.schemes._generate import DesignOptions, design_table
from dipy_sc.schemes._pool import Pool
from dipy_sc.schemes._request import SubsetRequest
from dipy_sc.schemes._runs import check_runs
from dipy_sc.schemes._selection import ChosenVolumes
from dipy_sc.schemes._subsample import SubsetOptions, best_subset
from dipy_sc.schemes._subset_options import Excluding
from dipy_sc.table._bval_groups import same_bval
from dipy_sc.table._dipy import GradientTable, Indices, from_dipy, to_dipy
from dipy_sc.table._shells import Shelled, shell_name
from dipy_sc.table._table import B0_THRESHOLD, Table

_LEAST_B_MAX, _MOST_B_MAX = 4 * B0_THRESHOLD, 100_000
_LONGEST_TR = 60  # seconds; a larger number is in milliseconds

Allocation = tuple[Sequence[float], Ints]  # b-values and counts, with the b0s' first


def _b_max(value: float, name: str) -> float:
    return _checks.number(
        _checks.positive(value, name), f"{name}, in s/mm2,", _LEAST_B_MAX, _MOST_B_MAX
    )


def _tr(value: float, name: str) -> float:
    if (tr := _checks.positive(value, name)) > _LONGEST_TR:
        raise SchemeError(
            f"{name} is in seconds, and {tr:g} looks like milliseconds; give {tr / 1000:g}"
        )
    return tr


def duration(seconds: float) -> str:
    """A time in minutes and seconds."""
    return f"{round(seconds) // 60} min {round(seconds) % 60:02} s"


@dataclass(frozen=True, kw_only=True)
class PlanOptions(Excluding, Modelling, Searching):
    """The options of `plan`."""

    n_volumes: int | None = option(
        None, "int", "the number of volumes, including b0s", _checks.whole, flags=("VOLUMES",)
    )
    minutes: float | None = option(
        None,
        "float",
        "the scan time of all runs together, in place of a number of volumes",
        _checks.positive,
    )
    tr: float | None = option(None, "float", "the repetition time in seconds", _tr)
    model: Any = option(
        REQUIRED, "str", f"the model to fit: {', '.join(MODELS)}", checked_model, cited=True
    )
    b_max: float | None = option(
        None,
        "float",
        "the highest b-value (default: one at which the model is valid)",
        _b_max,
        cited=True,
    )
    bvals: float | Sequence[float] | None = option(
        None,
        "floats",
        "the b-values of the shells, if you have chosen them",
        cited=True,
        flags=("-b", "--bvals"),
    )
    metrics: str | Sequence[str] | None = option(
        None, "names", "the metrics to optimise, such as md fa (default: all)", cited=True
    )
    within: Any = option(
        None, "table", "an existing acquisition, of which the plan is to be a subset"
    )
    tolerance: float | None = option(
        None,
        "float",
        "b-values of that acquisition that differ by at most this much form one shell",
        _checks.number,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.n_volumes is None) == (self.minutes is None):
            raise SchemeError(
                f"give either {opt('n_volumes')}, or {opt('minutes')} with {opt('tr')}"
            )
        if self.minutes is not None and self.tr is None:
            raise SchemeError(f"{opt('minutes')} needs {opt('tr')}, the repetition time in seconds")
        _checks.volumes(self.total, "the plan")
        if self.exclude is not None and self.within is None:
            raise SchemeError(f"{opt('exclude')} has an effect only with {opt('within')}")

    @property
    def total(self) -> int:
        """The number of volumes."""
        if self.minutes is None or self.tr is None:
            return self.n_volumes or 0
        return int(min(60 * self.minutes / self.tr + 1e-9, 1e15))

    @property
    def scan_minutes(self) -> float | None:
        """The time that the volumes take, if the repetition time is known."""
        return None if self.tr is None else self.total * self.tr / 60

    def check_for(self, model: Model) -> None:
        """Refuse too few volumes or shells for a model, and metrics that it lacks."""
        self.importance(model)
        name, least = model.title, model.least_volumes
        if self.total < least and self.minutes and self.tr:
            raise SchemeError(
                f"{name} needs at least {least} volumes, and {self.minutes:g} minute(s) at a TR of "
                f"{self.tr:g} s give {self.total}; raise {opt('minutes')} to "
                f"{np.ceil(least * self.tr / 6 - 1e-9) / 10:g} or more"
            )
        if self.total < least:
            raise SchemeError(f"{name} needs at least {least} volumes, not {self.total}")
        if self.bvals is not None and len(self.levels) < model.n_shells:
            raise SchemeError(
                f"{name} needs more shells than the {len(self.levels)} in {opt('bvals')}"
            )

    def importance(self, model: Model) -> Floats:
        """The weight of each of the model's metrics, which is zero for one that does not matter."""
        known = [metric.lower() for metric in model.metrics]
        given = known if self.metrics is None else _checks.listed(self.metrics)
        if not given:
            raise SchemeError(f"{opt('metrics')} is empty: name at least one")
        name = f"each of {opt('metrics')} for {model.name}"
        wanted = np.isin(known, [_checks.one_of(str(each).lower(), name, known) for each in given])
        return wanted * np.array([model.importance.get(metric, 1.0) for metric in known])

    @property
    def levels(self) -> list[float]:
        """The b-values that the option `bvals` fixes, in ascending order."""
        name, high = f"each of {opt('bvals')}, in s/mm2,", self.b_max or _MOST_B_MAX
        given = [] if self.bvals is None else _checks.listed(self.bvals)
        levels = sorted(_checks.number(bval, name, B0_THRESHOLD + 1, high) for bval in given)
        if close := [pair for pair in pairwise(levels) if same_bval(*pair)]:
            raise SchemeError(
                f"{opt('bvals')} names a shell twice: b={close[0][0]:g} and b={close[0][1]:g} "
                "are so close that they would be read as one; keep one, or move them over 5% apart"
            )
        return levels


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Displayed):
    """A protocol with its predicted precision. It prints as a summary.

    Attributes
    ----------
    gtab : GradientTable
        The table to scan, or with `within` the table of the volumes to keep.
    n_b0 : int
        The number of b0 volumes.
    n_dirs : {b: count}
        The number of directions in each shell.
    precision : Precision
        The predicted standard deviation of each metric.
    indices : array of int or None
        With `within`, the volumes to keep.
    minutes : float or None
        With `tr`, the scan time.
    """

    gtab: GradientTable
    n_b0: int
    n_dirs: dict[float, int]
    precision: Precision
    indices: Ints | None = None
    _whole: Table | None = field(default=None, repr=False)  # for `plot`
    minutes: float | None = None

    def _headline(self) -> str:
        return summary(self)[0].removeprefix("Plan ").rstrip(".")

    def _blocks(self) -> Blocks:
        return [*summary(self), "", *self.precision._blocks()]


def summary(plan: "Plan | Planned") -> list[str]:
    """Return a line that describes a plan, followed by its caveats."""
    shells = " + ".join(f"{n} at {shell_name(bval, '')}" for bval, n in plan.n_dirs.items())
    model, time = class_named(plan.precision.model), ""
    if plan.minutes is not None:
        tr = 60 * plan.minutes / plan.precision.n_volumes
        time = f", in {duration(60 * plan.minutes)} at a TR of {tr:g} s without preparation scans"
    lines = [f"Plan for {model.title}: {plan.n_b0} b0 + {shells}{time}."]
    top = max(plan.n_dirs)
    snr = (
        "The SNR that you give should be that of a b0 at the echo time that you will use for "
        f"b={top:.0f}."
    )
    lines.append(model.caveat)
    return lines if plan.precision.whole else [*lines, snr]


def _weigh(allocator: Allocator, options: PlanOptions, bvals: Sequence[float]) -> None:
    """Weight each metric's variance relative to that of a usual protocol with these b-values."""
    n_b0, n_shells = max(1, options.total // allocator.model.usual_b0_period), len(bvals) - 1
    usual = np.array([n_b0] + [-(-(options.total - n_b0) // n_shells)] * n_shells)
    allocator.weights = options.importance(allocator.model) / allocator.variances(bvals, usual)


def _checked(allocator: Allocator, bvals: list[float], counts: Ints | None) -> Allocation:
    if counts is None:
        model, listing = allocator.model, ", ".join(f"{b:g}" for b in bvals[1:])
        largest = f"one with {max(model.n_directions, FEWEST)}"
        raise SchemeError(
            f"{allocator.total} volumes cannot be shared among {allocator.least_b0} b0 and shells "
            f"at b = {listing}, each with {FEWEST} directions or more and "
            f"{f'the highest with {model.n_top}' if model.n_top > FEWEST else largest}; "
            "give more volumes or fewer shells"
        )
    return bvals, counts


def _for_bvals(
    allocator: Allocator, options: PlanOptions, bvals: list[float], low: Ints, high: Ints
) -> Allocation:
    _weigh(allocator, options, bvals)
    return _checked(allocator, bvals, allocator.counts(bvals, low, high))


def _for_new_scan(allocator: Allocator, options: PlanOptions) -> Allocation:
    if levels := options.levels:
        low = np.array([allocator.least_b0] + [FEWEST] * len(levels))
        return _for_bvals(allocator, options, [0.0, *levels], low, np.full(len(low), options.total))
    model = allocator.model
    if (b_max := options.b_max or model.usual_b_max) is None:
        raise SchemeError(f"give {opt('b_max')} or {opt('bvals')} for {model.title}")
    if options.b_max is None:
        warn(
            f"b was limited to {b_max:g}, up to which {model.title} is valid in vivo; "
            f"{opt('b_max')} sets another limit"
        )
    usual = b_max * np.linspace(0, 1, model.most_shells + 1) ** model.usual_spacing
    _weigh(allocator, options, usual.tolist())
    return _checked(allocator, *allocator.shells(float(b_max)))


def _within(allocator: Allocator, options: PlanOptions, shelled: Shelled) -> Allocation:
    if len(set(shelled.levels)) < len(shelled.shells):
        raise SchemeError(
            f"{opt('within')} has several timings or b-tensor shapes at one b; leave out all but "
            f"one kind with {opt('exclude')}"
        )
    cap = options.b_max or allocator.model.highest_b
    usable = np.flatnonzero([same_bval(bval, min(bval, cap)) for bval in shelled.bvals])
    if options.levels:
        usable = np.concatenate(shelled.nearest(options.levels, opt("bvals")))
    elif len(usable) < allocator.model.n_shells:
        raise SchemeError(
            f"{opt('within')} has {len(usable)} shell(s) up to b={cap:g}, too few for "
            f"{allocator.model.title}; raise {opt('b_max')}, or exclude fewer volumes"
        )
    elif options.b_max is None and len(usable) < len(shelled.shells):
        warn(
            f"shells over b={cap:g} were left out, since the model is not valid there; "
            f"{opt('b_max')} sets another limit"
        )
    high = np.append(shelled.table.b0s.sum(), shelled.sizes[usable])
    if high.sum() < options.total:
        raise SchemeError(
            f"{opt('within')} has {high.sum()} volumes in its b0s and usable shells, fewer than "
            f"{options.total}"
        )
    low = np.minimum([1] + [FEWEST if options.levels else 0] * len(usable), high)
    return _for_bvals(allocator, options, [0.0, *shelled.bvals[usable].tolist()], low, high)


@dataclass(frozen=True)
class Planned:
    """The internal form of a `Plan`. It has a `choice` if it selects from an acquired table."""

    table: Table
    n_b0: int
    n_dirs: dict[float, int]
    precision: Precision
    choice: ChosenVolumes | None
    minutes: float | None


def _by_bval(bvals: Sequence[float], counts: Ints) -> dict[float, int]:
    return {bval: int(count) for bval, count in zip(bvals[1:], counts[1:], strict=True) if count}


def _planned_within(allocator: Allocator, options: PlanOptions, whole: Table) -> Planned:
    model, snr = allocator.model, options.snr
    shared = vars(Searching.of(vars(options))) | {"exclude": options.exclude}
    subset = SubsetOptions.of(shared | {"tolerance": options.tolerance, "total": options.total})
    precision_of(options.rest_of(whole, options.tolerance), model, snr)  # raises if it is unusable
    pool = Pool.of(whole, subset)
    bvals, counts = _within(allocator, options, pool.shelled)
    n_b0, n_dirs = int(counts[0]), _by_bval(bvals, counts)
    size = replace(pool.named(n_dirs, "the plan"), b0s=n_b0)
    with recorded_warnings():  # a plan has no option for pairs
        chosen = best_subset(SubsetRequest.of(pool, [size], subset))
    table = pool.table.take(chosen.indices)
    precision = beside_whole(table, pool.table, model, snr)
    return Planned(table, n_b0, n_dirs, precision, chosen, options.scan_minutes)


def planned(options: PlanOptions, model: Model, whole: Table | None, n_runs: int = 1) -> Planned:
    """Return the best plan. `whole` is the table of the option `within`. Each run needs a b0."""
    options.check_for(model)
    allocator = Allocator(
        model, options.total, min(n_runs, options.total - model.least_volumes + 1)
    )
    if whole is not None:
        return _planned_within(allocator, options, whole)
    bvals, counts = _for_new_scan(allocator, options)
    n_b0, n_dirs = int(counts[0]), _by_bval(bvals, counts)
    check_runs(n_runs, n_dirs, opt("runs"), n_b0)
    search = vars(Searching.of(vars(options)))
    table = design_table(DesignOptions(n_dirs=n_dirs, n_b0=n_b0, **search))
    precision = precision_of(table, model, options.snr)
    return Planned(table, n_b0, n_dirs, precision, None, options.scan_minutes)


@public
def plan(
    n_volumes: int | None = None,
    model: str | Callable[..., Any] | None = None,
    *,
    minutes: float | None = None,
    tr: float | None = None,
    b_max: float | None = None,
    bvals: float | Sequence[float] | None = None,
    metrics: str | Sequence[str] | None = None,
    within: GradientTable | None = None,
    exclude: Indices | None = None,
    tolerance: float | None = None,
    snr: float = Modelling.snr,
    tissue: Any = None,
    rng: int | np.random.Generator | None = Searching.rng,
    effort: float = Searching.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = Searching.progress,
) -> Plan:
    """Plan the b0s, shells and directions that give the most precise fit of a model.

    Parameters
    ----------
    n_volumes : int, optional
        The number of volumes, including b0s. Give either this, or `minutes` and `tr`.
    model : "dti", "dki", "noddi", "csd", or a function
        The model to fit, which must be given; see `precision`. A plan for "csd" has at least 45
        directions in its outermost shell. It gives the fibre directions as much weight as the
        tissue fractions.
    minutes : float, optional
        The scan time of all runs together, without preparation scans.
    tr : float, optional
        The repetition time in seconds, which is the time for one volume.
    b_max : float, optional
        The highest b-value. The default is 1000 for DTI, 2500 for DKI, and 3000 for NODDI and CSD,
        and a warning says so. With `within`, it is 1500 for DTI and 3000 for DKI.
    bvals : float or sequence of float, optional
        The b-values of the shells, if you have already chosen them. Each gets at least six
        directions.
    metrics : str or sequence of str, optional
        The metrics to optimise, from those listed under `Precision`. The default is all of them.
    within : GradientTable, optional
        An existing acquisition. The plan is then a subset of its volumes.
    exclude : sequence of int, optional
        With `within`, volumes to leave out.
    snr : float
        The signal-to-noise ratio at b = 0. It scales the predicted precision and does not change
        the plan. A higher b needs a longer echo time, so give the SNR of a protocol with this
        `b_max`.
    tissue : optional
        Your own voxels or model parameters in place of the simulated tissue; see `precision`.

    Returns
    -------
    Plan
        The protocol, with its gradient table and predicted precision.

    Notes
    -----
    The plan minimises the mean over the metrics of ``variance / reference``, where the reference is
    the variance with a conventional protocol of few b0s and equal shells. It reduces noise, not
    bias: other b-values measure a somewhat different kurtosis.

    References
    ----------
    $jones

    $alexander

    Examples
    --------
    >>> import dipy_sc as sc
    >>> found = sc.plan(31, "dti", b_max=1000)
    >>> found.n_b0 + sum(found.n_dirs.values()), list(found.n_dirs)
    (31, [1000.0])
    >>> len(sc.plan(model="dti", minutes=2, tr=4, b_max=1000).gtab.bvals)
    30
    """
    options, whole = (
        PlanOptions.of(locals()),
        None if within is None else from_dipy(within, "within"),
    )
    found = planned(options, model_of(options.model, tissue), whole)
    indices = None if found.choice is None else found.choice.indices
    return Plan(
        to_dipy(found.table),
        found.n_b0,
        found.n_dirs,
        found.precision,
        indices,
        None if found.choice is None else found.choice.table,
        found.minutes,
    )
