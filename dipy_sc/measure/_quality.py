"""The quality figures, and their text."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from dipy_sc.algorithms._harmonics import DEFAULT_ORDER
from dipy_sc.table._shells import shell_name

Rows = list[list[str]]

FORMAT_VERSION = 1  # of `to_dict`; raise it only when a key is removed or changes its meaning
NO_FAULTS = "No faults found."


@dataclass(frozen=True)
class ShellQuality:
    """The figures of one shell, or of all shells together. Angles are in degrees.

    Attributes
    ----------
    bval : float or None
        The median; None for all shells together.
    count : int
    separation : float or None
        The smallest angle between two directions, which Cheng et al. call the covering radius; None
        for a single direction.
    bound : float
        Fejes Toth's: no `count` directions have a wider separation.
    largest_gap : float
        The radius of the largest cap without a direction.
    energy : float
        Coulomb energy; lower is more even. It is the sum over pairs of ``1/|u - v| + 1/|u + v|``,
        softened so that repeats stay finite.
    order_score : float
        The mean over all prefixes of separation / bound.
    mean_vector : float
        The length of the mean direction; 0 when the signs are balanced, and 0.5 on half the sphere.
    sh_condition, sh_noise : {order: float}
        For each even order that the distinct directions support: the condition number of a
        spherical-harmonic fit, as in MRtrix's dirstat, and its noise variance. Both are 1 for a
        perfect design.
    verdicts : {code: sentence}
        What is wrong, under "too_few", "repeated", "half_sphere", "large_gap", "ill_conditioned"
        and "no_b0".
    kind : str
        Such as "planar" or "Delta 40 ms", in a table whose shells differ in more than b.
    powder_error : float or None
        How much the shell's mean signal depends on the orientation of a fibre: its standard
        deviation over all orientations, in percent of its mean. The fibre is a tensor of 1.7 and
        0.2 um2/ms at b = 3000 s/mm2, whatever the shell's own b is. None for all shells together.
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
    kind: str = ""
    powder_error: float | None = None


@dataclass(frozen=True)
class QSpaceQuality:
    """How a table without shells covers q-space. Distances are in units of the largest ``|q|``.

    Attributes
    ----------
    count : int
        The weighted volumes.
    n_repeated, n_opposite : int
        Those at the point of an earlier volume, and those opposite to one.
    b_min, b_max : float
    separation : float
        The smallest distance between two different points, the origin included.
    largest_gap : float
        The radius of the largest ball without a point whose centre is within the largest ``|q|``.
    """

    count: int
    n_repeated: int
    n_opposite: int
    b_min: float
    b_max: float
    separation: float
    largest_gap: float


@dataclass(frozen=True)
class Quality:
    """The figures of a scheme. It prints as a table.

    Attributes
    ----------
    n_volumes, n_b0 : int
    shells : tuple of ShellQuality
        By ascending b; empty for a table without shells. A spherical shell has no directions: its
        separation is None, its other figures are zero, and it counts for nothing below.
    combined : ShellQuality
        All shells together. Shells are fitted one by one, so it has no harmonic figures and no
        powder error, and the only verdict that it can get is "half_sphere".
    objective : float
        The blend of separations that the searches maximise, in degrees.
    order_score : float
        The same blend of order scores, with the shells weighted equally.
    qspace : QSpaceQuality or None
        For a table without shells. Its `combined` figures are those of its directions alone.
    """

    n_volumes: int
    n_b0: int
    shells: tuple[ShellQuality, ...]
    combined: ShellQuality
    objective: float
    order_score: float
    qspace: QSpaceQuality | None = None

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON holds them, with a `format_version`."""
        return {"format_version": FORMAT_VERSION, **json.loads(json.dumps(asdict(self)))}

    def __str__(self) -> str:
        return quality_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def shell_label(shell: ShellQuality) -> str:
    """Return the shell's b-value and kind, or "all" for all shells together."""
    return "all" if shell.bval is None else shell_name(shell.bval, shell.kind)


def format_factor(value: float) -> str:
    """Format a condition number or a noise amplification, with fewer digits for larger values."""
    if value < 100:
        return f"{value:.2f}"
    return f"{value:.0f}" if value < 1e6 else f"{value:.0e}"


def reported_shells(quality: Quality) -> list[ShellQuality]:
    """Return the shells, followed by their combination if there are several."""
    return [*quality.shells, *([quality.combined] if len(quality.shells) > 1 else [])]


