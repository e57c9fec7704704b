"""The array algorithms from files to files. They deal in directions, so b0s are left out."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dipy_sc import _checks
from dipy_sc._errors import SchemeError
from dipy_sc._jobs.run import quality_with
from dipy_sc._jobs.source import Scan, Source
from dipy_sc._jobs.target import Made, Target, Writer
from dipy_sc._shells import Shelled
from dipy_sc.algorithms import Code
from dipy_sc.algorithms._geometry import Floats
from dipy_sc.io._table import Table

_NOMINAL_B = 1000  # shell k gets k times this when nothing says otherwise


def _load(source: Source) -> tuple[Scan, Shelled, list[Floats]]:
    scan = source.load_directions([_NOMINAL_B])
    table = Shelled.of(scan.gradients.gtab(), None)
    return scan, table, [scan.gradients.unit[shell.indices] for shell in table.shells]


def run_algorithm(
    algorithm: Callable[..., Code],
    target: Target,
    candidates: Source | None = None,
    start: Source | None = None,
    bvals: Sequence[float] | None = None,
    **options: Any,
) -> list[Made]:
    """Candidates on one shell are shared by all shells; on several, each shell has its own."""
    inputs: list[Path] = []
    offered, levels, frame = None, [], "free"
    for role, source in (("candidates", candidates), ("start", start)):
        if source is not None:
            scan, table, sets = _load(source)
            options[role] = sets[0] if len(sets) == 1 else sets
            inputs, levels, frame = (
                inputs + scan.inputs,
                [s.bval for s in table.shells],
                scan.gradients.frame,
            )
            offered = table if role == "candidates" else offered
    code = algorithm(**options)
    n_shells = len(code.shells)
    if bvals is not None:
        levels = [_checks.positive(bval, "bvals") for bval in bvals]
        if len(levels) != n_shells or (np.diff(levels) <= 0).any():
            raise SchemeError(f"bvals must be {n_shells} ascending b-value(s), not {list(bvals)}")
    elif len(levels) != n_shells:
        levels = [_NOMINAL_B * (k + 1.0) for k in range(n_shells)]
    result = Table(np.array(levels)[code.labels], code.directions, frame, b0_threshold=0)
    made = Made(
        result,
        quality_with(result, options | {"tolerance": 0}),
        proven=code.proven,
        bound=code.bound,
    )
    if offered is not None and code.indices is not None:
        pools = [offered.shells[label % len(offered.shells)].indices for label in code.labels]
        made.indices = np.array(
            [p[i] if i >= 0 else -1 for p, i in zip(pools, code.indices, strict=True)]
        )
    return Writer(
        target, Scan(result, other_inputs=inputs), selects=made.indices is not None
    ).write([made])
