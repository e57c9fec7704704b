"""Building a table from a parsed file: choose the set, resolve the b-values and find the b0s."""

import re
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats
from dipy_sc.base._messages import opt, warn
from dipy_sc.io._gradients.lengths import ZERO_LENGTH, effective_bvals, lengths_may_encode_b, scaled
from dipy_sc.io._gradients.read_options import Parsed, ReadOptions, are_unit, lengths_of
from dipy_sc.io._gradients.units import ambiguous_rows, in_s_per_mm2, is_in_s_per_mm2
from dipy_sc.table import _low_b
from dipy_sc.table._encodings import SHAPE_GAP, b_tensors
from dipy_sc.table._table import Table

_CONSOLE_B = re.compile(r"# Set .*b = (\d+(?:\.\d+)?) at the console")  # as our own files have it
_ReadOptions = TypeVar("_ReadOptions", bound=ReadOptions)


def is_complete(parsed: Parsed, b0_threshold: float) -> bool:
    """Return whether a file needs none of the options `b_max`, `n_volumes` and `bvals`."""
    if parsed.bvals is None:
        return parsed.has_b_as_length
    ambiguous = parsed.lengths in ("unit", "either")
    return not (ambiguous and lengths_may_encode_b(parsed.bvals, parsed.sets[0], b0_threshold))


def applicable_options(parsed: Parsed, read_options: _ReadOptions) -> _ReadOptions:
    """Reset the options that cannot apply to this file, for when several files share them."""
    vectors, cells = parsed.sets[0], parsed.b_cells
    if is_complete(parsed, read_options.b0_threshold):
        read_options = replace(read_options, b_max=None, n_volumes=None, bvals=None)
    if are_unit(vectors):
        read_options = replace(read_options, lengths="auto")
    if parsed.bvals is None or (
        is_in_s_per_mm2(parsed.bvals) and not (cells and ambiguous_rows(cells, vectors))
    ):
        read_options = replace(read_options, b_unit="auto")
    return read_options


def stated_console_b(parsed: Parsed) -> float | None:
    """Return the b-value in the comment that dipy-sc writes into a Siemens or GE file."""
    match = next(filter(None, map(_CONSOLE_B.search, parsed.text.lines.values())), None)
    return float(match[1]) if match else None


def _refuse_unused(parsed: Parsed, read_options: ReadOptions) -> None:
    text, name = parsed.text, parsed.format
    if read_options.bval is not None and name != "fsl":
        raise text.error(f"a {name} file takes no bval file; leave out {opt('bval')}")
    if read_options.bvals is not None and not parsed.takes_bvals:
        raise text.error(
            f"this {name} table does not take its b-values from {opt('bvals')}; leave that out"
        )
    if read_options.lengths == "b" and (
        read_options.bvals is not None or read_options.b_max is not None
    ):
        raise text.error(
            f"{opt('lengths', 'b')} gives the b-values; leave out {opt('bvals')} and {opt('b_max')}"
        )


def _chosen_set(parsed: Parsed, n_volumes: int | None) -> int:
    """Return the index of the set with `n_volumes` rows, or else of the only non-zero set."""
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


def _given_bvals(parsed: Parsed, vectors: Floats, read_options: ReadOptions) -> Floats:
    """Return the b-values from the option `bvals`.

    It gives one for each numbered shell, one for each row, or one for all non-zero vectors.
    """
    text, name = parsed.text, opt("bvals")
    given = [] if read_options.bvals is None else _checks.listed(read_options.bvals)
    if parsed.shells is not None:
        counts = np.bincount(parsed.shells)
        if len(given) != len(counts):
            raise text.error(
                f"the file numbers its shells but holds no b-values; give {name}, one for each of "
                f"the {len(counts)} shell(s), which have {', '.join(map(str, counts))} directions"
            )
        return np.array([_checks.positive(bval, name) for bval in given])[parsed.shells]
    if read_options.bvals is None and parsed.format == "fsl":
        raise text.error(
            f"there is no bval file beside it; name one with {opt('bval')}, or give {name}"
        )
    if read_options.bvals is None:
        raise text.error(f"the file holds directions but no b-values; give {name}, such as 1000")
    bvals = np.array([_checks.number(bval, name) for bval in given])
    if len(bvals) == 1:
        return np.where(vectors.any(axis=1), bvals, 0.0)
    if len(bvals) != len(vectors):
        raise text.error(f"{name} must be one value or {len(vectors)}, not {len(bvals)}")
    return bvals


