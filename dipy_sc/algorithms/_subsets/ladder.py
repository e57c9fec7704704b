"""Subsets of one or several sizes, each inside the next, and the two ways to anneal them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dipy_sc.algorithms._geometry import angle_to_chord, chord_to_angle
from dipy_sc.algorithms._harmonics import n_coefficients
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._subsets.anneal import Levels, Walk, anneal
from dipy_sc.algorithms._subsets.inverse import inverse_over
from dipy_sc.algorithms._subsets.pool import Picks
from dipy_sc.base._arrays import Bools, Floats, Ints

# Tuned on subsets of HCP's shells; the results are flat within a factor of 1.5.
_CALM = 0.4  # a share of noise, against the same share of separation
_SOFTENING = 0.03  # of the squared bound on separation
_HOT, _COLD = 0.012, 0.003
_STRICT_HEAT = 0.14  # in pairs that are too close
_STIFFNESS = 0.35  # pairs for each chosen candidate that a whole share of excess noise is worth
_QUICK_RUNS, _QUICK_SWEEPS = 5, 8  # the best of short runs has no bad tail, and still varies
_USUAL_SWEEP = 4e5  # slots x candidates x coefficients; past it, the work is cut back


@dataclass(frozen=True)
class Rungs:
    """A result. Angles are in radians, and a level's last term is all its shells together."""

    order: Ints  # the permutation, from which another run can start
    chosen: list[Ints]  # for each level, its candidates in ascending order
    separations: Floats  # (levels, terms)
    noises: Floats  # (levels, shells) 1 where there is no fit


