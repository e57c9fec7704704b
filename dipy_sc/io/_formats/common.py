"""What the formats share: number formatting, and the choice among several sets in one file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dipy_sc.algorithms._geometry import Floats
from dipy_sc.io._table import ReadOptions
from dipy_sc.io._text import Text


@dataclass(frozen=True)
class Written:
    """The lines of each of a format's files, and what to do with them at the scanner."""

    files: Sequence[Sequence[str]]
    console: str = ""


def exact(values: Iterable[float]) -> str:
    """The shortest digits that read back as the same numbers."""
    return " ".join(np.format_float_positional(value + 0.0, trim="-") for value in values)


def rounded(values: Iterable[float], separator: str = " ") -> str:
    """Six decimals, as in vendors' own tables."""
    return separator.join(f"{round(value, 6) + 0.0:.6f}" for value in values)


def chosen_set(text: Text, sets: list[Floats], options: ReadOptions) -> int:
    """The set with `n_volumes` rows, or else the only one that is not all zeros."""
    if options.n_volumes is None:
        found = [k for k, vectors in enumerate(sets) if vectors.any()]
    else:
        found = [k for k, vectors in enumerate(sets) if len(vectors) == options.n_volumes]
    if len(found) == 1 or len(sets) == 1:
        return found[0] if found else 0
    sizes = [str(len(vectors)) for vectors in sets]
    listing = ", ".join(sizes if len(sizes) < 10 else [*sizes[:3], "...", sizes[-1]])
    if options.n_volumes is None:
        raise text.error(f"there are sets of {listing} volumes; choose one with n_volumes")
    raise text.error(
        f"{len(found)} of the sets have {options.n_volumes} volumes; their sizes are {listing}"
    )
