"""Designing a scheme."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dipy_sc.algorithms import _catalogue
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._caps import DesignCaps
from dipy_sc.algorithms._methods import check_solver, design, design_capped
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._ordering.search import uniform_order
from dipy_sc.algorithms._polarity import optimise_polarity
from dipy_sc.algorithms._powder import powder_error
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.base._options import REQUIRED, Counts, ShellWeights, option
from dipy_sc.measure._assess import distinct_directions
from dipy_sc.schemes._layout import Layout, fixed_table
from dipy_sc.schemes._method_options import CASCADE, DISCRETE_METHODS, SEARCHES, MethodOptions
from dipy_sc.table import _b0s
from dipy_sc.table._dipy import GradientTable, to_dipy
from dipy_sc.table._table import Table

DESIGN_METHODS = (*DISCRETE_METHODS, CASCADE)


def _percent_or_inf(value: Any, name: str) -> float:
    is_inf = isinstance(value, float | np.floating) and value == np.inf
    return np.inf if is_inf else _checks.positive(value, f"{name} (unless inf)")


@dataclass(frozen=True, kw_only=True)
class DesignOptions(MethodOptions):
    """The options of `generate`."""

    n_dirs: Counts = option(REQUIRED, "counts", "directions in each shell", flags=("COUNT",))
    bvals: ArrayLike = option(1000, "floats", "the b-value of each shell in s/mm2")
    n_b0: int = option(
        1, "int", "b0 volumes: one first, the others spread evenly", partial(_checks.whole, low=0)
    )
    b0_every: int | None = option(
        None,
        "int",
        "in place of a count: make the first and every n-th volume a b0",
        partial(_checks.whole, low=2),
    )
    method: str = option(
        "auto", "str", "auto is the catalogue, else the search; the choices", choices=DESIGN_METHODS
    )
    max_powder_error: float | None = option(
        None,
        "float",
        "for auto: the cap on each shell's powder error in percent, or inf for none "
        "(default: 1.1 times that of an electrostatic set, and at least 0.1)",
        _percent_or_inf,
        cited=True,
    )
    fixed: Any = option(None, "table", "volumes already acquired, to add to")
    ordered: bool = option(True, "bool", "interleave the shells and make every prefix even")
    balanced: bool = option(True, "bool", "choose signs that cover the whole sphere")
    both_signs: bool = option(False, "bool", "follow the directions with their opposites")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.b0_every is not None and self.n_b0 != DesignOptions.n_b0:
            raise SchemeError(f"give {opt('n_b0')} or {opt('b0_every')}, not both")
        if self.fixed is not None and self.method not in SEARCHES:
            raise SchemeError(
                f"method {self.method!r} cannot work around fixed directions; 'search' can"
            )
        if self.both_signs and not self.antipodal:
            raise SchemeError(
                f"{opt('both_signs')} makes u and -u one axis, so it needs {opt('antipodal', True)}"
            )

    @property
    def shells(self) -> tuple[list[int], list[float]]:
        """The count and the b-value of each shell."""
        n_dirs, bvals = self.n_dirs, _checks.listed(self.bvals)
        if isinstance(n_dirs, Mapping):
            if bvals != [DesignOptions.bvals]:
                raise SchemeError(
                    f"{opt('n_dirs')} names the b-values already; leave out {opt('bvals')}"
                )
            n_dirs, bvals = list(n_dirs.values()), list(n_dirs)
        name = f"each of {opt('bvals')} (b0s are counted by {opt('n_b0')})"
        shell_bvals = [_checks.positive(bval, name) for bval in bvals]
        counts = _checks.per_shell(n_dirs, len(shell_bvals), opt("n_dirs"))
        if len(counts) != len(shell_bvals) or not shell_bvals:
            raise SchemeError(
                f"{opt('n_dirs')} has {len(counts)} count(s) but {opt('bvals')} has "
                f"{len(shell_bvals)}; give a b-value for each shell"
            )
        if len(set(shell_bvals)) < len(shell_bvals):
            raise SchemeError(
                f"{opt('bvals')} names a shell twice: {shell_bvals}; add up its counts"
            )
        return counts, shell_bvals


def _b0_positions(n_new: int, options: DesignOptions) -> Bools:
    n_weighted = 2 * n_new if options.both_signs else n_new
    _checks.volumes(options.n_b0 + n_weighted, "the scheme")
    if options.b0_every is None:
        return _b0s.spread(options.n_b0, n_weighted)
    return _b0s.every(min(options.b0_every, n_weighted + 1), n_weighted)


def _caps(layout: Layout, options: DesignOptions) -> DesignCaps:
    """Return the design's caps.

    Repeated fixed directions count once, and a shell without new directions has no cap.
    """
    counts = []
    for shell in np.split(layout.template, np.cumsum(layout.counts)[:-1]):
        new = np.isnan(shell[:, 0])
        counts.append(int(new.sum()) + distinct_directions(shell[~new]) if new.any() else 0)
    return DesignCaps(options.orders(counts), options.max_noise, options.max_powder_error)


def _directions(
    layout: Layout, objective: Objective, options: DesignOptions, budget: Budget
) -> tuple[Floats, str]:
    """Return the directions shell by shell, and their source."""
    template, method = layout.template if layout.n_fixed else None, options.method
    check_solver(options.solver)
    if options.effective_objective == "auto":
        return design_capped(objective, _caps(layout, options), method, budget, template)
    orders = options.orders(layout.counts) if options.effective_objective == "fit" else None
    return design(
        objective, method, budget, template=template, orders=orders, solver=options.solver
    )


def _order_and_polarity(
    u: Floats,
    layout: Layout,
    objective: Objective,
    source: str,
    options: DesignOptions,
    budget: Budget,
) -> tuple[Ints, Floats]:
    """Return the acquisition order of the directions, and the polarity of each."""
    order, signs, labels, n_fixed = (
        layout.sequence,
        np.ones(len(u)),
        objective.labels,
        layout.n_fixed,
    )
    if source == "catalogue" and not options.changed().keys() & {"rng", "effort"}:
        stored_order, stored_signs = _catalogue.sequence(objective, u)
        return (
            stored_order if options.ordered else order,
            stored_signs if options.balanced else signs,
        )
    if options.ordered:
        weight, antipodal = options.weight, objective.antipodal
        order = order[uniform_order(u[order], labels[order], n_fixed, weight, antipodal, budget)]
    if options.balanced and options.antipodal:
        fixed = np.arange(len(u)) < n_fixed
        signs[order] = optimise_polarity(u[order], labels[order], objective, budget, fixed)
    return order, signs


def _warn_if_over_cap(u: Floats, labels: Ints, layout: Layout, options: DesignOptions) -> None:
    """Warn if the user's cap on powder error is too low for the number of directions."""
    if (cap := options.max_powder_error) is None:
        return
    for shell in np.flatnonzero(_caps(layout, options).orders):
        if (error := powder_error(u[labels == shell])) > cap:
            warn(
                f"the lowest powder error found at b={layout.shell_bvals[shell]:g} is "
                f"{error:.3g}%, which is over {opt('max_powder_error')}; raise that cap, or add "
                "directions"
            )


