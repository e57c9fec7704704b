"""Many different well-separated subsets, as a bank or as one fast draw at a time."""

from dataclasses import dataclass

import numpy as np

from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._subsets.anneal import Annealer
from dipy_sc.algorithms._subsets.bank import bank, n_subsets
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Ints
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.base._options import REQUIRED, Counts, Scoring, Searching, ShellWeights, option
from dipy_sc.base._public import public
from dipy_sc.measure._assess import quality_of
from dipy_sc.measure._quality import format_factor, worst_figures
from dipy_sc.schemes._method_options import SHOrderOptions
from dipy_sc.schemes._selection import (
    Choice,
    Selection,
    subset_choice,
    warn_if_ill_conditioned,
    warn_if_unpaired,
    with_fit_constraints,
)
from dipy_sc.schemes._subset_options import CountOptions, KeepOptions, problem_of
from dipy_sc.table._dipy import GradientTable, Indices, from_dipy
from dipy_sc.table._shells import Shelled
from dipy_sc.table._table import Table

_GOLDEN_FRACTION = (np.sqrt(5) - 1) / 2  # its multiples spread evenly over 0 to 1
_MAX_ANNEALERS = 64
_annealers: dict[tuple[object, ...], Annealer] = {}


def _count(value: int, name: str) -> int:
    count = _checks.whole(value, name)
    if count > _checks.MAX_SUBSETS:
        raise SchemeError(f"{name} is {count:,}; the limit is {_checks.MAX_SUBSETS:,} subsets")
    return count


@dataclass(frozen=True, kw_only=True)
class DrawOptions(CountOptions, SHOrderOptions, Searching, Scoring):
    """The options of `draw`."""


@dataclass(frozen=True, kw_only=True)
class BankOptions(DrawOptions):
    """The options of `subsets`."""

    count: int = option(REQUIRED, "int", "the number of different subsets", _count, cited=True)


def choose_bank(table: Table, options: BankOptions) -> list[Choice]:
    """The volumes of each subset."""
    shelled = Shelled.of(options.rest_of(table), options.tolerance)
    counts = options.counts(shelled)
    forced = options.forced(shelled, counts)
    options.b0s_for(shelled, counts, forced)  # validates the b0 count before the search
    problem = with_fit_constraints(problem_of(shelled, [counts], forced, options), shelled, options)
    if (possible := n_subsets(problem)) < options.count:
        raise SchemeError(
            f"{opt('count')} asks for {options.count:,} subsets, but only {possible:,} different "
            "one(s) of that size exist; ask for fewer, or for another size"
        )
    budget = Budget(options)
    (found, n_good), choices = bank(problem, options.count, budget), []
    timed_out = budget.expired()
    for number, chosen in enumerate(found):
        b0s = options.b0s_for(shelled, counts, forced, number * _GOLDEN_FRACTION % 1)
        indices = np.sort(np.append(shelled.volumes[problem.direction[chosen]], b0s))
        quality = quality_of(shelled, indices, options)
        choices.append(subset_choice(indices, quality, False, problem.bound))
    figures = [worst_figures([each.quality], options.highest_order) for each in choices]
    separations, noises = np.array(figures).T
    worst = f"separations down to {separations.min():.1f} degrees"
    worst += f" and noise amplification up to {format_factor(noises.max())}"
    if len(found) < options.count:
        warn(
            f"the time ran out with only {len(found):,} of the {options.count:,} subsets, which "
            f"have {worst}; raise {opt('time_limit')} or leave it out to get them all"
        )
    elif timed_out or n_good < options.count:
        reason = (
            f"{options.count - n_good:,} of the {options.count:,} subsets miss the limits on "
            "separation within or across shells, noise amplification, kurtosis or polarity"
        )
        reason = "the time ran out, so worse subsets were accepted" if timed_out else reason
        warn(f"{reason}; the subsets have {worst}")
    noisiest = choices[int(noises.argmax())]
    warn_if_ill_conditioned(noisiest.quality, "the noisiest subset", options)
    warn_if_unpaired(table, noisiest.indices)
    return choices


