"""What the lengths of a file's vectors say about b."""

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import opt, warn
from dipy_sc.io._gradients.read_options import COMMON_FACTOR, Parsed, Reading, are_unit, lengths_of

NO_LENGTH = 1e-6

_MRTRIX_ROUNDING = 0.005  # past this, MRtrix takes the lengths to encode b
_ALIKE = 0.03  # relative; lengths that differ by less are the same
_SHELL_GAP = 0.1  # relative; b-values further apart are surely different shells


def _alike(values: Floats, spread: float = _ALIKE) -> bool:
    return bool(np.ptp(values) <= spread * values.max())


def _levels(bvals: Floats, lengths: Floats) -> list[Floats]:
    """The lengths at each b, by ascending b."""
    order = np.argsort(bvals)
    cuts = 1 + np.flatnonzero(np.diff(bvals[order]) > _SHELL_GAP * bvals[order][1:])
    return np.split(lengths[order], cuts)


def _follow(bvals: Floats, lengths: Floats) -> bool:
    """Whether the lengths only repeat what the b-values say, as gradient amplitudes do."""
    if _alike(lengths) or _alike(lengths / np.sqrt(bvals)) or _alike(lengths / bvals):
        return True
    levels = _levels(bvals, lengths)
    means = np.array([level.mean() for level in levels])
    rising = (np.diff(means) > -_ALIKE * means[1:]).all()
    return len(levels) > 1 and bool(rising) and all(_alike(each, 3 * _ALIKE) for each in levels)


def _weighted(bvals: Floats, vectors: Floats, b0_threshold: float) -> tuple[Floats, Floats]:
    """The b-values and the lengths of the volumes that have both."""
    lengths = lengths_of(vectors)
    rows = (bvals > b0_threshold) & (lengths > NO_LENGTH)
    return bvals[rows], lengths[rows]


def could_hold_b(bvals: Floats, vectors: Floats, b0_threshold: float) -> bool:
    """Whether there is one b for all, beside vectors that are not unit."""
    weighted = _weighted(bvals, vectors, b0_threshold)[0]
    return not are_unit(vectors[bvals > b0_threshold]) and _alike(weighted, _SHELL_GAP)


def scaled(parsed: Parsed, bvals: Floats, vectors: Floats) -> Floats:
    """Each b times its vector's squared length."""
    lengths = lengths_of(vectors)
    if lengths.max() > 1 + COMMON_FACTOR:
        warn(
            f"{parsed.text.path} has vectors up to length {lengths.max():.3g}, which raises their b"
        )
    return np.round(bvals * lengths**2, 1)


def _as_in_mrtrix(parsed: Parsed, bvals: Floats, vectors: Floats, reading: Reading) -> Floats:
    path, (weighted, lengths) = parsed.text.path, _weighted(bvals, vectors, reading.b0_threshold)
    if are_unit(vectors[bvals > reading.b0_threshold], _MRTRIX_ROUNDING):
        if (np.abs(lengths - 1) > _MRTRIX_ROUNDING).any():
            warn(f"{path}: all vectors have one length, not quite 1; unlike MRtrix, we keep b")
        return bvals
    zeros = np.count_nonzero(bvals > reading.b0_threshold) - len(weighted)
    warn(
        f"{path}: as in MRtrix, b was scaled by each vector's squared length"
        + (f", which makes b0s of the {zeros} zero vector(s)" if zeros else "")
        + f"; if its b-values are the true ones, pass {opt('lengths', 'ignore')}"
    )
    return scaled(parsed, bvals, vectors)


def _nominal(parsed: Parsed, bvals: Floats, vectors: Floats, reading: Reading) -> Floats:
    """NRRD's convention divides by the longest vector, but its converters do not."""
    longest = lengths_of(vectors).max()
    if reading.b_max is not None:
        return scaled(parsed, np.full(len(bvals), reading.b_max), vectors)
    if are_unit(vectors, _MRTRIX_ROUNDING):
        return np.where(lengths_of(vectors) > NO_LENGTH, bvals, 0.0)
    if abs(longest - 1) > _ALIKE:
        warn(
            f"{parsed.text.path} has vectors up to length {longest:.3g}, and its b of {bvals[0]:g} "
            f"was taken to be for length 1; if it is for the longest, pass "
            f"{opt('b_max', f'{bvals[0] / longest**2:.6g}')}"
        )
    return np.round(bvals * lengths_of(vectors) ** 2, 1)


def true_bvals(parsed: Parsed, bvals: Floats, vectors: Floats, reading: Reading) -> Floats:
    """For a file that has both b-values and lengths."""
    text, threshold = parsed.text, reading.b0_threshold
    weighted, lengths = _weighted(bvals, vectors, threshold)
    one_b = could_hold_b(bvals, vectors, threshold)
    if parsed.lengths == "nominal":
        return _nominal(parsed, bvals, vectors, reading)
    one_b = one_b and parsed.lengths != "scale b"
    if reading.b_max is not None and one_b:
        return scaled(parsed, np.where(bvals > threshold, reading.b_max, bvals), vectors)
    is_unit = are_unit(vectors[bvals > threshold])
    if reading.b_max is not None and not (is_unit and parsed.lengths == "either"):
        warn(f"{text.path} has b-values of its own, so {opt('b_max')} is not used")
    if parsed.lengths == "scale b" and (is_unit or not np.allclose(lengths, weighted, rtol=_ALIKE)):
        return _as_in_mrtrix(parsed, bvals, vectors, reading)
    if is_unit:
        return bvals
    if _follow(weighted, lengths):
        span = " to ".join(dict.fromkeys(f"{x:.3g}" for x in (lengths.min(), lengths.max())))
        warn(f"{text.path} has vectors of length {span}; they were normalised, and b was kept")
        return bvals
    every = np.where(
        (bvals > threshold) & (lengths_of(vectors) > NO_LENGTH), lengths_of(vectors), 1
    )
    worst = np.abs(every - 1).argmax()
    readings = [f"if the b-values are right, pass {opt('lengths', 'ignore')}"]
    if lengths.max() > 2 * np.sqrt(3):  # longer than a direction in small whole numbers
        readings.append(f"if the length is b, pass {opt('lengths', 'b')}")
    elif one_b and parsed.shells is None:
        console = opt("b_max", f"{np.median(weighted):g}")
        readings.append(f"if b goes with the squared length, pass {console}, the b of length 1")
    raise text.error(
        f"the vector of volume {worst} (from 0) has length {every[worst]:.4g}, not 1; "
        + "; ".join(readings)
    )
