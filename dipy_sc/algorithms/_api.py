"""The algorithms on plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dipy_sc.algorithms import _methods
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._code import CandidateProblem, Code, Sets, as_sets
from dipy_sc.algorithms._geometry import max_angle
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._paper.imoc import imoc as _imoc
from dipy_sc.algorithms._paper.isc import isc as _isc
from dipy_sc.algorithms._paper.one_opt import one_opt as _one_opt
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import SchemeError
from dipy_sc.base._options import ShellWeights, Solving, option
from dipy_sc.base._public import public


@dataclass(frozen=True, kw_only=True)
class ArrayOptions(Solving):
    """The union of the options of the functions in this module."""

    trust_radius: float = option(
        _methods.TRUST_RADIUS_DEGREES,
        "float",
        "the radius of the trust region, in degrees",
        partial(_checks.positive, high=90),
    )


def _counts(n_dirs: Any, candidates: Sets | None) -> list[int]:
    n_sets = 1 if candidates is None else len(as_sets(candidates, "candidates")[0])
    counts = _checks.per_shell(n_dirs, n_sets, "n_dirs")
    if candidates is None:
        _checks.directions(sum(counts))
    return counts


def _candidate_problem(
    objective: Objective,
    candidates: Sets | None,
    start: list[Floats] | None = None,
    coarse: bool = False,
) -> CandidateProblem:
    return CandidateProblem.of(
        objective, candidates, lambda: _methods.default_candidates(objective, coarse), start
    )


def _inherited(start: Any, candidates: Sets | None) -> Sets | None:
    return start.candidates if candidates is None and isinstance(start, Code) else candidates


@public
def isc(
    n_dirs: int | Sequence[int],
    candidates: Sets | None = None,
    *,
    weight: float = ArrayOptions.weight,
    shell_weights: ShellWeights = ArrayOptions.shell_weights,
    antipodal: bool = ArrayOptions.antipodal,
    effort: float = ArrayOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = ArrayOptions.progress,
) -> Code:
    """Incremental spherical code (ISC): keep adding the direction that costs the objective least.

    If `n_dirs` asks for all candidates, the result is an acquisition order for them.

    Parameters
    ----------
    n_dirs : int or sequence of int
        The number of directions in each shell.

    Returns
    -------
    Code
        The directions, in the order in which they were added.

    References
    ----------
    $cheng

    Examples
    --------
    >>> [len(shell) for shell in isc([6, 12]).shells]
    [6, 12]
    """
    options = ArrayOptions.of(locals())
    discrete = _candidate_problem(
        Objective.from_scoring(_counts(n_dirs, candidates), options), candidates
    )
    budget = Budget(options)
    return discrete.code(discrete.problem.solution(_isc(discrete.problem, budget)))


@public
def imoc(
    n_dirs: int | Sequence[int],
    candidates: Sets | None = None,
    *,
    weight: float = ArrayOptions.weight,
    shell_weights: ShellWeights = ArrayOptions.shell_weights,
    antipodal: bool = ArrayOptions.antipodal,
    time_limit: float | None = None,
    progress: bool = ArrayOptions.progress,
) -> Code:
    """Iterative maximum overlap construction (IMOC): pack caps, and bisect on their radius.

    Parameters
    ----------
    n_dirs : int or sequence of int
        The number of directions in each shell.

    Returns
    -------
    Code
        The best construction at any radius.

    References
    ----------
    $cheng

    Examples
    --------
    >>> imoc(30).objective > isc(30).objective
    True
    """
    options = ArrayOptions.of(locals())
    discrete = _candidate_problem(
        Objective.from_scoring(_counts(n_dirs, candidates), options), candidates
    )
    budget = Budget(options)
    return discrete.code(discrete.problem.solution(_imoc(discrete.problem, budget)))


@public
def one_opt(
    start: Code | Sets,
    candidates: Sets | None = None,
    *,
    weight: float = ArrayOptions.weight,
    shell_weights: ShellWeights = ArrayOptions.shell_weights,
    antipodal: bool = ArrayOptions.antipodal,
    time_limit: float | None = None,
) -> Code:
    """1-Opt: move one direction at a time to a candidate that is further from its neighbours.

    Parameters
    ----------
    start : Code, (n, 3) array, or list of arrays
        The initial directions, with an array for each shell.
    candidates : (n, 3) array or list of arrays, optional
        The directions to choose from. The default is the candidates of `start`, or else
        ``tessellation(7)``.

    Returns
    -------
    Code
        No separation is lower than in `start`.

    References
    ----------
    $cheng

    Examples
    --------
    >>> start = isc(20)
    >>> one_opt(start).objective >= start.objective
    True
    """
    options = ArrayOptions.of(locals())
    shells = as_sets(start, "start")[0]
    objective = Objective.from_scoring([len(u) for u in shells], options)
    discrete = _candidate_problem(objective, _inherited(start, candidates), shells)
    assert discrete.start is not None
    chosen = _one_opt(discrete.problem, discrete.start, Budget(options))
    return discrete.code(discrete.problem.solution(chosen))


@public
def cnlo(
    start: Code | Sets,
    *,
    trust_radius: float = ArrayOptions.trust_radius,
    weight: float = ArrayOptions.weight,
    shell_weights: ShellWeights = ArrayOptions.shell_weights,
    antipodal: bool = ArrayOptions.antipodal,
    effort: float = ArrayOptions.effort,
    time_limit: float | None = None,
    progress: bool = ArrayOptions.progress,
) -> Code:
    """Constrained non-linear optimisation (CNLO): move all directions to a local optimum.

    Parameters
    ----------
    start : Code, (n, 3) array, or list of arrays
        At most 1000 initial directions, with an array for each shell.
    trust_radius : float
        The angle in degrees by which a direction may move before the trust region is re-centred.

    Returns
    -------
    Code
        Its objective is never lower than that of `start`.

    References
    ----------
    $cheng

    Examples
    --------
    >>> round(cnlo(one_opt(imoc(6))).objective, 3)
    63.435
    """
    options = ArrayOptions.of(locals())
    shells = as_sets(start, "start")[0]
    objective = Objective.from_scoring([len(u) for u in shells], options)
    trust = np.radians(options.trust_radius)
    budget = Budget(options)
    u = _methods.by_cnlo(np.vstack(shells), objective.labels, objective, trust, budget)
    return Code._on_sphere(u, objective.labels, objective)


@public
def milp(
    n_dirs: int | Sequence[int] | Code,
    candidates: Sets | None = None,
    *,
    start: Code | Sets | None = None,
    solver: Any = None,
    weight: float = ArrayOptions.weight,
    shell_weights: ShellWeights = ArrayOptions.shell_weights,
    antipodal: bool = ArrayOptions.antipodal,
    rng: int | np.random.Generator | None = ArrayOptions.rng,
    effort: float = ArrayOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = ArrayOptions.progress,
) -> Code:
    """Mixed-integer linear programming (MILP): choose directions with a proof or an upper bound.

    Parameters
    ----------
    n_dirs : int, sequence of int, or Code
        The number of directions in each shell. A `Code` gives its counts, and also serves as
        `start`.
    candidates : (n, 3) array or list of arrays, optional
        The directions to choose from. The default is the candidates of `start`, or else
        ``tessellation(4)``, or ``tessellation(3)`` for up to 20 directions.
    start : Code, (n, 3) array, or list of arrays, optional
        The initial solution. The default is the result of `search`.

    Returns
    -------
    Code
        Its `proven` and `bound` show how far the solver got within `effort` and `time_limit`.

    References
    ----------
    $cheng

    Examples
    --------
    >>> from dipy_sc.algorithms import tessellation
    >>> best = milp(6, tessellation(2))
    >>> round(best.objective, 3), best.proven
    (63.435, True)
    """
    options = ArrayOptions.of(locals())
    if isinstance(n_dirs, Code):
        start, n_dirs = n_dirs, [len(u) for u in n_dirs.shells]
    candidates = _inherited(start, candidates)
    counts = _counts(n_dirs, candidates)
    shells = None if start is None else as_sets(start, "start")[0]
    if shells is not None and [len(u) for u in shells] != counts:
        raise SchemeError(
            f"start has {[len(u) for u in shells]} directions, but n_dirs is {counts}"
        )
    discrete = _candidate_problem(
        Objective.from_scoring(counts, options), candidates, shells, coarse=True
    )
    if candidates is not None and (discrete.row < 0).any():
        raise SchemeError("start must be chosen from the candidates, but has other directions")
    budget = Budget(options)
    return discrete.code(_methods.by_milp(discrete.problem, discrete.start, solver, budget))


@public
def search(
    n_dirs: int | Sequence[int],
    candidates: Sets | None = None,
    *,
    weight: float = ArrayOptions.weight,
    shell_weights: ShellWeights = ArrayOptions.shell_weights,
    antipodal: bool = ArrayOptions.antipodal,
    rng: int | np.random.Generator | None = ArrayOptions.rng,
    effort: float = ArrayOptions.effort,
    time_limit: float | None = None,
    num_threads: int | None = None,
    progress: bool = ArrayOptions.progress,
) -> Code:
    """Maximise the separation with dipy-sc's own search, among candidates or on the whole sphere.

    Parameters
    ----------
    n_dirs : int or sequence of int
        The number of directions in each shell.
    candidates : (n, 3) array or list of arrays, optional
        The directions to choose from: one set that all shells share, or a set for each shell.
        Without candidates, the directions may lie anywhere on the sphere.

    Returns
    -------
    Code
        The best directions found.

    Notes
    -----
    $objective

    Examples
    --------
    >>> round(search(12, antipodal=False).objective, 3)
    63.435
    """
    options = ArrayOptions.of(locals())
    objective = Objective.from_scoring(_counts(n_dirs, candidates), options)
    budget = Budget(options)
    if candidates is None:
        return Code._on_sphere(
            _methods.design(objective, "search", budget)[0], objective.labels, objective
        )
    discrete = _candidate_problem(objective, candidates)
    return discrete.code(_methods.choose(discrete.problem, "search", None, budget))


@public
def reorientation_bound(
    separation: float, delta: float, *, antipodal: bool = True
) -> tuple[float, float]:
    """Bound the separation that remains after each direction has been reoriented.

    Parameters
    ----------
    separation : float
        The separation before reorientation, in degrees.
    delta : float
        The largest spectral norm of the difference between a transform and the identity. For
        rotations by up to an angle a, it is ``2 * sin(a / 2)``.

    Returns
    -------
    (float, float)
        The lowest and the highest possible separation afterwards, in degrees.

    Notes
    -----
    The cosine of the separation changes by at most ``2 * delta + delta**2`` (Proposition 1 of the
    paper).

    References
    ----------
    $cheng

    Examples
    --------
    >>> [round(angle, 1) for angle in reorientation_bound(27.0, 0.01)]
    [24.3, 29.4]
    """
    largest = float(np.degrees(max_angle(antipodal)))
    cosine = np.cos(np.radians(_checks.number(separation, "separation", 0, largest)))
    change = 2 * _checks.number(delta, "delta") + delta**2
    low, high = np.degrees(np.arccos(np.clip([cosine + change, cosine - change], -1, 1)))
    return float(low), min(float(high), largest)