@public
def subsets(
    gtab: GradientTable,
    n_dirs: Counts | None = None,
    count: int | None = None,
    *,
    fraction: float | None = None,
    total: int | None = None,
    b0s: str | int = KeepOptions.b0s,
    keep: Indices | None = None,
    exclude: Indices | None = None,
    sh_order_max: int | None = None,
    tolerance: float | None = None,
    weight: float = Scoring.weight,
    shell_weights: ShellWeights = Scoring.shell_weights,
    antipodal: bool = Scoring.antipodal,
    rng: int | np.random.Generator | None = Searching.rng,
    effort: float = Searching.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = Searching.progress,
) -> list[Selection]:
    """Choose many different subsets, each well separated and well conditioned.

    The search favours volumes that few subsets have used so far; see Notes.

    Parameters
    ----------
    count : int
        The number of subsets, which must be given. It is at most 100,000.
    time_limit : float, optional
        The number of seconds after which the search stops. There may then be fewer than `count`
        subsets, with a `SchemeWarning`.

    Returns
    -------
    list of Selection
        No two subsets have the same diffusion-weighted volumes.

    Notes
    -----
    In every subset, each shell has at least 84% of the best separation found for it, and a noise
    amplification near the lowest. The separation across shells is at least 60% of the median of
    several short searches. The constraints on kurtosis and polarity are those of `subsample`. If
    too few such subsets are found, worse ones are added, with a `SchemeWarning`.

    Directions are used about equally often, unless one shell is kept whole. The directions of other
    shells that lie close to its directions may then never be used. With ``weight=1``, the
    separation across shells is ignored and the use is even again.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> len({tuple(each.indices) for each in sc.subsets(sc.generate(60), 20, 50)})
    50
    """
    options, table = BankOptions.of(locals()), from_dipy(gtab)
    return [choice.selection(table) for choice in choose_bank(table, options)]


def _annealer(shelled: Shelled, counts: Ints, forced: Ints, options: DrawOptions) -> Annealer:
    """Return a cached annealer, since a training loop repeats the same request many times."""
    arrays = shelled.u, shelled.labels, shelled.bvals, shelled.volumes, counts, forced
    scoring = options.weight, options.shell_weights, options.antipodal, options.sh_order_max
    key = repr(scoring), *(array.tobytes() for array in arrays)
    if (annealer := _annealers.get(key)) is None:
        problem = with_fit_constraints(
            problem_of(shelled, [counts], forced, options), shelled, options
        )
        if len(_annealers) >= _MAX_ANNEALERS:
            _annealers.clear()
        annealer = _annealers[key] = Annealer(problem)
    return annealer


@public
def draw(
    gtab: GradientTable,
    n_dirs: Counts | None = None,
    *,
    rng: int | np.random.Generator | None,
    fraction: float | None = None,
    total: int | None = None,
    b0s: str | int = KeepOptions.b0s,
    keep: Indices | None = None,
    exclude: Indices | None = None,
    sh_order_max: int | None = None,
    tolerance: float | None = None,
    weight: float = Scoring.weight,
    shell_weights: ShellWeights = Scoring.shell_weights,
    antipodal: bool = Scoring.antipodal,
    effort: float = Searching.effort,
) -> Ints:
    """Draw one well separated subset in a few milliseconds, as for each sample of a training loop.

    The subset keeps mean kurtosis precise and avoids lying in one hemisphere, as in `subsample`.
    Some directions are drawn far more often than others, while `subsets` evens out their use. The
    function starts no thread and keeps no random state, so it works in forked and spawned workers.

    Parameters
    ----------
    rng : int, numpy Generator or None
        A seed always gives the same subset, while a Generator or None gives a new subset each time.
        Give each worker its own Generator.
    effort : float
        A factor on the length of the search. More effort gives better subsets, but fewer distinct
        ones.

    Returns
    -------
    array of int
        The kept volumes in ascending order. `take` gives their gradient table.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> len(sc.draw(sc.generate(60), 20, rng=7))
    21
    """
    options = DrawOptions.of(locals())
    shelled = Shelled.of(options.rest_of(from_dipy(gtab)), options.tolerance)
    counts, generator = options.counts(shelled), np.random.default_rng(options.rng)
    forced = options.forced(shelled, counts)
    annealer = _annealer(shelled, counts, forced, options)
    kept = options.b0s_for(shelled, counts, forced, generator.random())
    rows = annealer.problem.direction[annealer.draw(options.effort, generator).chosen]
    return np.sort(np.append(shelled.volumes[rows], kept))
