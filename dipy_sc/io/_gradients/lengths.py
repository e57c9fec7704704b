"""Deciding whether the lengths of a file's vectors encode b-values."""

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import opt, warn
from dipy_sc.io._gradients.read_options import (
    SCALE_TOLERANCE,
    Parsed,
    ReadOptions,
    are_unit,
    lengths_of,
)

ZERO_LENGTH = 1e-6

_MRTRIX_ROUNDING = 0.005  # beyond this, MRtrix scales b by the squared length
_LENGTH_TOLERANCE = 0.03  # relative; lengths that differ by less count as equal
_SHELL_GAP = 0.1  # relative; b-values further apart are surely different shells


def _nearly_equal(values: Floats, spread: float = _LENGTH_TOLERANCE) -> bool:
    return bool(np.ptp(values) <= spread * values.max())


def _lengths_by_shell(bvals: Floats, lengths: Floats) -> list[Floats]:
    """Return the vector lengths in each shell, by ascending b-value."""
    order = np.argsort(bvals)
    boundaries = 1 + np.flatnonzero(np.diff(bvals[order]) > _SHELL_GAP * bvals[order][1:])
    return np.split(lengths[order], boundaries)


def _lengths_track_b(bvals: Floats, lengths: Floats) -> bool:
    """Return whether the lengths are redundant with the b-values, as gradient amplitudes are."""
    if (
        _nearly_equal(lengths)
        or _nearly_equal(lengths / np.sqrt(bvals))
        or _nearly_equal(lengths / bvals)
    ):
        return True
    levels = _lengths_by_shell(bvals, lengths)
    means = np.array([level.mean() for level in levels])
    rising = (np.diff(means) > -_LENGTH_TOLERANCE * means[1:]).all()
    return (
        len(levels) > 1
        and bool(rising)
        and all(_nearly_equal(each, 3 * _LENGTH_TOLERANCE) for each in levels)
    )


def _weighted(bvals: Floats, vectors: Floats, b0_threshold: float) -> tuple[Floats, Floats]:
    """Return the b-values and vector lengths of the weighted volumes with non-zero vectors."""
    lengths = lengths_of(vectors)
    rows = (bvals > b0_threshold) & (lengths > ZERO_LENGTH)
    return bvals[rows], lengths[rows]


def lengths_may_encode_b(bvals: Floats, vectors: Floats, b0_threshold: float) -> bool:
    """Return whether all weighted volumes have one b-value, but their vectors are not unit."""
    weighted = _weighted(bvals, vectors, b0_threshold)[0]
    return not are_unit(vectors[bvals > b0_threshold]) and _nearly_equal(weighted, _SHELL_GAP)


def scaled(parsed: Parsed, bvals: Floats, vectors: Floats) -> Floats:
    """Return each b-value multiplied by the squared length of its vector."""
    lengths = lengths_of(vectors)
    if lengths.max() > 1 + SCALE_TOLERANCE:
        warn(
            f"{parsed.text.path} has vectors up to length {lengths.max():.3g}, which raises their b"
        )
    return np.round(bvals * lengths**2, 1)


def _mrtrix_bvals(
    parsed: Parsed, bvals: Floats, vectors: Floats, read_options: ReadOptions
) -> Floats:
    """Scale the b-values by the squared lengths as MRtrix does, unless the vectors are unit."""
    path, (weighted, lengths) = (
        parsed.text.path,
        _weighted(bvals, vectors, read_options.b0_threshold),
    )
    if are_unit(vectors[bvals > read_options.b0_threshold], _MRTRIX_ROUNDING):
        if (np.abs(lengths - 1) > _MRTRIX_ROUNDING).any():
            warn(
                f"{path}: all vectors have the same length, which is not quite 1; b was not "
                "rescaled, unlike in MRtrix"
            )
        return bvals
    zeros = np.count_nonzero(bvals > read_options.b0_threshold) - len(weighted)
    warn(
        f"{path}: as in MRtrix, b was scaled by each vector's squared length"
        + (f", which makes b0s of the {zeros} zero vector(s)" if zeros else "")
        + f"; if its b-values are the true ones, pass {opt('lengths', 'ignore')}"
    )
    return scaled(parsed, bvals, vectors)