def geometry_rows(quality: Quality) -> Rows:
    """Return a header, and a row for each of `reported_shells`."""
    if (q := quality.qspace) is not None:
        header = ["", "count", "repeated", "opposite", "lowest b", "highest b"]
        counts = [f"{n:.0f}" for n in (q.count, q.n_repeated, q.n_opposite, q.b_min, q.b_max)]
        figures = [f"{q.separation:.3f}", f"{q.largest_gap:.3f}"]
        return [[*header, "separation", "largest gap"], ["q-space", *counts, *figures]]
    header = ["shell", "count", "separation", "bound", "largest gap"]
    header += ["energy", "order score", "mean vector", "powder error"]
    return [header] + [
        [
            shell_label(shell),
            str(shell.count),
            "-" if shell.separation is None else f"{shell.separation:.2f}",
            f"{shell.bound:.2f}",
            f"{shell.largest_gap:.2f}",
            f"{shell.energy:.1f}",
            f"{shell.order_score:.3f}",
            f"{shell.mean_vector:.3f}",
            "-" if shell.powder_error is None else f"{shell.powder_error:.2f}%",
        ]
        if shell.bound
        else [shell_label(shell), str(shell.count), *["-"] * (len(header) - 2)]
        for shell in reported_shells(quality)
    ]


def harmonic_rows(quality: Quality) -> Rows:
    """A header and "condition / noise" by shell and order; nothing if no order is supported."""
    orders = sorted({order for shell in quality.shells for order in shell.sh_condition})
    rows = [["shell", *(f"order {order}" for order in orders)]]
    for shell in quality.shells:
        cells = [
            f"{format_factor(c)} / {format_factor(shell.sh_noise[order])}"
            for order, c in shell.sh_condition.items()
        ]
        rows.append([shell_label(shell), *cells, *["-"] * (len(orders) - len(cells))])
    return rows if orders else []


def verdict_lines(quality: Quality) -> list[str]:
    """A sentence for each fault."""
    return [
        f"{shell_label(s)}: {verdict}"
        for s in reported_shells(quality)
        for verdict in s.verdicts.values()
    ]


def summary(quality: Quality) -> str:
    """Return a one-line summary of the scheme."""
    volumes = f"{quality.n_volumes} volumes, {quality.n_b0} of them b0"
    if quality.qspace is not None:
        return f"{volumes}; no shells, so distances are in q-space, where the largest |q| is 1"
    if not quality.combined.count:
        return volumes
    return (
        f"{volumes}; objective {quality.objective:.2f} degrees, "
        f"order score {quality.order_score:.3f}"
    )


def noise_at_max_order(shell: ShellQuality, max_order: int = DEFAULT_ORDER) -> float | None:
    """Return the noise amplification at the highest supported order, up to `max_order`."""
    return shell.sh_noise[min(max(shell.sh_noise), max_order)] if shell.sh_noise else None


def worst_figures(qualities: list[Quality], max_order: int = DEFAULT_ORDER) -> tuple[float, float]:
    """Return the smallest separation and the largest noise amplification of any shell."""
    shells = [shell for quality in qualities for shell in quality.shells]
    separations = [90.0 if shell.separation is None else shell.separation for shell in shells]
    return min(separations), max(noise_at_max_order(shell, max_order) or 1 for shell in shells)


def table_row(quality: Quality) -> dict[str, str]:
    """The main figures, for a table with a row for each scheme."""

    def figure(value: float | None) -> str:
        return "n/a" if value is None else f"{value:.3f}"

    counts = {"n_volumes": str(quality.n_volumes), "n_b0": str(quality.n_b0)}
    if not quality.shells:
        return counts
    return counts | {
        "objective": figure(quality.objective),
        "order_score": figure(quality.order_score),
        "separation": figure(quality.combined.separation),
        "largest_gap": figure(quality.combined.largest_gap),
        "shell_bvals": " ".join(f"{shell.bval:.0f}" for shell in quality.shells),
        "shell_counts": " ".join(str(shell.count) for shell in quality.shells),
        "shell_separations": " ".join(figure(shell.separation) for shell in quality.shells),
        "shell_noises": " ".join(figure(noise_at_max_order(shell)) for shell in quality.shells),
        "verdicts": " | ".join(verdict_lines(quality)) or "n/a",
        "shell_powder_errors": " ".join(figure(shell.powder_error) for shell in quality.shells),
    }


def aligned(rows: Rows) -> list[str]:
    """Format rows as lines, with the first column aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def quality_text(quality: Quality) -> str:
    """Return the full report as text for a terminal."""
    if quality.n_volumes == quality.n_b0:
        return summary(quality)
    lines = [summary(quality), "", *aligned(geometry_rows(quality))]
    if harmonics := harmonic_rows(quality):
        lines += [
            "",
            "Harmonic fit, condition number / noise (1 is perfect):",
            *aligned(harmonics),
        ]
    return "\n".join([*lines, "", *(verdict_lines(quality) or [NO_FAULTS])])
