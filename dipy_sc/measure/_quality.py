"""The quality figures, and their text."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from dipy_sc.algorithms._harmonics import DEFAULT_ORDER
from dipy_sc.base._display import Blocks, Displayed, Rows
from dipy_sc.base._messages import counted, enumeration
from dipy_sc.table._shells import shell_name

FORMAT_VERSION = 1  # of `to_dict`; raise it only when a key is removed or changes its meaning
LOAD_WINDOW = 10  # volumes
# The two notes that nearly every table has, or their first words.
SUPPORTED_ORDER = "The highest well conditioned SH order is"
NOT_COMPARED = "The table was not compared with the image; `dipy-sc check` does that."
SH_HEADING = "Spherical-harmonic fit: condition number / noise amplification (1 is ideal)"
# The definitions of the printed figures, which the help, the web page and the manual share.
DEFINITIONS = {
    "separation": "The minimum angle between two directions, in degrees. Larger is better.",
    "bound": "A theoretical limit: this many directions cannot have a larger separation.",
    "largest gap": "The angular radius of the largest region without a direction.",
    "energy": "The electrostatic energy. For a given count, lower is more uniform.",
    "order score": "How uniform the directions are if the scan stops early. The separation of the "
    "first n directions is divided by the bound for n, and these ratios are averaged. Larger is "
    "better.",
    "mean vector": "The length of the mean direction. It is 0 if the directions cover the whole "
    "sphere, which is best for eddy-current correction, and 0.5 if they cover one hemisphere.",
    "powder error": "How much the shell's mean signal varies with the orientation of a fibre, in "
    "percent.",
    "objective": "A weighted mean of the separations within shells and across all shells. "
    "dipy-sc maximises it.",
    "peak load": "The highest mean of b times the squared component on one gradient axis, over "
    "consecutive volumes. It is 1 if all of them have the largest b along that axis.",
    "condition number": "How ill-conditioned a spherical-harmonic (SH) fit to the shell is, as in "
    "MRtrix's dirstat. 1 is ideal.",
    "noise amplification": "The variance of the SH coefficients, relative to an ideal design of "
    "the same size. 1 is ideal.",
}
_MOST_NAMED = 6  # shells in the summary


@dataclass(frozen=True, repr=False)
class ShellQuality:
    """The angular coverage of one shell, or of all shells together. Angles are in degrees.

    Volumes that differ only in phase encoding, as in an AP and a PA run, count as one direction in
    all figures but `count`, `mean_vector` and `powder_error`.

    Attributes
    ----------
    bval : float or None
        The median b-value, or None for all shells together.
    count : int
        The number of volumes.
    separation : float or None
        The minimum angle between two directions, which Cheng et al. call the covering radius. It is
        None for a single direction.
    bound : float
        Fejes Toth's upper bound on the separation of `count` directions.
    largest_gap : float
        The angular radius of the largest spherical cap without a direction.
    energy : float
        The electrostatic energy, which is lower for more uniform directions. It is the sum over
        pairs of ``1/|u - v| + 1/|u + v|``, softened so that repeated directions give a finite
        value.
    order_score : float
        The mean over k of the separation of the first k directions, divided by its bound. It is
        high if coverage stays uniform when the scan stops early.
    mean_vector : float
        The length of the mean direction. It is 0 for directions that cover the whole sphere, and
        0.5 for directions in one hemisphere.
    sh_condition : {order: float}
        The condition number of a spherical-harmonic fit, as in MRtrix's dirstat, for each even
        order that the distinct directions support. It is 1 for an ideal design.
    sh_noise : {order: float}
        The noise amplification of that fit: the mean variance of its coefficients, relative to an
        ideal design of the same size.
    verdicts : {code: sentence}
        Findings on this shell, of which few are `Quality.problems`. The codes are "too_few",
        "repeated", "half_sphere", "large_gap", "ill_conditioned" and "no_b0".
    kind : str
        A label such as "planar" or "Delta 40 ms", if the table's shells differ in more than b.
    powder_error : float or None
        The standard deviation of the shell's mean signal over all orientations of a fibre, in
        percent of that mean. The fibre is a tensor with diffusivities of 1.7 and 0.2 um2/ms at b =
        3000 s/mm2, whatever the b-value of the shell. It is None for all shells together.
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

    def __repr__(self) -> str:
        angle = "" if self.separation is None else f", {self.separation:.2f} degrees apart"
        return f"<ShellQuality of {shell_label(self)}: {counted(self.count, 'volume')}{angle}>"


@dataclass(frozen=True)
class QSpaceQuality:
    """How a table without shells covers q-space. Distances are relative to the largest ``|q|``.

    Attributes
    ----------
    count : int
        The number of diffusion-weighted volumes.
    n_repeated : int
        The number of volumes at the same point as an earlier volume.
    n_opposite : int
        The number of volumes at the point opposite to an earlier volume.
    b_min, b_max : float
        The lowest and the highest b-value.
    separation : float
        The smallest distance between two different points, including the origin.
    largest_gap : float
        The radius of the largest empty ball whose centre is within the largest ``|q|``.
    """

    count: int
    n_repeated: int
    n_opposite: int
    b_min: float
    b_max: float
    separation: float
    largest_gap: float


