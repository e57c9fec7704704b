"""From a file's numbers to a table: which set is meant, the b-values, and what lengths mean."""

import numpy as np

from dipy_sc.algorithms._geometry import Floats
from dipy_sc.base import _checks
from dipy_sc.base._messages import opt, warn
from dipy_sc.io._reading import COMMON_FACTOR, Parsed, Reading, are_unit, lengths_of
from dipy_sc.table._table import Table

_MRTRIX_ROUNDING = 0.005  # past this, MRtrix takes the lengths to encode b
_NO_LENGTH = 1e-6


def _refuse_unused(parsed: Parsed, reading: Reading) -> None:
    text, name = parsed.text, parsed.format
    if reading.bval is not None and name != "fsl":
        raise text.error(f"a {name} file takes no bval file; leave out {opt('bval')}")
    if reading.bvals is not None and not parsed.takes_bvals:
        raise text.error(
            f"this {name} table does not take its b-values from {opt('bvals')}; leave that out"
        )
    if reading.b_max is not None and parsed.lengths not in ("console", "either"):
        warn(f"{text.path} has b-values of its own, so {opt('b_max')} is not used")


def _chosen_set(parsed: Parsed, n_volumes: int | None) -> int:
    """The set with `n_volumes` rows, or else the only one that is not all zeros."""
    text, sizes = parsed.text, [len(vectors) for vectors in parsed.sets]
    if len(sizes) == 1:
        if n_volumes not in (None, sizes[0]):
            raise text.error(f"the table has {sizes[0]} volumes, not {n_volumes}")
        return 0
    if n_volumes is None:
        found = [k for k, vectors in enumerate(parsed.sets) if vectors.any()]
    else:
        found = [k for k, size in enumerate(sizes) if size == n_volumes]
    if len(found) == 1:
        return found[0]
    listing = ", ".join(map(str, sizes if len(sizes) < 10 else [*sizes[:3], "...", sizes[-1]]))
    if n_volumes is None:
        raise text.error(f"there are sets of {listing} volumes; choose one with {opt('n_volumes')}")
    raise text.error(
        f"{len(found)} of the sets have {n_volumes} volumes; their sizes are {listing}"
    )


def _given_bvals(parsed: Parsed, vectors: Floats, reading: Reading) -> Floats:
    """By `bvals`: one for each numbered shell or each row, or one for all but zero vectors."""
    text, name = parsed.text, opt("bvals")
    given = [] if reading.bvals is None else _checks.listed(reading.bvals)
    if parsed.shells is not None:
        counts = np.bincount(parsed.shells)
        if len(given) != len(counts):
            raise text.error(
                f"the file numbers its shells but holds no b-values; give {name}, one for each of "
                f"the {len(counts)} shell(s), which have {', '.join(map(str, counts))} directions"
            )
        return np.array([_checks.positive(bval, name) for bval in given])[parsed.shells]
    if reading.bvals is None and parsed.format == "fsl":
        raise text.error(
            f"there is no bval file beside it; name one with {opt('bval')}, or give {name}"
        )
    if reading.bvals is None:
        raise text.error(f"the file holds directions but no b-values; give {name}, such as 1000")
    bvals = np.array([_checks.number(bval, name) for bval in given])
    if len(bvals) == 1:
        return np.where(vectors.any(axis=1), bvals, 0.0)
    if len(bvals) != len(vectors):
        raise text.error(f"{name} must be one value or {len(vectors)}, not {len(bvals)}")
    return bvals


def _bvals(parsed: Parsed, vectors: Floats, reading: Reading) -> tuple[Floats, bool]:
    """Each volume's b, and whether its vector's squared length still has to scale it."""
    b_max = reading.b_max if parsed.lengths in ("console", "either") else None
    if parsed.bvals is None:
        if b_max is not None and reading.bvals is None:
            return np.where(lengths_of(vectors) > _NO_LENGTH, b_max, 0.0), True
        if parsed.lengths == "console":
            raise parsed.text.error(
                f"the file holds no b-values; give {opt('b_max')}, "
                "the b that was set at the console"
            )
        return _given_bvals(parsed, vectors, reading), False
    weighted = parsed.bvals > reading.b0_threshold
    if parsed.lengths == "scale b":
        return parsed.bvals, not are_unit(vectors[weighted], _MRTRIX_ROUNDING)
    if b_max is not None and not are_unit(vectors[weighted]):
        return np.where(weighted, b_max, parsed.bvals), True
    return parsed.bvals, False


def _scaled(parsed: Parsed, bvals: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """A zero vector keeps its b, so that a trace image does not turn into a b0."""
    lengths = np.where(lengths_of(vectors) > _NO_LENGTH, lengths_of(vectors), 1)
    if lengths.max() > 1 + COMMON_FACTOR:
        warn(
            f"{parsed.text.path} has vectors up to length {lengths.max():.3g}, which raises their b"
        )
    return np.round(bvals * lengths**2, 1), vectors / lengths[:, None]


def _check(parsed: Parsed, table: Table) -> None:
    """By now, each b is a number and each weighted vector is of length one or missing."""
    text, bvals = parsed.text, table.bvals
    bad = np.flatnonzero(~(bvals >= 0))
    if len(bad):
        raise text.error(f"volume {bad[0]} (from 0) has b = {bvals[bad[0]]:g}; b must be 0 or more")
    weighted = table.bvecs[~table.b0s]
    if not are_unit(weighted):
        lengths = lengths_of(table.bvecs)
        worst = np.argmax(np.where(~table.b0s & (lengths > 0), np.abs(lengths - 1), 0))
        raise text.error(
            f"the vector of volume {worst} (from 0) has length {lengths[worst]:.4g}, not 1; "
            f"if b goes with the squared length, give {opt('b_max')}, the b of length 1"
        )
    departure = abs(weighted - table.unit[~table.b0s]).max(initial=0)
    if parsed.lengths == "scale b" and departure > _MRTRIX_ROUNDING:
        warn(
            f"{text.path}: all vectors have one length, not quite 1; unlike MRtrix, we leave b as "
            "it is"
        )


def settle(parsed: Parsed, reading: Reading) -> Table:
    """The table, with unit vectors and its traces marked."""
    _refuse_unused(parsed, reading)
    chosen = _chosen_set(parsed, reading.n_volumes)
    if chosen in parsed.notes:
        warn(parsed.notes[chosen])
    vectors = parsed.sets[chosen]
    bvals, lengths_scale_b = _bvals(parsed, vectors, reading)
    if lengths_scale_b:
        bvals, vectors = _scaled(parsed, bvals, vectors)
    vectors = np.where(lengths_of(vectors)[:, None] > _NO_LENGTH, vectors, 0.0)
    written = Table.of(bvals + 0.0, vectors, reading.b0_threshold)
    _check(parsed, written)
    return Table.of(
        written.bvals,
        written.unit,
        reading.b0_threshold,
        as_written=vectors,
        trace_marks=written.undirected if written.undirected.any() else None,
        frame=parsed.frame,
        guessed_in=str(parsed.text.path) if parsed.guessed else None,
        files=tuple(filter(None, (parsed.text.path, parsed.bval_file))),
        **parsed.columns,
    )
