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

    like: Any = option(None, "table", "another protocol, whose nearest volumes are kept")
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
                f"{opt('like')} decides the choice alone; "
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
        warn(f"to keep pairs together, {len(volumes)} weighted volumes stay, not {counts.sum()}")

    if not len(indices := np.sort(np.append(volumes, b0s))):
        raise SchemeError(f"{opt('n_dirs')} names only b0s, and leaves no volume")
    quality = quality_of(shelled, indices, options)
    if counts.sum() < len(shelled.u):
        warn_if_ill_conditioned(quality, "the subset", options)
    return subset_choice(indices, quality, solution.proven and not options.paired, solution.bound)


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
    rng: int | np.random.Generator = SubsetOptions.rng,
    effort: float = SubsetOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = SubsetOptions.progress,
) -> Selection:
    """Choose the volumes of an acquisition that are spread best.

    Give one of `n_dirs`, `fraction`, `total` and `like`. For a table without shells, such as a
    grid, give one count or a fraction: the subset is the one found whose density in q-space is
    closest to the whole table's.

    Parameters
    ----------
    gtab : GradientTable
    n_dirs : int, sequence of int, or {b: count}
        Directions to keep in every shell, or in each by ascending b. A mapping matches each b to
        the nearest shell and drops the shells that it does not name. Where volumes at one b differ
        in b-tensor shape or timing, each kind is a shell, and gets the count for its b.
        A count may be "all": ``{1000: "all"}`` keeps that whole shell and the b0s, and
        ``{0: "all"}`` the b0s alone. A b that is over a factor of 1.5 from every shell is an error.
    fraction : float
        The share of each shell to keep, rounded, and at least one direction.
    total : int
        The number of weighted volumes to keep in all. They are shared among the shells in
        proportion, with at least one for each. The b0s come on top.
    b0s : "all", "none", "proportional" or int
        The b0 volumes to keep; a part of them is spread over the scan, and over their kinds.
    keep : sequence of int, optional
        Volumes that must stay. They count towards `n_dirs` and `b0s`.
    exclude : sequence of int, optional
        Volumes to leave out, such as those spoilt by motion. Indices still refer to the input.
    like : GradientTable
        Another protocol: keep the distinct volumes nearest to its directions, shell by shell.
    paired : bool
        Keep or drop together the volumes that differ only in phase encoding, such as those of an AP
        and a PA run. Counts are still of volumes. If the table was not read with a sidecar that
        gives the phase encodings, all repeats of a direction in a shell stay together.
    method : str
        "auto" searches, then tries a short proof; "search" leaves out the proof.
        The paper's are "isc", "imoc", "imoc+1opt" and "milp".
    objective : "auto", "separation" or "fit"
        "auto" is the largest separation at which the noise of a spherical-harmonic fit to each
        shell stays under a cap. It also keeps mean kurtosis about as precise as in the best tenth
        of random subsets, and a shell of 12 or more from lying on half of the sphere.
        "separation" has no such constraints, and "fit" minimises that noise. The paper's methods
        and ``antipodal=False`` have no constraints either.
    max_noise : float
        For "auto": the cap is this many times the least noise found for the shell.
    sh_order_max : int, optional
        The order of that fit; by default the highest that each shell supports, at most 8.
    tolerance, weight, shell_weights, antipodal, solver
        See ``help(dipy_sc)``.
    rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Returns
    -------
    Selection
        In acquisition order.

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
