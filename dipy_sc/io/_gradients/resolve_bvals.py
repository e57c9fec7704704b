"""From a file's numbers to a table: which set is meant, the b-values, and which are b0s."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import opt, warn
from dipy_sc.io._gradients.lengths import NO_LENGTH, could_hold_b, scaled, true_bvals
from dipy_sc.io._gradients.read_options import Parsed, Reading, are_unit, lengths_of
from dipy_sc.io._gradients.units import doubtful_rows, in_s_per_mm2, is_usual
from dipy_sc.table import _low_b
from dipy_sc.table._table import Table

_Reading = TypeVar("_Reading", bound=Reading)


def is_complete(parsed: Parsed, b0_threshold: float) -> bool:
    """Whether a file needs none of `b_max`, `n_volumes` and `bvals`."""
    if parsed.bvals is None:
        return parsed.has_b_as_length
    open_to_doubt = parsed.lengths in ("unit", "either")
    return not (open_to_doubt and could_hold_b(parsed.bvals, parsed.sets[0], b0_threshold))


def of_use_to(parsed: Parsed, reading: _Reading) -> _Reading:
    """Where two files share the options: without those that this one cannot be meant by."""
    vectors, cells = parsed.sets[0], parsed.b_cells
    if is_complete(parsed, reading.b0_threshold):
        reading = replace(reading, b_max=None, n_volumes=None, bvals=None)
    if are_unit(vectors):
        reading = replace(reading, lengths="auto")
    if parsed.bvals is None or (
        is_usual(parsed.bvals) and not (cells and doubtful_rows(cells, vectors))
    ):
        reading = replace(reading, b_unit="auto")
    return reading


def _refuse_unused(parsed: Parsed, reading: Reading) -> None:
    text, name = parsed.text, parsed.format
    if reading.bval is not None and name != "fsl":
        raise text.error(f"a {name} file takes no bval file; leave out {opt('bval')}")
    if reading.bvals is not None and not parsed.takes_bvals:
        raise text.error(
            f"this {name} table does not take its b-values from {opt('bvals')}; leave that out"
        )
    if reading.lengths == "b" and (reading.bvals is not None or reading.b_max is not None):
        raise text.error(
            f"{opt('lengths', 'b')} gives the b-values; leave out {opt('bvals')} and {opt('b_max')}"
        )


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


def _bvals(parsed: Parsed, vectors: Floats, reading: Reading) -> Floats:
    """Each volume's true b, in s/mm2."""
    text, lengths, rule = parsed.text, lengths_of(vectors), reading.lengths
    if rule == "auto" and parsed.has_b_as_length and reading.bvals is None:
        warn(f"{text.path} has vectors up to length {lengths.max():.4g}; each was taken as its b")
        rule = "b"
    if rule == "b":
        bvals = in_s_per_mm2(lengths, vectors, replace(parsed, b_cells=None), reading.b_unit)
        return bvals.round(1)
    if parsed.bvals is not None:
        bvals = in_s_per_mm2(parsed.bvals, vectors, parsed, reading.b_unit)
    elif reading.b_max is not None and reading.bvals is None and parsed.shells is None:
        bvals = np.where(lengths > 0, reading.b_max, 0.0)
        return bvals if rule == "ignore" else scaled(parsed, bvals, vectors)
    elif parsed.lengths == "console":
        raise text.error(
            f"the file holds no b-values; give {opt('b_max')}, the b that was set at the console"
        )
    else:
        bvals = _given_bvals(parsed, vectors, reading)
    bad = np.flatnonzero(~(bvals >= 0))
    if len(bad):
        raise text.error(f"volume {bad[0]} (from 0) has b = {bvals[bad[0]]:g}; b must be 0 or more")
    if rule == "auto":
        return true_bvals(parsed, bvals, vectors, reading)
    return np.where(lengths > 0, bvals, 0.0) if parsed.lengths == "nominal" else bvals


def _with_b0s(table: Table, reading: Reading) -> Table:
    """Volumes without a direction far below every shell are b0s; others without one are traces."""
    path, threshold = table.files[-1], _low_b.undirected_threshold(table)
    if threshold is not None:
        found = np.count_nonzero(~table.b0s & (table.bvals <= threshold))
        warn(
            f"{path}: {found} volume(s) up to b = {threshold:g} are taken as b0s, since they are "
            "far below the lowest shell and lack a direction"
        )
        table = replace(table, b0s=table.bvals <= threshold, b0_threshold=threshold)
    elif reading.b0_threshold == Reading.b0_threshold and (doubt := _low_b.doubt_about_b0s(table)):
        warn(f"{path}: {doubt}")
    return replace(table, trace_marks=table.undirected if table.undirected.any() else None)


def settle(parsed: Parsed, reading: Reading) -> Table:
    """The table, with b in s/mm2, unit vectors and its traces marked."""
    _refuse_unused(parsed, reading)
    chosen = _chosen_set(parsed, reading.n_volumes)
    if chosen in parsed.notes:
        warn(parsed.notes[chosen])
    vectors = parsed.sets[chosen]
    vectors = np.where(lengths_of(vectors)[:, None] > NO_LENGTH, vectors, 0.0)
    bvals = _bvals(parsed, vectors, reading) + 0.0
    # Digits whose lengths went into b must not be written beside that b.
    by_length = parsed.bvals is None and reading.bvals is None
    kept = not by_length and (parsed.bvals is None or np.array_equal(bvals, parsed.bvals))
    table = Table.of(
        bvals,
        vectors,
        reading.b0_threshold,
        as_written=vectors if kept else None,
        frame=parsed.frame,
        guessed_in=str(parsed.text.path) if parsed.guessed else None,
        files=tuple(filter(None, (parsed.text.path, parsed.bval_file))),
        **parsed.columns,
    )
    return _with_b0s(replace(table, bvecs=table.unit), reading)
