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
class Quality:
    """The figures of a scheme. It prints as a table.

    Attributes
    ----------
    n_volumes, n_b0 : int
    shells : tuple of ShellQuality
        By ascending b.
    combined : ShellQuality
        All shells together. Shells are fitted one by one, so it has no harmonic figures and no
        powder error, and the only verdict that it can get is "half_sphere".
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


def name_of(shell: ShellQuality) -> str:
    """Its b and kind, or "all"."""
    return "all" if shell.bval is None else shell_name(shell.bval, shell.kind)


def brief(value: float) -> str:
    """A condition number or a noise factor, with fewer digits the larger it is."""
    if value < 100:
        return f"{value:.2f}"
    return f"{value:.0f}" if value < 1e6 else f"{value:.0e}"


def shown(quality: Quality) -> list[ShellQuality]:
    """The shells, and all together if there are several."""
    return [*quality.shells, *([quality.combined] if len(quality.shells) > 1 else [])]


def geometry_rows(quality: Quality) -> Rows:
    """A header, and a row for each of `shown`."""
    header = ["shell", "count", "separation", "bound", "largest gap"]
    header += ["energy", "order score", "mean vector", "powder error"]
    return [header] + [
        [
            name_of(shell),
            str(shell.count),
            "-" if shell.separation is None else f"{shell.separation:.2f}",
            f"{shell.bound:.2f}",
            f"{shell.largest_gap:.2f}",
            f"{shell.energy:.1f}",
            f"{shell.order_score:.3f}",
            f"{shell.mean_vector:.3f}",
            "-" if shell.powder_error is None else f"{shell.powder_error:.2f}%",
        ]
        for shell in shown(quality)
    ]


def harmonic_rows(quality: Quality) -> Rows:
    """A header and "condition / noise" by shell and order; nothing if no order is supported."""
    orders = sorted({order for shell in quality.shells for order in shell.sh_condition})
    rows = [["shell", *(f"order {order}" for order in orders)]]
    for shell in quality.shells:
        cells = [
            f"{brief(c)} / {brief(shell.sh_noise[order])}"
            for order, c in shell.sh_condition.items()
        ]
        rows.append([name_of(shell), *cells, *["-"] * (len(orders) - len(cells))])
    return rows if orders else []


def verdict_lines(quality: Quality) -> list[str]:
    """A sentence for each fault."""
    return [f"{name_of(s)}: {verdict}" for s in shown(quality) for verdict in s.verdicts.values()]


def summary(quality: Quality) -> str:
    """The scheme in one line."""
    return (
        f"{quality.n_volumes} volumes, {quality.n_b0} of them b0; "
        f"objective {quality.objective:.2f} degrees, order score {quality.order_score:.3f}"
    )


def top_noise(shell: ShellQuality, highest: int = DEFAULT_ORDER) -> float | None:
    """At the highest order that the shell supports, up to `highest`."""
    return shell.sh_noise[min(max(shell.sh_noise), highest)] if shell.sh_noise else None


def worst_figures(qualities: list[Quality], highest: int = DEFAULT_ORDER) -> tuple[float, float]:
    """The least separation and the most noise of any shell."""
    shells = [shell for quality in qualities for shell in quality.shells]
    separations = [90.0 if shell.separation is None else shell.separation for shell in shells]
    return min(separations), max(top_noise(shell, highest) or 1 for shell in shells)


def table_row(quality: Quality) -> dict[str, str]:
    """The main figures, for a table with a row for each scheme."""

    def figure(value: float | None) -> str:
        return "n/a" if value is None else f"{value:.3f}"

    return {
        "n_volumes": str(quality.n_volumes),
        "n_b0": str(quality.n_b0),
        "objective": figure(quality.objective),
        "order_score": figure(quality.order_score),
        "separation": figure(quality.combined.separation),
        "largest_gap": figure(quality.combined.largest_gap),
        "shell_bvals": " ".join(f"{shell.bval:.0f}" for shell in quality.shells),
        "shell_counts": " ".join(str(shell.count) for shell in quality.shells),
        "shell_separations": " ".join(figure(shell.separation) for shell in quality.shells),
        "shell_noises": " ".join(figure(top_noise(shell)) for shell in quality.shells),
        "verdicts": " | ".join(verdict_lines(quality)) or "n/a",
        "shell_powder_errors": " ".join(figure(shell.powder_error) for shell in quality.shells),
    }


def aligned(rows: Rows) -> list[str]:
    """As lines, with the first column to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def quality_text(quality: Quality) -> str:
    """Everything, for a terminal."""
    lines = [summary(quality), "", *aligned(geometry_rows(quality))]
    if harmonics := harmonic_rows(quality):
        lines += [
            "",
            "Harmonic fit, condition number / noise (1 is perfect):",
            *aligned(harmonics),
        ]
    return "\n".join([*lines, "", *(verdict_lines(quality) or [NO_FAULTS])])