def _bvals(parsed: Parsed, vectors: Floats, read_options: ReadOptions) -> Floats:
    """Return each volume's effective b-value in s/mm2."""
    text, lengths, rule = parsed.text, lengths_of(vectors), read_options.lengths
    if rule == "auto" and parsed.has_b_as_length and read_options.bvals is None:
        warn(f"{text.path} has vectors up to length {lengths.max():.4g}; each was taken as its b")
        rule = "b"
    if rule == "b":
        bvals = in_s_per_mm2(lengths, vectors, replace(parsed, b_cells=None), read_options.b_unit)
        return bvals.round(1)
    if parsed.bvals is not None:
        bvals = in_s_per_mm2(parsed.bvals, vectors, parsed, read_options.b_unit)
    elif read_options.b_max is not None and read_options.bvals is None and parsed.shells is None:
        bvals = np.where(lengths > 0, read_options.b_max, 0.0)
        return bvals if rule == "ignore" else scaled(parsed, bvals, vectors)
    elif (
        parsed.format == "bmatrix" and read_options.b_unit == "ms/um2"
    ):  # so b is 1, and not absent
        bvals = 1000 * lengths
    elif parsed.lengths == "console":
        stated = stated_console_b(parsed)
        raise text.error(
            f"the file holds no b-values; give {opt('b_max')}, the b that was set at the console"
            + (f" (the file's comment asks for {stated:g})" if stated else "")
        )
    else:
        bvals = _given_bvals(parsed, vectors, read_options)
    bad = np.flatnonzero(~(bvals >= 0))
    if len(bad):
        raise text.error(f"volume {bad[0]} (from 0) has b = {bvals[bad[0]]:g}; b must be 0 or more")
    if rule == "auto":
        return effective_bvals(parsed, bvals, vectors, read_options)
    return np.where(lengths > 0, bvals, 0.0) if parsed.lengths == "nominal" else bvals


def _with_b0s(table: Table, read_options: ReadOptions) -> Table:
    """Mark volumes without a direction as b0s if b is far below every shell, else as traces."""
    path, threshold = table.files[-1], _low_b.undirected_threshold(table)
    if threshold is not None:
        found = np.count_nonzero(~table.b0s & (table.bvals <= threshold))
        warn(
            f"{path}: {found} volume(s) up to b = {threshold:g} are taken as b0s, since they are "
            "far below the lowest shell and lack a direction"
        )
        table = replace(table, b0s=table.bvals <= threshold, b0_threshold=threshold)
    elif read_options.b0_threshold == ReadOptions.b0_threshold and (
        ambiguity := _low_b.b0_ambiguity(table)
    ):
        warn(f"{path}: {ambiguity}")
    return replace(table, trace_marks=table.undirected if table.undirected.any() else None)


def _with_spherical_vectors(
    parsed: Parsed, vectors: Floats, shapes: Floats, b0_threshold: float
) -> Floats:
    """Give each spherical volume a vector, without which dipy and MRtrix take it for a b0."""
    if parsed.bvals is None or parsed.lengths == "nominal":
        return vectors
    bvals, has_vector = parsed.bvals, vectors.any(axis=1)  # b is still in the file's own unit
    weighted = (bvals >= np.nanmin(bvals[has_vector], initial=np.inf)) | (bvals > b0_threshold)
    lacking = weighted & (bvals > 0) & (np.abs(shapes) <= SHAPE_GAP) & ~has_vector
    return np.where(lacking[:, None], [1.0, 0, 0], vectors)


def _refuse_incomplete(parsed: Parsed, vectors: Floats, b0_threshold: float) -> None:
    """Raise if a vector is partly NaN, unless it is a b0's. One that is all NaN counts as zero."""
    missing = np.isnan(vectors)
    is_b0 = np.zeros(len(vectors), bool) if parsed.bvals is None else parsed.bvals == 0
    if parsed.bvals is not None and is_in_s_per_mm2(parsed.bvals):
        is_b0 = parsed.bvals <= b0_threshold
    if (bad := missing.any(axis=1) & ~missing.all(axis=1) & ~is_b0).any():
        raise parsed.text.error(f"the vector of volume {bad.argmax()} (from 0) is partly NaN")


def resolve_table(parsed: Parsed, read_options: ReadOptions) -> Table:
    """Return the table with b-values in s/mm2, unit vectors, and trace images marked."""
    _refuse_unused(parsed, read_options)
    chosen = _chosen_set(parsed, read_options.n_volumes)
    if chosen in parsed.notes:
        warn(parsed.notes[chosen])
    vectors = parsed.sets[chosen]
    _refuse_incomplete(parsed, vectors, read_options.b0_threshold)
    vectors = np.where(lengths_of(vectors)[:, None] > ZERO_LENGTH, vectors, 0.0)
    as_written, columns = vectors, dict(parsed.columns)
    if (shapes := columns.get("b_delta")) is not None:
        if len(shapes) not in (1, len(vectors)):
            raise parsed.text.error(
                f"{opt('b_delta')} must be one value or {len(vectors)}, not {len(shapes)}"
            )
        shapes = columns["b_delta"] = np.resize(shapes, len(vectors))
        vectors = _with_spherical_vectors(parsed, vectors, shapes, read_options.b0_threshold)
    bvals = _bvals(parsed, vectors, read_options) + 0.0
    # If the lengths have been folded into b, writing the original vectors would apply them twice.
    by_length = parsed.bvals is None and read_options.bvals is None
    kept = not by_length and (parsed.bvals is None or np.array_equal(bvals, parsed.bvals))
    table = Table.of(
        bvals,
        vectors,
        read_options.b0_threshold,
        as_written=as_written if kept else None,
        frame=parsed.frame,
        guessed_in=str(parsed.text.path) if parsed.guessed else None,
        files=tuple(filter(None, (parsed.text.path, parsed.bval_file))),
        **columns,
    )
    table = _with_b0s(replace(table, bvecs=table.unit), read_options)
    btens = None if shapes is None else b_tensors(table.bvals, table.bvecs, shapes)
    return replace(table, btens=btens, files=(*table.files, *parsed.encoding_files))
