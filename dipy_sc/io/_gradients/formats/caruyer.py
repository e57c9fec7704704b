"""Samples from Emmanuel Caruyer's web tool: a shell number and a direction in each row."""

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import Parsed


def are_samples(numbers: Floats) -> bool:
    """Return whether the first column has consecutive shell numbers, and no vector is zero."""
    levels = np.unique(numbers[:, 0])
    counting = levels[0] in (0, 1) and (np.diff(levels) == 1).all()
    return bool(counting and numbers[:, 1:].any(axis=1).all())


def parse(file: GradientFile) -> Parsed:
    """Parse the directions, and renumber the shells from 0 in ascending order."""
    numbers = file.by_volume.numbers()
    if numbers.shape[1] != 4 or not (numbers[:, 0] == np.round(numbers[:, 0])).all():
        raise file.error("each row must be a shell number and a direction")
    shells = np.unique(numbers[:, 0], return_inverse=True)[1]
    return Parsed(file, "free", [numbers[:, 1:]], shells=shells)
