"""How good a scheme is."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_sc._shells import Shelled
from dipy_sc._tables import traces
from dipy_sc.algorithms import _geometry, _harmonics
from dipy_sc.algorithms._geometry import Floats, Ints
from dipy_sc.algorithms._objective import Objective, ShellWeights
from dipy_sc.algorithms._ordering.rules import order_score, term_weights
from dipy_sc.report._text import brief, quality_text

FORMAT_VERSION = 1  # of `to_dict`; raise it only when a key is removed or changes its meaning

_TENSOR = 6  # directions
_REPEAT = np.radians(0.5)  # closer than this is the same direction, rounded or slightly turned
_HALF_SPHERE = 0.38  # length of the mean vector: 0.5 for an even half sphere, 0 for a whole one
_LARGE_GAP = 1.3  # times the bound on separation; good schemes have 0.6 to 1, random ones over 1.4
_ILL_CONDITIONED = 10  # condition number


@dataclass(frozen=True)
class ShellQuality:
    """The figures of one shell, or of all shells together. Angles are in degrees.

    Attributes
    ----------
    bval : float or None
        None for all shells together.
    count : int
    separation : float or None
        The smallest angle between two directions; None for a single direction.
    bound : float
        No `count` directions have a wider separation.
    largest_gap : float
        The radius of the largest cap without a direction.
    energy : float
        Coulomb energy; lower is more even.
    order_score : float
        The mean over all prefixes of separation / bound.
    mean_vector : float
        The length of the mean direction; 0 when the signs are balanced.
    sh_condition, sh_noise : {order: float}
        For each even order that the distinct directions support: the condition number of a
        spherical-harmonic fit, and its noise variance. Both are 1 for a perfect design.
    verdicts : {code: sentence}
        What is wrong, under "too_few", "repeated", "half_sphere", "large_gap", "ill_conditioned".
    """

    bval: float | None
    count: int
    separation: float | None
    bound: float
    largest_gap: float
    energy: float
    order_score: float
    mean_vector: float
    sh_condition: dict[int, float]
    sh_noise: dict[int, float]
    verdicts: dict[str, str]


@dataclass(frozen=True)
class Quality:
    """The figures of a scheme. It prints as a table.

    Attributes
    ----------
    n_volumes, n_b0 : int
    shells : tuple of ShellQuality
        By ascending b.
    combined : ShellQuality
        All shells together. Shells are fitted one by one, so it has no harmonic figures, and the
        only verdict that it can get is "half_sphere".
    objective : float
        The blend of separations that the searches maximise, in degrees.
    order_score : float
        The same blend of order scores, with the shells weighted equally.
    """

    n_volumes: int
    n_b0: int
    shells: tuple[ShellQuality, ...]
    combined: ShellQuality
    objective: float
    order_score: float

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON holds them, with a `format_version`."""
        return {"format_version": FORMAT_VERSION, **json.loads(json.dumps(asdict(self)))}

    def __str__(self) -> str:
        return quality_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def distinct_directions(u: Floats, antipodal: bool = True) -> int:
    """How many directions there are, not counting repeats."""
    return _geometry.count_distinct(u, _REPEAT, antipodal)


def ill_conditioned_order(conditions: dict[int, float]) -> int | None:
    """The lowest order in common use at which a shell fits badly, from its condition numbers."""
    bad = [order for order, condition in conditions.items() if condition > _ILL_CONDITIONED]
    return min(bad) if bad and min(bad) <= _harmonics.DEFAULT_ORDER else None


def _faults(u: Floats, gap: float, conditions: dict[int, float], antipodal: bool) -> dict[str, str]:
    """The verdicts that only a single shell can get."""
    verdicts, axes, distinct = {}, distinct_directions(u), distinct_directions(u, antipodal)
    if axes < _TENSOR:
        verdicts["too_few"] = f"too few directions for a tensor: {axes} of the {_TENSOR} needed"
    if distinct < len(u):
        verdicts["repeated"] = (
            f"repeated directions: {len(u)} volumes have {distinct} distinct ones"
        )
    if axes >= _TENSOR and gap > _LARGE_GAP * _geometry.separation_bound(distinct, antipodal):
        verdicts["large_gap"] = (
            f"a large gap: a cap of radius {np.degrees(gap):.1f} degrees is empty"
        )
    if order := ill_conditioned_order(conditions):
        verdicts["ill_conditioned"] = (
            f"ill-conditioned at order {order} (condition number {brief(conditions[order])}); "
            "fit a lower order, or use more or other directions"
        )
    return verdicts


def _figures(u: Floats, bval: float | None, antipodal: bool) -> ShellQuality:
    top = (
        0
        if bval is None
        else _harmonics.supported_order(distinct_directions(u), _harmonics.HIGHEST_ORDER)
    )
    conditions = {order: _harmonics.condition(u, order) for order in range(2, top + 1, 2)}
    gap, mean = _geometry.largest_gap(u, antipodal), float(np.linalg.norm(u.mean(axis=0)))
    verdicts = {} if bval is None else _faults(u, gap, conditions, antipodal)
    if len(u) >= _TENSOR and mean > _HALF_SPHERE:
        verdicts["half_sphere"] = (
            "covers only half the sphere, which hinders eddy-current correction; "
            "before scanning, balance the signs"
        )
    return ShellQuality(
        bval=bval,
        count=len(u),
        separation=float(np.degrees(_geometry.separation(u, antipodal))) if len(u) > 1 else None,
        bound=float(np.degrees(_geometry.separation_bound(len(u), antipodal))),
        largest_gap=float(np.degrees(gap)),
        energy=_geometry.energy(u, antipodal),
        order_score=order_score(u, np.zeros(len(u), np.int64), antipodal=antipodal),
        mean_vector=mean,
        sh_condition=conditions,
        sh_noise={order: _harmonics.noise(u, order) for order in conditions},
        verdicts=verdicts,
    )


def quality_of(
    table: Shelled, indices: Ints, weight: float, shell_weights: ShellWeights, antipodal: bool
) -> Quality:
    """The quality of some volumes of a table, which keep the shells that they have in the whole."""
    rows = np.searchsorted(table.volumes, indices[np.isin(indices, table.volumes)])
    used, labels = np.unique(table.labels[rows], return_inverse=True)
    u, goal = table.u[rows], Objective.blend(np.bincount(labels), weight, shell_weights, antipodal)
    shells = tuple(
        _figures(u[labels == k], table.shells[shell].bval, antipodal)
        for k, shell in enumerate(used)
    )
    combined = _figures(u, None, antipodal)
    order_scores = [figures.order_score for figures in (*shells, combined)]
    return Quality(
        n_volumes=len(indices),
        n_b0=len(indices) - len(rows),
        shells=shells,
        combined=combined,
        objective=float(np.degrees(goal.score(u, labels))),
        order_score=float(sum(term_weights(labels, weight) * order_scores)),
    )


def assess(
    gtab: GradientTable,
    *,
    tolerance: float | None = None,
    weight: float = 0.5,
    shell_weights: ShellWeights = "count",
    antipodal: bool = True,
) -> Quality:
    """Measure a scheme, shell by shell and all together, and say what is wrong with it.

    Parameters
    ----------
    gtab : GradientTable
    tolerance, weight, shell_weights, antipodal
        See ``help(dipy_sc)``.

    Examples
    --------
    >>> import dipy_sc as sc
    >>> round(sc.assess(sc.generate(6)).shells[0].separation, 2)
    63.43
    """
    table = Shelled.of(gtab, tolerance)
    return quality_of(table, np.flatnonzero(~traces(gtab)), weight, shell_weights, antipodal)
