"""Subsampling an acquisition to its most uniformly distributed volumes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import scipy

from dipy_sc.algorithms._geometry import cosines
from dipy_sc.algorithms._problem import Problem, Solution
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.base._options import Counts, ShellWeights, option
from dipy_sc.base._public import public
from dipy_sc.measure._assess import quality_of
from dipy_sc.schemes._selection import (
    Choice,
    Selection,
    SelectionOptions,
    solve,
    subset_choice,
    unseparated_volumes,
    warn_if_ill_conditioned,
    warn_if_unpaired,
)
from dipy_sc.schemes._subset_options import CountOptions, problem_of
from dipy_sc.table._b0s import in_proportion
from dipy_sc.table._dipy import GradientTable, Indices, from_dipy
from dipy_sc.table._pairs import first_of_pairs
from dipy_sc.table._shells import Shelled
from dipy_sc.table._table import Table

_HIGHEST_NAMED_B0 = 15  # s/mm2; a higher b in `n_dirs` may mean a shell of IVIM
_NO_SHELL: Counts = {}


@dataclass(frozen=True, kw_only=True)
class SubsetOptions(CountOptions, SelectionOptions):
    """The options of `subsample`."""

    like: Any = option(
        None, "table", "keep the volumes that are nearest to the protocol in this gradient file"
    )
    paired: bool = option(
        False, "bool", "keep or drop together the volumes that differ only in phase encoding"
    )

    def __post_init__(self) -> None:
        self.require_one_of("n_dirs", "fraction", "total", "like")
        super().__post_init__()
        changed = self.changed()
        ineffective: list[str] = [
            n for n in ("method", "max_noise", "sh_order_max", "paired") if n in changed
        ]
        if self.objective == "fit":
            ineffective.append("objective")
        if self.like is not None and ineffective:
            raise SchemeError(
                f"{opt('like')} alone determines the selection; "
                f"leave out {' and '.join(map(opt, ineffective))}"
            )


def _match_targets(problem: Problem, targets: list[Floats]) -> Solution:
    """Match distinct candidates to each shell's targets, minimising the sum of the angles."""
    chosen = []
    for shell, target in enumerate(targets):
        candidates = np.flatnonzero(problem.shell == shell)
        cost = np.arccos(cosines(target, problem.vectors[candidates], problem.objective.antipodal))
        cost[:, problem.forced[candidates]] -= np.pi * len(target) + 1
        chosen.append(candidates[scipy.optimize.linear_sum_assignment(cost)[1]])
    return Solution(np.concatenate(chosen), problem.bound, False)


def _without_b0_count(options: SubsetOptions, table: Table) -> SubsetOptions:
    """Move a count that is given for b = 0 to the option `b0s`."""
    counts, highest = options.n_dirs, min(table.b0_threshold, _HIGHEST_NAMED_B0)
    if not isinstance(counts, Mapping):
        return options
    keys = [bval for bval in counts if isinstance(bval, Real) and 0 <= float(bval) <= highest]
    if not keys:
        return options
    if len(keys) > 1 or options.b0s not in (SubsetOptions.b0s, counts[keys[0]]):
        raise SchemeError(f"give the count of b0s once, in {opt('n_dirs')} or as {opt('b0s')}")
    others = {bval: count for bval, count in counts.items() if bval not in keys}
    return replace(options, n_dirs=others or _NO_SHELL, b0s=counts[keys[0]])


def _weighted_volumes(
    shelled: Shelled, counts: Ints, forced: Ints, options: SubsetOptions, targets: list[Floats]
) -> tuple[Ints, Solution]:
    """Choose the weighted volumes. `targets` holds each shell's directions from `like`, if any."""
    if targets:
        problem = problem_of(shelled, [counts], forced, options)
        solution = _match_targets(problem, [targets[shell] for shell in np.flatnonzero(counts)])
        return shelled.volumes[problem.direction[solution.chosen]], solution
    (volumes,) = unseparated_volumes(shelled, counts[None], forced, options)
    directed = counts * ~(shelled.spherical | shelled.in_qspace)
    if not directed.any():
        return volumes, Solution(volumes, 0.0, False)
    scoring = shelled.directed_scoring(options, np.flatnonzero(counts))
    problem = problem_of(shelled, [directed], forced, scoring)
    solution = solve(problem, shelled, options)
    return np.append(volumes, shelled.volumes[problem.direction[solution.chosen]]), solution


def _counts_of_pairs(whole: Shelled, firsts: Shelled, counts: Ints, options: SubsetOptions) -> Ints:
    """Convert counts of volumes to counts of pairs, or of larger groups of one direction."""
    sizes, exact = whole.sizes / firsts.sizes, options.n_dirs is not None
    if options.total is not None:
        total = round(options.total * len(firsts.u) / len(whole.u))
        return in_proportion(total, firsts.sizes, np.ones_like(counts))
    for shell in np.flatnonzero((sizes % 1 == 0) & (counts % sizes > 0) & exact):
        raise SchemeError(
            f"with {opt('paired', True)}, {opt('n_dirs')} counts volumes, which come in groups of "
            f"{sizes[shell]:g} at {whole.name(shell)}; give a multiple of that, not {counts[shell]}"
        )
    return np.maximum(np.floor(counts / sizes + 0.5).astype(np.int64), counts > 0)


