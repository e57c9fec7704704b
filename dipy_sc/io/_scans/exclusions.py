"""Volumes to exclude, given as numbers, as index files or as outlier maps of FSL's eddy."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Bools
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Options, option
from dipy_sc.io._files.text import Text, read_text
from dipy_sc.io._files.text_table import cells_of, refuse_too_large
from dipy_sc.io._scans.indices import read_indices


class Exclusions(list[Any]):
    """Volume numbers, or a boolean for each volume, with the `files` that they were read from."""

    files: Sequence[Path] = ()


def _share(value: float, name: str) -> float:
    if (share := _checks.number(value, name)) >= 1:
        raise SchemeError(f"{name} is a fraction of the slices, and must be under 1, not {share:g}")
    return share


def _outlier_map(text: Text) -> Bools | None:
    """Return the map with a row for each volume and a column for each slice, if the text is one."""
    refuse_too_large(text)
    rows = [cells_of(line, False) for line in text.content.values()]
    has_header = bool(rows) and "outlier" in " ".join(rows[0]).lower()
    rows = rows[has_header:]
    if not rows or not all(set(row) <= {"0", "1"} for row in rows):
        return None
    if len(widths := set(map(len, rows))) > 1:
        raise text.error("the rows of this outlier map differ in their numbers of slices")
    is_map = min(len(rows), *widths) > 1 or "row per scan" in next(iter(text.content.values()))
    return np.array(rows) == "1" if is_map else None


@dataclass(frozen=True, kw_only=True)
class OutlierOptions(Options):
    """The option for reading outlier maps, which every job with `exclude` has."""

    outlier_threshold: float = option(
        0.1,
        "float",
        "exclude a volume of eddy's outlier map if over this fraction of its slices are outliers",
        _share,
    )

    def read(self, given: Sequence[Any]) -> Exclusions:
        """Combine numbers and files. With a map, the result is a mask, whose length is checked."""
        files = [Path(each) for each in given if isinstance(each, os.PathLike)]
        numbers, masks = [each for each in given if not isinstance(each, os.PathLike)], []
        for path in (each for each in files if read_text(each).strip()):
            text = Text.load(path)
            if (outliers := _outlier_map(text)) is not None:
                masks.append(outliers.mean(axis=1) > self.outlier_threshold + 1e-9)
            elif text.content:
                numbers += read_indices(path, _checks.MAX_VOLUMES).tolist()
        found = Exclusions(numbers)
        if masks:
            size = len(masks[0])
            if any(len(mask) != size for mask in masks) or max(numbers, default=0) >= size:
                raise SchemeError(
                    f"an outlier map of {opt('exclude')} has {size} volumes, which the other "
                    "files or numbers contradict"
                )
            found[:] = (np.any(masks, axis=0) | np.isin(np.arange(size), numbers)).tolist()
        found.files = files
        return found


def with_exclusions_read(values: dict[str, Any]) -> dict[str, Any]:
    """Return a front end's values with the files of `exclude` replaced by their volumes."""
    options, given = OutlierOptions.of(values), values.get("exclude")
    if not isinstance(given, list) or not any(isinstance(each, os.PathLike) for each in given):
        return values
    return values | {"exclude": options.read(given)}