def design_table(options: DesignOptions, fixed: Table | None = None) -> Table:
    """Return a new scheme. `fixed` is the table loaded from the option of that name."""
    counts, shell_bvals = options.shells
    layout = Layout.of(counts, shell_bvals, fixed)
    b0_mask, n_fixed = _b0_positions(sum(counts), options), layout.n_fixed
    objective, budget = Objective.from_scoring(layout.counts, options), Budget(options)
    u, source = _directions(layout, objective, options, budget)
    order, signs = _order_and_polarity(u, layout, objective, source, options, budget)
    u, labels = (u * signs[:, None])[order], objective.labels[order]
    _warn_if_over_cap(u, labels, layout, options)
    u, labels = u[n_fixed:], labels[n_fixed:]
    if options.both_signs:
        u, labels = np.vstack([u, -u]), np.tile(labels, 2)
    return replace(layout.table(u, labels, b0_mask), source=source)


def generate(
    n_dirs: Counts,
    bvals: ArrayLike = DesignOptions.bvals,
    *,
    n_b0: int = DesignOptions.n_b0,
    b0_every: int | None = None,
    method: str = DesignOptions.method,
    fixed: GradientTable | ArrayLike | None = None,
    ordered: bool = DesignOptions.ordered,
    balanced: bool = DesignOptions.balanced,
    both_signs: bool = DesignOptions.both_signs,
    objective: str = DesignOptions.objective,
    max_noise: float = DesignOptions.max_noise,
    max_powder_error: float | None = None,
    sh_order_max: int | None = None,
    weight: float = DesignOptions.weight,
    shell_weights: ShellWeights = DesignOptions.shell_weights,
    antipodal: bool = DesignOptions.antipodal,
    solver: Any = None,
    rng: int | np.random.Generator = DesignOptions.rng,
    effort: float = DesignOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = DesignOptions.progress,
) -> GradientTable:
    """Design a scheme that is ready to scan.

    Parameters
    ----------
    n_dirs : int, sequence of int, or {b: count}
        Directions in every shell, or in each. With `fixed`, the directions to add.
    bvals : float or sequence of float
        The b-value of each shell in s/mm2, in the order of `n_dirs`.
    n_b0 : int
        b0 volumes: one comes first, and the others are spread evenly.
    b0_every : int, optional
        In place of `n_b0`: the first and every n-th volume is a b0.
    method : str
        "auto" takes the scheme from the catalogue if it has one for these options, and otherwise
        is "search". The paper's are "isc", "imoc", "imoc+1opt", "imoc+1opt+cnlo" and "milp".
    fixed : GradientTable or (n, 3) array, optional
        Volumes already acquired. They open the result unchanged, and the new directions fill
        their gaps. An array holds directions of the only shell.
    ordered : bool
        Interleave the shells and make every prefix even. If False, shell follows shell.
    balanced : bool
        Choose signs that cover the whole sphere. Has no effect with ``antipodal=False``.
    both_signs : bool
        Follow the directions with their opposites, which doubles the weighted volumes.
    objective : "auto", "separation" or "fit"
        "auto" is the largest separation at which each shell stays under two caps: one on the noise
        amplification of a spherical-harmonic fit, and one on its powder error. "separation" has no
        cap, and nor have the paper's methods and ``antipodal=False``. "fit" is the largest
        separation at which each shell is conditioned at least as well as an electrostatic set.
    max_noise : float
        For "auto": the cap is this many times the noise of an electrostatic set of the shell's
        count. That noise is taken as 1.45 at most, so no default cap is over 1.6.
    max_powder_error : float, optional
        For "auto": the cap on each shell's powder error (see `ShellQuality`), in percent; ``inf``
        lifts it. By default it is 1.1 times the error of an electrostatic set of the shell's count,
        and at least 0.1. A shell of under six directions has no cap.
    sh_order_max : int, optional
        The maximum order of the spherical-harmonic fit; by default the highest that each shell
        supports, at most 8.
    weight, shell_weights, antipodal, solver, rng, effort, time_limit, num_threads, progress
        See ``help(dipy_sc)``.

    Returns
    -------
    GradientTable
        Its attribute `source` is "catalogue", "search" or the name of the paper's method.

    Examples
    --------
    >>> gtab = generate([28, 28, 28], [1000, 2000, 3000], n_b0=6)
    >>> len(gtab.bvals), gtab.source
    (90, 'catalogue')
    """
    options = DesignOptions.of(locals())
    acquired = None if fixed is None else fixed_table(fixed, options.shells[1])
    return to_dipy(design_table(options, acquired))