def choose_subset(table: Table, options: SubsetOptions, like: Table | None = None) -> Choice:
    """Return the volumes to keep. `like` is the table loaded from the option of that name."""
    options, rest = _without_b0_count(options, table), options.rest_of(table)
    first = first_of_pairs(table) if options.paired else np.arange(len(table))
    rest = rest.excluding(np.flatnonzero(np.isin(first, first[rest.traces])))
    shelled, targets = Shelled.of(rest, options.tolerance, allow_qspace=like is None), []
    if like is not None:
        both = shelled, Shelled.of(like, options.tolerance)  # spherical ones match by their vectors
        shelled, other = (replace(each, u=each.table.unit[each.volumes]) for each in both)
        targets = shelled.directions_in(other, opt("like"))
        counts = np.array([len(target) for target in targets])
    else:
        counts = 0 * shelled.sizes if options.n_dirs is _NO_SHELL else options.counts(shelled)
    forced = options.forced(shelled, counts)
    b0s, candidates, wanted = options.b0s_for(shelled, counts, forced), shelled, counts
    if options.paired:
        candidates = shelled.only(first[shelled.volumes] == shelled.volumes)
        forced, wanted = (
            np.unique(first[forced]),
            _counts_of_pairs(shelled, candidates, counts, options),
        )
        least = [np.isin(shell.indices, forced).sum() for shell in candidates.shells]
        wanted = np.maximum(wanted, least)
    volumes, solution = _weighted_volumes(candidates, wanted, forced, options, targets)
    volumes = np.flatnonzero(np.isin(first, volumes))
    if not options.paired:
        warn_if_unpaired(table, volumes, opt("paired", True))
    elif len(candidates.u) == len(shelled.u):
        warn(f"no two volumes differ only in phase encoding, so {opt('paired')} has no effect")
    elif len(volumes) != counts.sum() and options.fraction is None:
        warn(
            f"to keep pairs together, {len(volumes)} weighted volumes are kept, not {counts.sum()}"
        )

    if not len(indices := np.sort(np.append(volumes, b0s))):
        raise SchemeError(f"{opt('n_dirs')} names only b0s, and leaves no volume")
    quality = quality_of(shelled, indices, options)
    if counts.sum() < len(shelled.u):
        warn_if_ill_conditioned(quality, "the subset", options)
    return subset_choice(indices, quality, solution.proven and not options.paired, solution.bound)


@public
def subsample(
    gtab: GradientTable,
    n_dirs: Counts | None = None,
    *,
    fraction: float | None = None,
    total: int | None = None,
    b0s: str | int = SubsetOptions.b0s,
    keep: Indices | None = None,
    exclude: Indices | None = None,
    like: GradientTable | None = None,
    paired: bool = SubsetOptions.paired,
    method: str = SubsetOptions.method,
    objective: str = SubsetOptions.objective,
    max_noise: float = SubsetOptions.max_noise,
    sh_order_max: int | None = None,
    tolerance: float | None = None,
    weight: float = SubsetOptions.weight,
    shell_weights: ShellWeights = SubsetOptions.shell_weights,
    antipodal: bool = SubsetOptions.antipodal,
    solver: Any = None,
    rng: int | np.random.Generator | None = SubsetOptions.rng,
    effort: float = SubsetOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = SubsetOptions.progress,
) -> Selection:
    """Choose the best separated volumes of an acquisition.

    Give one of `n_dirs`, `fraction`, `total` and `like`. For a table without shells, such as a DSI
    grid, give one count or a fraction. The search then looks for the subset whose density in
    q-space is closest to that of the whole table.

    Parameters
    ----------
    like : GradientTable, optional
        In place of `n_dirs`, another protocol. In each shell, the volumes nearest to its directions
        are kept.
    paired : bool
        Whether volumes that differ only in phase encoding, as in an AP and a PA run, are kept or
        dropped together. Counts still refer to volumes. If the table was read without a sidecar
        that gives the phase encodings, all repeats of a direction in a shell stay together.

    Returns
    -------
    Selection
        The kept volumes, in acquisition order.

    Notes
    -----
    $objective

    $noise

    References
    ----------
    $cheng

    Examples
    --------
    >>> import dipy_sc as sc
    >>> half = sc.subsample(sc.generate(24), 12)
    >>> len(half.indices), half.quality.n_b0
    (13, 1)
    """
    options, table = SubsetOptions.of(locals()), from_dipy(gtab)
    protocol = None if like is None else from_dipy(like, "like")
    return choose_subset(table, options, protocol).selection(table)