@dataclass(frozen=True, repr=False)
class Quality(Displayed):
    """The angular coverage of a scheme. It prints its verdict, and then tables of figures.

    Attributes
    ----------
    problems : list of str
        What spoils an ordinary fit: too few directions in the whole table, a plane or a cone, a
        large hole, or an ill-conditioned fit of a tensor or of the SH order that was asked for.
    notes : list of str
        What else is worth knowing, once for the table, such as that it covers half the sphere.
    n_volumes, n_b0 : int
        The number of all volumes, and the number of b0 volumes.
    shells : tuple of ShellQuality
        The shells by ascending b, or none for a table without shells. A shell of spherical
        b-tensors has no directions. Its separation is None, its other figures are zero, and it does
        not contribute to the attributes below.
    combined : ShellQuality
        All shells together. It has no spherical-harmonic figures and no powder error, and its only
        possible verdict is "half_sphere".
    objective : float
        The weighted mean of the separations within and across shells, in degrees, which the
        searches maximise.
    order_score : float
        The corresponding mean of the order scores, with all shells weighted equally.
    qspace : QSpaceQuality or None
        The coverage of q-space, for a table without shells. `combined` then describes its
        directions without regard to b.
    peak_load : float
        The highest mean of b times the squared component on one gradient axis, over `load_window`
        consecutive volumes, as a fraction of the largest b.
    load_window : int
        That number of volumes.
    """

    n_volumes: int
    n_b0: int
    shells: tuple[ShellQuality, ...]
    combined: ShellQuality
    objective: float
    order_score: float
    qspace: QSpaceQuality | None = None
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    peak_load: float = 0.0
    load_window: int = LOAD_WINDOW

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as JSON values, with a `format_version`."""
        return {"format_version": FORMAT_VERSION, **json.loads(json.dumps(asdict(self)))}

    def _headline(self) -> str:
        return f"of {summary(self)}; {counted(len(self.problems), 'problem')}"

    def _blocks(self) -> Blocks:
        return [*verdict(self), "", *figure_blocks(self), *note_lines(self)]


def verdict(quality: Quality) -> list[str]:
    """Return a line that says what was examined and what was found, and one for each problem."""
    found = counted(len(quality.problems), "problem") if quality.problems else "no problems"
    line = f"The gradient table has {found}."
    if NOT_COMPARED in quality.notes:
        line += " It was not compared with the image; `dipy-sc check` does that."
    return [line, *(f"Problem: {problem}" for problem in quality.problems)]


def note_lines(quality: Quality, with_routine: bool = True) -> list[str]:
    """Return a line for each note that `verdict` lacks, or only for those of an unusual table."""
    left_out = (NOT_COMPARED,) if with_routine else (NOT_COMPARED, SUPPORTED_ORDER)
    return [f"Note: {note}" for note in quality.notes if not note.startswith(left_out)]


def load_line(quality: Quality) -> str:
    """Return the sentence on the peak gradient load."""
    window = counted(quality.load_window, "volume")
    return f"The peak load on a gradient axis is {quality.peak_load:.3f}, over {window}."


def figure_blocks(quality: Quality, with_harmonics: bool = True) -> Blocks:
    """Return the summary and the tables of figures."""
    if quality.n_volumes == quality.n_b0:
        return [summary(quality)]
    units = "Distances in q-space are relative to the largest |q|."
    if quality.qspace is None:
        units = "Angles are in degrees, and `dipy-sc assess --help` defines the columns."
    blocks: Blocks = [summary(quality), geometry_rows(quality), units, *objective_lines(quality)]
    blocks += [load_line(quality), ""]
    if with_harmonics and (harmonics := harmonic_rows(quality)):
        blocks += [SH_HEADING, harmonics, ""]
    return blocks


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
    """Return a sentence for each verdict on each shell."""
    return [
        f"{shell_label(s)}: {text}"
        for s in reported_shells(quality)
        for text in s.verdicts.values()
    ]


def composition(quality: Quality) -> str:
    """Return the numbers of b0s and of the volumes in each shell."""
    shells = [f"{shell.count} at {shell_label(shell)}" for shell in quality.shells]
    weighted = quality.n_volumes - quality.n_b0
    if quality.qspace is not None:
        shells = [f"{weighted} without shells"]
    elif len(shells) > _MOST_NAMED:
        shells = [f"{weighted} on {len(shells)} shells"]
    return " + ".join([f"{quality.n_b0} b0", *shells])


def summary(quality: Quality) -> str:
    """Return a one-line summary of the scheme."""
    return f"{counted(quality.n_volumes, 'volume')}: {composition(quality)}"


def angle_lines(quality: Quality) -> list[str]:
    """Return a sentence on the separations, if there are any."""
    angles = [shell.separation for shell in quality.shells if shell.separation is not None]
    if len(angles) < 2:
        return [f"Directions are at least {angle:.1f} degrees apart." for angle in angles]
    named = [f"{each:.1f}" for each in (angles if len(angles) <= _MOST_NAMED else [min(angles)])]
    return [
        f"Directions are at least {enumeration(named)} degrees apart within shells, and "
        f"{quality.combined.separation:.1f} across them."
    ]


def objective_lines(quality: Quality) -> list[str]:
    """Return a sentence on the objective, unless that is simply one shell's separation."""
    if sum(bool(shell.bound) for shell in quality.shells) < 2:
        return []
    return [
        "The objective, a weighted mean of the separations within and across shells, is "
        f"{quality.objective:.2f} degrees."
    ]


def noise_at_max_order(shell: ShellQuality, max_order: int = DEFAULT_ORDER) -> float | None:
    """Return the noise amplification at the highest supported order, up to `max_order`."""
    return shell.sh_noise[min(max(shell.sh_noise), max_order)] if shell.sh_noise else None


def worst_figures(qualities: list[Quality], max_order: int = DEFAULT_ORDER) -> tuple[float, float]:
    """Return the smallest separation and the largest noise amplification of any shell."""
    shells = [shell for quality in qualities for shell in quality.shells]
    separations = [90.0 if shell.separation is None else shell.separation for shell in shells]
    noises = [noise_at_max_order(shell, max_order) or 1 for shell in shells]
    return min(separations, default=90.0), max(noises, default=1.0)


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
