"""Running the array algorithms on files. They work on directions, so b0s are omitted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dipy_sc.algorithms import Code
from dipy_sc.base import _checks
from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._messages import SchemeError, opt, warn
from dipy_sc.base._options import Scoring
from dipy_sc.io._scans.scan import Scan
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._result import Result
from dipy_sc.jobs._target import Target, Writer
from dipy_sc.measure._assess import measure
from dipy_sc.table._shells import Shelled
from dipy_sc.table._table import TIMINGS, Table

_NOMINAL_B = 1000  # by default, shell k has k times this b-value


def _shells_by_bval(table: Table) -> Shelled:
    if len(set(levels := Shelled.of(table).levels)) < len(levels):
        warn(f"{table.files[0]} has several timings at one b; only SubsampleDWI keeps them apart")
    untimed: dict[str, Any] = dict.fromkeys(TIMINGS)
    return Shelled.of(replace(table, **untimed, shells=None))


def _direction_sets(shelled: Shelled) -> Floats | list[Floats]:
    """Return one candidate set for all shells if the table has one shell, else one for each."""
    sets = [shelled.table.bvecs[shell.indices] for shell in shelled.shells]
    return sets[0] if len(sets) == 1 else sets


def _shell_bvals(n_shells: int, given: Sequence[float] | None, model: Shelled | None) -> Floats:
    if given is not None:
        levels = np.array([_checks.positive(bval, opt("bvals")) for bval in given])
        if len(levels) != n_shells or (np.diff(levels) <= 0).any():
            raise SchemeError(
                f"{opt('bvals')} must be {n_shells} ascending b-value(s), not {list(given)}"
            )
        return levels
    if model is not None and len(model.shells) == n_shells:
        return model.bvals
    return _NOMINAL_B * np.arange(1.0, n_shells + 1)


def _candidate_volumes(code: Code, candidates: Shelled | None) -> Ints | None:
    """Return each direction's volume among the candidates, or -1 if it is from the start."""
    if candidates is None or code.indices is None:
        return None
    pools = [candidates.shells[label % len(candidates.shells)].indices for label in code.labels]
    rows = zip(pools, code.indices, strict=True)
    return np.array([pool[row] if row >= 0 else -1 for pool, row in rows])


def run_algorithm(
    algorithm: Callable[..., Code],
    sources: Mapping[str, Source],
    keywords: Mapping[str, Any],
    bvals: Sequence[float] | None,
    target: Target,
) -> list[Result]:
    """Run an algorithm and write its result.

    `sources` supplies the arguments "candidates" and "start", and `keywords` supplies the others.
    """
    inputs: list[Path] = []
    read: dict[str, Shelled] = {}
    for role, source in sources.items():
        scan = source.load([_NOMINAL_B])
        inputs += scan.inputs
        read[role] = _shells_by_bval(scan.gradients)
    code = algorithm(
        **keywords, **{role: _direction_sets(shelled) for role, shelled in read.items()}
    )
    model = read.get("start") or read.get("candidates")
    levels, frame = (
        _shell_bvals(len(code.shells), bvals, model),
        model.table.frame if model else "free",
    )
    table = Table.of(levels[code.labels], code.directions, 0, frame=frame)
    scan = Scan(
        table, len(table), inputs=inputs, indices=_candidate_volumes(code, read.get("candidates"))
    )
    quality = measure(table, replace(Scoring.of(keywords), tolerance=0))
    writer = Writer(target, scan, selects=scan.indices is not None)
    return writer.write([Result(scan, quality, code.proven, code.bound)])