def _nrrd_bvals(
    parsed: Parsed, bvals: Floats, vectors: Floats, read_options: ReadOptions
) -> Floats:
    """Scale the nominal b-value by the squared lengths.

    By the NRRD convention, which Slicer follows, it applies to the longest vector. If all are
    shorter than 1, it is taken to apply to unit length, as converters do after a shell is dropped.
    """
    longest = lengths_of(vectors).max()
    if read_options.b_max is not None:
        return scaled(parsed, np.full(len(bvals), read_options.b_max), vectors)
    if are_unit(vectors, _MRTRIX_ROUNDING):
        return np.where(lengths_of(vectors) > ZERO_LENGTH, bvals, 0.0)
    if longest > 1 + _LENGTH_TOLERANCE:
        warn(
            f"{parsed.text.path} has vectors up to length {longest:.3g}, and its b of {bvals[0]:g} "
            f"was taken to be for the longest; if it is for length 1, so that they have b = "
            f"{bvals[0] * longest**2:.0f}, pass {opt('b_max', f'{bvals[0]:g}')}"
        )
        vectors = vectors / longest
    elif longest < 1 - _LENGTH_TOLERANCE:
        warn(
            f"{parsed.text.path} has vectors up to length {longest:.3g}, and its b of {bvals[0]:g} "
            f"was taken to be for length 1; if it is for the longest, pass "
            f"{opt('b_max', f'{bvals[0] / longest**2:.6g}')}"
        )
    return np.round(bvals * lengths_of(vectors) ** 2, 1)


def _are_no_vectors(lengths: Floats) -> bool:
    """Return whether lengths are those of shuffled components, which follow no protocol."""
    scatter = min(np.mean(lengths < 1 - _SHELL_GAP), np.mean(lengths > 1 + _SHELL_GAP))
    distinct = len(np.unique(lengths.round(3))) / len(lengths)
    return bool(scatter > 0.1 and distinct > 0.75 and lengths.max() <= np.sqrt(3))


def effective_bvals(
    parsed: Parsed, bvals: Floats, vectors: Floats, read_options: ReadOptions
) -> Floats:
    """Return the effective b-values of a file that has both b-values and vector lengths."""
    text, threshold = parsed.text, read_options.b0_threshold
    weighted, lengths = _weighted(bvals, vectors, threshold)
    one_b = lengths_may_encode_b(bvals, vectors, threshold)
    if parsed.lengths == "nominal":
        return _nrrd_bvals(parsed, bvals, vectors, read_options)
    one_b = one_b and parsed.lengths != "scale b"
    if read_options.b_max is not None and one_b:
        return scaled(parsed, np.where(bvals > threshold, read_options.b_max, bvals), vectors)
    is_unit = are_unit(vectors[bvals > threshold])
    if read_options.b_max is not None:
        warn(
            f"{text.path} has b-values of its own, so {opt('b_max')} is not used; to keep only "
            "some shells, use subsample with a count such as 1000:all"
        )
    if parsed.lengths == "scale b" and (
        is_unit or not np.allclose(lengths, weighted, rtol=_LENGTH_TOLERANCE)
    ):
        return _mrtrix_bvals(parsed, bvals, vectors, read_options)
    if is_unit:
        return bvals
    if _lengths_track_b(weighted, lengths):
        span = " to ".join(dict.fromkeys(f"{x:.3g}" for x in (lengths.min(), lengths.max())))
        warn(f"{text.path} has vectors of length {span}; they were normalised, and b was kept")
        return bvals
    every = np.where(
        (bvals > threshold) & (lengths_of(vectors) > ZERO_LENGTH), lengths_of(vectors), 1
    )
    worst = np.abs(every - 1).argmax()
    remedies = [f"if the b-values are right, pass {opt('lengths', 'ignore')}"]
    if _are_no_vectors(lengths):
        remedies = ["the lengths scatter around 1, so check the layout of the file"]
    elif lengths.max() > 2 * np.sqrt(3):  # longer than a direction in small whole numbers
        if lengths.max() > threshold:
            remedies.append(f"if the length is b, pass {opt('lengths', 'b')}")
    elif one_b and parsed.shells is None:
        console = opt("b_max", f"{np.median(weighted):g}")
        remedies.append(
            f"if b scales with the squared length, pass {console}, the b of a unit vector"
        )
    raise text.error(
        f"the vector of volume {worst} (from 0) has length {every[worst]:.4g}, not 1; "
        + "; ".join(remedies)
    )
