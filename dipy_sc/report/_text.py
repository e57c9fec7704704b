"""The quality figures as rows of text."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dipy_sc._quality import Quality, ShellQuality

Rows = list[list[str]]

NO_FAULTS = "No faults found."


def b_label(bval: float) -> str:
    """Such as "b=1000"."""
    return f"b={round(bval, 0 if bval >= 100 else 2):g}"


def shell_name(shell: "ShellQuality") -> str:
    """Its b, or "all"."""
    return "all" if shell.bval is None else b_label(shell.bval)


def brief(value: float) -> str:
    """A condition number or a noise factor, with fewer digits the larger it is."""
    return f"{value:.2f}" if value < 100 else f"{value:.0f}" if value < 1e6 else f"{value:.0e}"


def shown(quality: "Quality") -> list["ShellQuality"]:
    """The shells, and all together if there are several."""
    return [*quality.shells, *([quality.combined] if len(quality.shells) > 1 else [])]


def geometry_rows(quality: "Quality") -> Rows:
    """A header, and a row for each of `shown`."""
    header = [
        "shell",
        "count",
        "separation",
        "bound",
        "largest gap",
        "energy",
        "order score",
        "mean vector",
    ]
    return [header] + [
        [
            shell_name(shell),
            str(shell.count),
            "-" if shell.separation is None else f"{shell.separation:.2f}",
            f"{shell.bound:.2f}",
            f"{shell.largest_gap:.2f}",
            f"{shell.energy:.1f}",
            f"{shell.order_score:.3f}",
            f"{shell.mean_vector:.3f}",
        ]
        for shell in shown(quality)
    ]


def harmonic_rows(quality: "Quality") -> Rows:
    """A header and "condition / noise" by shell and order; nothing if no order is supported."""

    orders = sorted({order for shell in quality.shells for order in shell.sh_condition})
    rows = [["shell", *(f"order {order}" for order in orders)]]
    for shell in quality.shells:
        cells = [
            f"{brief(c)} / {brief(shell.sh_noise[order])}"
            for order, c in shell.sh_condition.items()
        ]
        rows.append([shell_name(shell), *cells, *["-"] * (len(orders) - len(cells))])
    return rows if orders else []


def verdict_lines(quality: "Quality") -> list[str]:
    """A sentence for each fault."""
    return [
        f"{shell_name(s)}: {verdict}" for s in shown(quality) for verdict in s.verdicts.values()
    ]


def summary(quality: "Quality") -> str:
    """The scheme in one line."""
    return (
        f"{quality.n_volumes} volumes, {quality.n_b0} of them b0; "
        f"objective {quality.objective:.2f} degrees, order score {quality.order_score:.3f}"
    )


def _aligned(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def quality_text(quality: "Quality") -> str:
    """Everything, for a terminal."""
    lines = [summary(quality), "", *_aligned(geometry_rows(quality))]
    if harmonics := harmonic_rows(quality):
        lines += [
            "",
            "Harmonic fit, condition number / noise (1 is perfect):",
            *_aligned(harmonics),
        ]
    return "\n".join([*lines, "", *(verdict_lines(quality) or [NO_FAULTS])])
