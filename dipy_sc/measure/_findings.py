"""The problems of a gradient table, and the notes on it.

A problem spoils an ordinary fit, so that an expert would act on it. A note is worth knowing, but
applies to many sound tables, among them the stock schemes of most vendors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dipy_sc.algorithms import _geometry, _harmonics
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import counted, enumeration
from dipy_sc.measure._quality import (
    NOT_COMPARED,
    SUPPORTED_ORDER,
    Quality,
    ShellQuality,
    format_factor,
    shell_label,
)

DTI_DIRECTIONS = 6  # the minimum for a DTI fit
LARGE_GAP = 1.3  # times the bound on separation; good schemes have 0.6 to 1, random ones over 1.4
ILL_CONDITIONED = 10  # condition number
# With this noise amplification, a tensor's elements have twice the standard deviation that as many
# uniform directions would give.
_TENSOR_NOISE = 4.0
# A smaller hole, in degrees, does not spoil a fit, however dense the other directions are.
_LEAST_HOLE = 30
# One of several shells is judged alone only if it is large enough to be fitted alone. It may have
# larger gaps, which the other shells fill.
_FITTED_ALONE, _LARGE_GAP_IN_ONE = 15, 1.5
_REPEAT = np.radians(5)  # motion correction turns the repeats of a direction apart by up to this
_PLANE, _CONE = 15, 60  # degrees from the plane, and from the cone's axis
_MOST_NAMED = 4  # shells


def _shape(u: Floats) -> str | None:
    """Describe directions that lie in a plane or in a cone."""
    axes = np.linalg.eigh(u.T @ u)[1]
    if (off_plane := np.degrees(np.arcsin(min(np.abs(u @ axes[:, 0]).max(), 1)))) <= _PLANE:
        return (
            "lie in a plane" if off_plane < 1 else f"lie within {off_plane:.0f} degrees of a plane"
        )
    if (off_axis := np.degrees(np.arccos(np.abs(u @ axes[:, 2]).min()))) <= _CONE:
        return f"lie in a cone, within {off_axis:.0f} degrees of one axis"
    return None


def _coverage_problem(u: Floats, gap: float, factor: float | None, which: str) -> str | None:
    """Return the worst fault of some directions. A hole is `factor` times the bound, if any."""
    noise = _harmonics.noise(u, 2)
    has_hole = False
    if factor is not None and gap > _LEAST_HOLE:
        bound = _geometry.separation_bound(_geometry.count_distinct(u, _REPEAT))
        has_hole = gap > factor * np.degrees(bound)
    if noise <= _TENSOR_NOISE and not has_hole:
        return None
    if shape := _shape(u):
        return f"{which} {shape}, so diffusion in the other directions is not measured."
    if has_hole:
        return (
            f"{which} leave a hole with a radius of {gap:.0f} degrees, so a fit is less precise "
            "for some fibre orientations than for others."
        )
    return (
        f"{which} give an ill-conditioned tensor fit, whose noise amplification is "
        f"{format_factor(noise)}."
    )


def _problems_of_coverage(quality: Quality, u: Floats, by_shell: Sequence[Floats]) -> Iterator[str]:
    if (count := _geometry.count_distinct(u, _geometry.SAME_DIRECTION)) < DTI_DIRECTIONS:
        needed = f"and a tensor fit needs {DTI_DIRECTIONS}"
        yield f"The table has only {counted(count, 'different direction')}, {needed}."
        return
    factor = None if quality.qspace else LARGE_GAP
    if problem := _coverage_problem(u, _gap(u, quality.combined), factor, "The directions"):
        yield problem
        return
    for shell, own in zip(_directed(quality), by_shell, strict=True) if by_shell[1:] else ():
        if len(own) >= _FITTED_ALONE and "repeated" not in shell.verdicts:
            which = f"The directions at {shell_label(shell)}"
            yield from filter(
                None, [_coverage_problem(own, _gap(own, shell), _LARGE_GAP_IN_ONE, which)]
            )


def _gap(u: Floats, figures: ShellQuality) -> float:
    """Return the largest gap between axes, which that between signed directions may exceed."""
    if figures.largest_gap <= _LEAST_HOLE:
        return figures.largest_gap
    return float(np.degrees(_geometry.largest_gap(u, True)))


def _directed(quality: Quality) -> list[ShellQuality]:
    return [shell for shell in quality.shells if shell.bound]


def supported_order(shell: ShellQuality) -> int:
    """Return the highest SH order up to which a shell's fit is well conditioned, or else 0."""
    bad = [order for order, value in shell.sh_condition.items() if value > ILL_CONDITIONED]
    return min(bad) - 2 if bad else max(shell.sh_condition, default=0)


