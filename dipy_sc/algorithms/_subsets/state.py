"""The arrays on which both subset searches work: candidates, penalties and the current solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dipy_sc.algorithms._problem import Problem
from dipy_sc.base._arrays import Bools, Floats, Ints

# What a penalty measures: one of the pair energies of `energy`, or the noise of a linear fit.
CONFLICTS, SOFT_MINIMUM, COULOMB, POLARITY, GAUSSIAN, NOISE = range(6)
UNROLLED = 4  # coefficients per pass over the candidates; the arrays are padded to allow this


@dataclass(frozen=True)
class Penalty:
    """A cost on one quantity of the chosen candidates, in one level and in consecutive shells.

    The cost is `weight` times the excess over `cap`. Below the cap, it is also multiplied by
    `slack`. A pair energy has one `parameter`, or one for each pair of shells. A fit has a `design`
    matrix, with a row for each candidate of its shells. For an energy, `design` is an optional
    column of fixed costs. A penalty with zero weight is only measured, at the end.
    """

    form: int
    shells: range
    weight: float = 1.0
    cap: float = 0.0
    slack: float = 0.0
    level: int = 0
    parameter: float | Floats = 0.0
    design: Floats | None = None


class Candidates(NamedTuple):
    """A `Problem` as arrays. A solution has a slot for each chosen candidate, shell by shell."""

    u: Floats  # (3, candidates)
    direction: Ints  # (candidates,)
    shell: Ints  # (candidates,)
    forced: Bools  # (candidates,)
    start: Ints  # (shells + 1,) the first candidate of each shell
    of_direction: Ints  # (shells, directions) the candidate, or -1
    slot_start: Ints  # (shells + 1,) the first slot of each shell
    slot_level: Ints  # (slots,)
    counts: Ints  # (levels, shells)
    fold: float  # the cosine of two candidates is max(dot, fold * dot)


class Penalties(NamedTuple):
    """Each `Penalty` and its value. Penalty p keeps candidate c's data in column offset[p] + c."""

    form: Ints
    level: Ints
    first_shell: Ints
    end_shell: Ints
    offset: Ints
    row: Ints  # where its rows of `parameters` or of `inverse` begin
    size: Ints  # the number of coefficients of a fit
    weight: Floats
    cap: Floats
    slack: Floats
    value: Floats
    age: Ints  # swaps since the value was computed from scratch; -1 if it is out of date
    parameters: Floats  # (rows, shells)
    potential: Floats  # (columns,) a candidate's energy with the other chosen candidates
    design: Floats  # (max coefficients, columns) the rows x of each fit's design matrix
    inverse: Floats  # (rows, max coefficients) A, the inverse of each fit's normal matrix
    leverage: Floats  # (2, columns) x' A x and x' A A x


class State(NamedTuple):
    """The arrays of one thread's search."""

    candidates: Candidates
    penalties: Penalties
    chosen: Ints  # (slots,)
    slot: Ints  # (candidates,) -1 if the candidate is not chosen
    level: Ints  # (candidates,) the lowest level that holds it, or else the number of levels
    cosines: Floats  # (levels, shells, shells) the largest between two shells, when last measured
    cost_change: Floats  # (candidates,) if it were swapped in
    after: Floats  # (candidates,) one penalty's value if it were swapped in
    cross: Floats  # (2, candidates) x' A y and x' A A y, with one candidate's row y
    solved: Floats  # (2, max coefficients) A y and A A y
    work: Ints  # (1,) the work done so far, in units of about 0.7 ns
    stop: Bools  # the stop flag of `Budget`


def _penalties(problem: Problem, listed: Sequence[Penalty]) -> Penalties:
    sizes = [0 if each.design is None else each.design.shape[1] for each in listed]
    whole = [(each.form, each.level, each.shells.start, each.shells.stop) for each in listed]
    form, level, first, end = np.array(whole, np.int64).T.copy()
    weight, cap, slack = np.array([(x.weight, x.cap, x.slack) for x in listed], float).T.copy()
    columns = np.append(0, np.cumsum(problem.starts[end] - problem.starts[first]))
    rows = np.append(0, np.cumsum(np.maximum(sizes, end - first)))
    parameters = np.zeros((rows[-1], len(problem.starts) - 1))
    design = np.zeros((max(sizes) + UNROLLED, columns[-1]))
    for p, each in enumerate(listed):
        parameters[rows[p] : rows[p] + len(each.shells)] = each.parameter
        if each.design is not None:
            design[: sizes[p], columns[p] : columns[p + 1]] = each.design.T
    return Penalties(
        *(form, level, first, end, columns[:-1] - problem.starts[first], rows, np.array(sizes)),
        *(weight, cap, slack, np.zeros(len(listed)), np.full(len(listed), -1), parameters),
        potential=np.zeros(columns[-1]),
        design=design,
        inverse=np.zeros((rows[-1], len(design))),
        leverage=np.zeros((2, columns[-1])),
    )


def state_of(problem: Problem, listed: Sequence[Penalty], stop: Bools) -> State:
    """Allocate the arrays. A kernel must load a solution into them before it searches."""
    size, (levels, shells) = len(problem.shell), problem.counts.shape
    of_direction = np.full((shells, len(problem.points)), -1)
    of_direction[problem.shell, problem.direction] = np.arange(size)
    candidates = Candidates(
        u=np.ascontiguousarray(problem.vectors.T),
        direction=problem.direction,
        shell=problem.shell,
        forced=problem.forced,
        start=problem.starts,
        of_direction=of_direction,
        slot_start=np.append(0, np.cumsum(problem.objective.counts)),
        slot_level=problem.slot_levels,
        counts=problem.counts,
        fold=-1.0 if problem.objective.antipodal else 1.0,
    )
    penalties = _penalties(problem, listed)
    return State(
        candidates,
        penalties,
        chosen=np.zeros(len(problem.slot_levels), np.int64),
        slot=np.full(size, -1),
        level=np.full(size, levels),
        cosines=np.full((levels, shells, shells), -1.0),
        cost_change=np.zeros(size),
        after=np.zeros(size),
        cross=np.zeros((2, size)),
        solved=np.zeros((2, len(penalties.design))),
        work=np.zeros(1, np.int64),
        stop=stop,
    )