@dataclass(frozen=True)
class Ladder:
    """Candidates, listed shell by shell, and what each level is to take of them.

    Attributes
    ----------
    vectors : (candidates, 3)
    harmonics : (candidates, coefficients) as `basis` gives them, up to the highest of `orders`.
    shell : (candidates,) ascending.
    axis : (candidates,) the first in its shell that has the same direction.
    forced : (candidates,) whether every level must hold it.
    goals : for each level its blend of separations, whose counts never fall from level to level.
    orders : (levels, shells) the order of each fit, or 0 for none.
    """

    vectors: Floats
    harmonics: Floats
    shell: Ints
    axis: Ints
    forced: Bools
    goals: Sequence[Objective]
    orders: Ints

    @cached_property
    def counts(self) -> Ints:
        """(levels, shells)"""
        return np.array([goal.counts for goal in self.goals])

    @cached_property
    def sizes(self) -> Ints:
        """(shells,) the candidates in each."""
        return np.bincount(self.shell)

    def alone(self, level: int, shell: int) -> Self:
        """One shell of one level."""
        rows = self.shell == shell
        goal = Objective.blend(self.counts[level, [shell]], antipodal=self.goals[0].antipodal)
        return replace(
            self,
            vectors=self.vectors[rows],
            harmonics=self.harmonics[rows],
            shell=np.zeros(rows.sum(), np.int64),
            axis=self.axis[rows] - rows.argmax(),
            forced=self.forced[rows],
            goals=[goal],
            orders=self.orders[[level]][:, [shell]],
        )

    @cached_property
    def thrift(self) -> float:
        """The share of the usual work that large problems get, which keeps their time in bounds."""
        coefficients = np.maximum((self.orders + 1) * (self.orders + 2) // 2, 6)
        sweep = (self.counts * self.sizes * coefficients).max()
        return float(min(1, np.sqrt(_USUAL_SWEEP / sweep)))

    @cached_property
    def _levels(self) -> Levels:
        counts, start = self.counts, np.append(0, np.cumsum(self.sizes))
        place = np.arange(len(self.shell)) - start[self.shell]
        kept = np.bincount(self.shell, self.forced)[self.shell]
        open_counts = np.where(counts < self.sizes, counts, 0).max(axis=0)
        bounds = np.array([goal.bounds for goal in self.goals])
        weights = np.array([goal.weights for goal in self.goals])
        # Whatever their number and size, the shells weigh about 1 each.
        larger_share = np.maximum(1 - weights[:, -1], weights[:, -1])
        scale = np.average(bounds[:, :-1], axis=1, weights=counts) * larger_share
        gain = weights * (np.count_nonzero(counts, axis=1) / scale)[:, None]
        return Levels(
            v=np.ascontiguousarray(self.vectors.T),
            shell=self.shell,
            axis=self.axis,
            start=start,
            counts=counts,
            movable=np.flatnonzero((place >= kept) & (place < open_counts[self.shell])),
            gain=gain * (counts @ self.goals[0].members.T > 1),
            reach=_SOFTENING * bounds**2,
            calm=np.where(self.orders > 0, _CALM, 0.0),
            cap=np.ones(counts.shape),
            antipodal=self.goals[0].antipodal,
            strict=False,
        )

    @cached_property
    def _designs(self) -> list[Floats]:
        designs = []
        for counts, orders in zip(self.counts.tolist(), self.orders.tolist(), strict=True):
            for shell, (count, order) in enumerate(zip(counts, orders, strict=True)):
                columns = n_coefficients(order) if order else 0
                designs.append(self.harmonics[self.shell == shell, :columns] / (count or 1) ** 0.5)
        return designs

    def shuffled(self, rng: np.random.Generator) -> Ints:
        """A permutation of each shell's candidates: the forced first, and repeats last."""
        luck = rng.random(len(self.shell))
        by_axis = np.lexsort((luck, ~self.forced, self.axis))
        copy = np.empty(len(luck), np.int64)
        copy[by_axis] = np.arange(len(luck)) - np.searchsorted(
            self.axis[by_axis], self.axis[by_axis]
        )
        return np.lexsort((luck, copy, ~self.forced, self.shell))

    def _run(
        self,
        t: Levels,
        start: Ints,
        heats: Floats,
        bias: Floats | None,
        rng: np.random.Generator,
        stop: Bools,
    ) -> Rungs:
        (n_levels, shells), size, none = t.counts.shape, len(self.shell), np.zeros(0, np.int64)
        first = np.tile(t.start[:-1], n_levels)
        slots = np.column_stack([first, first + t.counts.ravel()])
        inverse = inverse_over(slots, self._designs, np.ones(len(slots)), size)
        chosen, slot, level = np.zeros((3, size), np.int64)
        picks = Picks(chosen, slot, none, np.zeros((0, 0)), none, none, np.zeros(2, np.int64), stop)
        walk = Walk(
            level=level,
            field=np.zeros((n_levels, 2, size)),
            energy=np.zeros((n_levels, shells + 1)),
            copies=np.zeros((n_levels, size), np.int64),
            pairs=np.zeros((2, size)),
            bias=np.zeros(size) if bias is None else bias,
            best=start.copy(),
            sines=np.full((n_levels, shells + 1), 1.0 if t.antipodal else 2.0),
        )
        anneal(t, picks, inverse, walk, heats, rng)
        return Rungs(
            order=walk.best,
            chosen=[np.flatnonzero(level <= k) for k in range(n_levels)],
            separations=np.arcsin(walk.sines) if t.antipodal else chord_to_angle(walk.sines),
            noises=np.maximum(np.abs(inverse.noise), 1).reshape(n_levels, shells),
        )

    def _sweeps(self, usual: float) -> int:
        return int(np.ceil(usual * self.thrift))

    def annealed(self, sweeps: float, rng: np.random.Generator, stop: Bools) -> Rungs:
        """Wide and quiet, from a random start."""
        heats = np.geomspace(_HOT, _COLD, max(self._sweeps(sweeps), 2)) * self.thrift
        return self._run(self._levels, self.shuffled(rng), heats, None, rng, stop)

    def demanding(
        self,
        angles: Floats,
        caps: Floats,
        start: Ints,
        sweeps: float,
        rng: np.random.Generator,
        stop: Bools,
        bias: Floats | None = None,
    ) -> Rungs:
        """The first found with those separations and noises, or else the nearest to that."""
        angles = np.maximum(angles, 0)
        sines = np.sin(angles) if self.goals[0].antipodal else angle_to_chord(angles)
        strict = self._levels._replace(
            gain=np.where(angles > 0, 1.0, 0.0),
            reach=sines**2,
            calm=_STIFFNESS * self.counts * (self.orders > 0),
            cap=np.ascontiguousarray(caps),
            strict=True,
        )
        heats = np.full(self._sweeps(sweeps), _STRICT_HEAT)
        return self._run(strict, start, heats, bias, rng, stop)

    def measured(self, order: Ints) -> Rungs:
        """A permutation as it is."""
        rng, never = np.random.default_rng(0), np.zeros(1, np.bool_)
        return self._run(self._levels, order, np.zeros(0), None, rng, never)

    def cost(self, rungs: Rungs) -> float:
        """What `annealed` lowers, but with the true separations."""
        t = self._levels
        return float((t.calm * np.log(rungs.noises)).sum() - (t.gain * rungs.separations).sum())

    def drawn(self, effort: float, rng: np.random.Generator) -> Rungs:
        """A good one in a few milliseconds, on this thread."""
        never, runs = np.zeros(1, np.bool_), int(np.ceil(_QUICK_RUNS * effort * self.thrift))
        found = [self.annealed(_QUICK_SWEEPS, rng, never) for _ in range(runs)]
        return min(found, key=self.cost)