def _problems_of_order(quality: Quality, order: int) -> Iterator[str]:
    """A shell that is too small for the order is no problem, as long as another is large enough."""
    large = [shell for shell in _directed(quality) if order in shell.sh_condition]
    if quality.shells and not large:
        needed = _harmonics.n_coefficients(order)
        yield f"No shell has the {needed} different directions that SH order {order} needs."
    for shell in (each for each in large if supported_order(each) < order):
        yield (
            f"The fit at SH order {order} is ill-conditioned at {shell_label(shell)} (condition "
            f"number {format_factor(shell.sh_condition[order])}); fit a lower order."
        )


def _named(shells: Sequence[ShellQuality]) -> str:
    if len(shells) > _MOST_NAMED:
        return f"{len(shells)} shells"
    return f"the shell{'s' if shells[1:] else ''} at {enumeration(list(map(shell_label, shells)))}"


def _notes(quality: Quality, acquired: bool, is_sound: bool) -> Iterator[str]:
    shells = _directed(quality)

    def having(code: str) -> list[ShellQuality]:
        return [shell for shell in shells if code in shell.verdicts]

    if (half := having("half_sphere")) or "half_sphere" in quality.combined.verdicts:
        is_all = "half_sphere" in quality.combined.verdicts
        advice = "run FSL's eddy with --slm=linear"
        if not acquired:
            advice += ", or before scanning optimise polarity with `dipy-sc balance`"
        which = "The directions" if is_all else f"The directions of {_named(half)}"
        yield f"{which} cover only half the sphere; {advice}."
    if (small := having("too_few")) and is_sound:
        yield f"There are too few directions in {_named(small)} to fit a tensor to one shell alone."
    if repeats := having("repeated"):
        yield f"Directions are repeated in {_named(repeats)}, which averages the noise."
    if (uneven := having("large_gap")) and is_sound:
        gap = max(shell.largest_gap for shell in uneven)
        yield f"The directions of {_named(uneven)} have gaps of up to {gap:.0f} degrees."
    if lowest := having("no_b0"):
        yield f"{shell_label(lowest[0])}: {lowest[0].verdicts['no_b0']}."
    elif not quality.n_b0 and not (acquired and _lacks_reference(quality)):
        yield "The table has no b0, which most fits need; a scanner may add one."
    if any(map(supported_order, shells)):
        orders = [f"{supported_order(s)} at {shell_label(s)}" for s in shells if supported_order(s)]
        most = f"{max(map(supported_order, shells))} on any shell"
        named = enumeration(orders) if len(orders) <= 2 * _MOST_NAMED else most
        yield f"{SUPPORTED_ORDER} {named}."
    if acquired:
        yield NOT_COMPARED


def _lacks_reference(quality: Quality) -> bool:
    """Return whether all volumes have one b-value, so that no diffusivity can be computed."""
    return not quality.n_b0 and len({shell.bval for shell in quality.shells}) == 1


def with_findings(
    quality: Quality, u: Floats, by_shell: Sequence[Floats], acquired: bool, order: int | None
) -> Quality:
    """Add the problems and the notes, given all directions and those of each directed shell.

    `order` is the SH order that the user has asked for, if any.
    """
    problems = list(_problems_of_coverage(quality, u, by_shell)) if len(u) else []
    notes = list(_notes(quality, acquired, not problems))
    if acquired and _lacks_reference(quality):
        problems.append("The scan has one b-value and no b0; join it with a run that has a b0.")
    if order is not None and not problems:
        problems += _problems_of_order(quality, order)
    return replace(quality, problems=problems, notes=notes)
