"""Whether each volume was acquired with the direction of its row.

Two volumes of a shell look alike if their directions are close: over the voxels, they correlate as
the second Legendre polynomial of the cosine between them. No rotation of the table changes that,
and it needs no neighbouring voxels. The agreement is the correlation between those measured and
predicted values, over all pairs of volumes or over the pairs of one volume.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from dipy_sc.algorithms._geometry import fibonacci_axes
from dipy_sc.base._arrays import Bools, Floats, Ints
from dipy_sc.base._messages import listed_volumes
from dipy_sc.measure._check.signals import (
    MOTION,
    Finding,
    Group,
    Signals,
    groups_of,
    harmonics,
)
from dipy_sc.table._table import Table

# Right tables of real brains have an agreement of 0.83 or more, and 0.68 or more in each volume.
# Shifted or shuffled tables, and swapped volumes, have at most 0.44.
_AGREES, _DISAGREES, SUSPECT = 0.7, 0.55, 0.5
_BY_CHANCE = 4  # over the root of the number of pairs: an agreement that no shuffle reaches
_FEWEST_VOLUMES, _FEWEST_VOXELS, _MOST_VOXELS = 8, 100, 20_000
_MOST_VOLUMES = 400  # of a shell that are compared with each other
_MOST_SUSPECT = 0.2  # the fraction of a shell's volumes that can be single faults
_LONGEST_SHIFT = 10  # rows
_BETTER = 0.5  # a shift is the cause if it leaves at most this fraction of the disagreement
_OTHER_DIRECTION = np.cos(np.radians(25))
# Only anisotropic tissue can show a table to be wrong. Its pattern is alike in both halves of the
# voxels, varies by this fraction of the signal, and has five components. Eddy currents have three.
_REPRODUCED, _LEAST_VARIATION, _FIFTH_COMPONENT = 0.7, 0.02, 0.1
_EXPLAINED = 0.75  # the fraction of that pattern which a tensor explains, if the table is right
# Two shells show the same fibres from this correlation. A flip of one leaves a fifth of it.
_SAME_FIBRES, _OTHER_AXES = 0.4, 0.65


@dataclass(frozen=True)
class Pairing(Finding):
    """A finding with the volumes that do not fit their rows, and each volume's agreement or NaN."""

    suspects: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    agreements: Floats = field(default_factory=lambda: np.zeros(0))


def _correlations(covariance: Floats) -> Floats:
    sd = np.sqrt(np.maximum(np.diagonal(covariance), 1e-30))
    return covariance / sd / sd[:, None]


def _pearson(a: Floats, b: Floats, axis: int | None = None) -> Floats:
    a, b = (each - each.mean(axis, keepdims=True) for each in (a, b))
    return (a * b).sum(axis) / np.sqrt((a * a).sum(axis) * (b * b).sum(axis) + 1e-12)


def _off_diagonal(matrix: Floats) -> Floats:
    return matrix[~np.eye(len(matrix), dtype=bool)].reshape(len(matrix), -1)


def _normalised(sample: Floats, volumes: Ints) -> Floats:
    """Divide each volume by its mean, and each voxel by its mean over the volumes."""
    values = sample[volumes, :: -(-sample.shape[1] // _MOST_VOXELS)].astype(float)
    values /= np.maximum(np.abs(values.mean(axis=1, keepdims=True)), 1e-30)
    values /= (np.abs(values).mean(axis=0) + 0.5) / 1.5  # so that dark voxels count less
    return values


@dataclass(frozen=True)
class _Shell:
    """The covariance of a group's volumes in each half of the voxels, and their harmonics."""

    group: Group
    halves: Floats
    harmonics: Floats

    @classmethod
    def of(cls, group: Group, sample: Floats, table: Table) -> "_Shell":
        values = _normalised(sample, group.volumes)
        halves = np.array_split(values - values.mean(axis=1, keepdims=True), 2, axis=1)
        covariances = np.array([half @ half.T / half.shape[1] for half in halves])
        return cls(group, covariances, harmonics(table.unit[group.volumes]))

    def only(self, rows: Bools) -> "_Shell":
        isotropic = np.linalg.qr(self.group.isotropic[rows])[0]
        group = replace(self.group, volumes=self.group.volumes[rows], isotropic=isotropic)
        return _Shell(group, self.halves[:, rows][:, :, rows], self.harmonics[rows])

    def __len__(self) -> int:
        return len(self.harmonics)

    def covariance(self, half: int | slice = slice(None)) -> Floats:
        """Return the covariance without the isotropic part of the signals."""
        whole = self.halves[half].reshape(-1, len(self), len(self)).mean(axis=0)
        return self.group.anisotropic(self.group.anisotropic(whole).T)

    def measured(self, half: int | slice = slice(None)) -> Floats:
        return _off_diagonal(_correlations(self.covariance(half)))

    def predicted(self, shift: int = 0) -> Floats:
        design = self.group.anisotropic(np.roll(self.harmonics, shift, axis=0))
        return _off_diagonal(_correlations(design @ design.T))

    def agreement(self, shift: int = 0) -> float:
        return float(_pearson(self.measured(), self.predicted(shift)))

    def agreements(self) -> Floats:
        return _pearson(self.measured(), self.predicted(), 1)

    def is_reproduced(self) -> bool:
        return bool(_pearson(self.measured(0), self.measured(1)) >= _REPRODUCED)

    def is_anisotropic(self) -> bool:
        values = np.linalg.eigvalsh(self.covariance())[::-1]
        excess = values[:5] - np.median(values[5 : len(self) - 1])
        return bool(
            excess.sum() / len(self) >= _LEAST_VARIATION**2
            and excess[4] >= _FIFTH_COMPONENT * excess[0]
        )

    def explained(self) -> float:
        """Return the fraction of the five largest components that the table's tensor explains.

        Unlike the agreement, this does not assume that all fibre directions are equally common.
        """
        values, vectors = np.linalg.eigh(self.covariance())
        excess = np.maximum(values[-5:] - np.median(values[1:-5]), 1e-30)
        span = np.linalg.qr(self.group.anisotropic(self.harmonics))[0]
        return float(np.average(((span.T @ vectors[:, -5:]) ** 2).sum(axis=0), weights=excess))


def _without_suspects(shell: _Shell) -> _Shell:
    """Leave out the worst volume in turn, if a few volumes explain all disagreement."""
    rest = shell
    while (each := rest.agreements()).min() < SUSPECT:
        if (
            len(shell) - len(rest) >= max(_MOST_SUSPECT * len(shell), 2)
            or len(rest) <= _FEWEST_VOLUMES
        ):
            return shell
        rest = rest.only(np.arange(len(rest)) != each.argmin())
    return rest if np.median(each) >= (1 + SUSPECT) / 2 else shell


def _has_other_direction(shell: _Shell, rest: _Shell, row: int, u: Floats) -> bool:
    """Return whether a volume fits some direction well that is far from its own, `u`."""
    others = np.isin(shell.group.volumes, rest.group.volumes)
    centred = np.eye(len(shell)) - others / others.sum()
    measured = _correlations(centred @ shell.halves.mean(axis=0) @ centred.T)[row, others]
    candidates, mean = fibonacci_axes(200), rest.harmonics.mean(axis=0)
    fits = _pearson((harmonics(candidates) - mean) @ (rest.harmonics - mean).T, measured[None], 1)
    return bool(
        fits.max() >= (1 + _AGREES) / 2 and abs(candidates[fits.argmax()] @ u) < _OTHER_DIRECTION
    )


def _judged(shell: _Shell, table: Table, is_disordered: bool, has_moved: bool) -> Pairing:
    """Judge one shell. With `is_disordered`, the b-values are already known to be wrong."""
    name, rest = f"At b={np.median(table.bvals[shell.group.volumes]):.0f}", _without_suspects(shell)
    least = max(_AGREES, _BY_CHANCE / np.sqrt(len(rest) * (len(rest) - 1) / 2))
    found = shell.agreement()
    reach = min(_LONGEST_SHIFT, len(shell) // 2)
    shifted = {k: shell.agreement(k) for k in range(-reach, reach + 1) if k}
    shift = max(shifted, key=shifted.__getitem__)
    if (
        shifted[shift] >= (1 + least) / 2 - 0.05
        and 1 - shifted[shift] <= _BETTER * (1 - found)
        and shifted[shift] > found + 0.05
    ):
        way = "later" if shift > 0 else "earlier"
        return Pairing(
            "wrong",
            f"{name}, the volumes agree with the table by {found:.2f}, but by {shifted[shift]:.2f} "
            f"if each direction comes {abs(shift)} volume(s) of that shell {way}.",
        )
    if rest.agreement() >= least and rest.agreement() >= shifted[shift] - 0.01:
        rows = np.flatnonzero(~np.isin(shell.group.volumes, rest.group.volumes))
        suspects = shell.group.volumes[rows]
        other = [
            _has_other_direction(shell, rest, k, table.unit[shell.group.volumes[k]])
            for k in rows.tolist()
        ]
        if any(other) and has_moved:
            return Pairing("unknown", f"{name}, some volumes do not fit their rows.", suspects)
        if any(other):
            evidence = f"Another direction than the table's fits {listed_volumes(suspects[other])}."
            return Pairing("wrong", evidence, suspects)
        return Pairing("ok", f"{rest.agreement():.2f}", suspects)
    chance = 5 / (len(shell) - 1)
    is_unexplained = shell.explained() < chance + _EXPLAINED * (1 - chance)
    is_telling = is_disordered or (shell.is_anisotropic() and is_unexplained and not has_moved)
    if found < _DISAGREES and shell.is_reproduced() and is_telling:
        return Pairing(
            "wrong",
            f"{name}, the volumes agree with the table by only {found:.2f}, so its rows are in "
            "another order or from another run.",
        )
    return Pairing("unknown", f"{name}, the volumes agree with the table by {found:.2f}.")


def _in_other_axes(shells: list[_Shell], sample: Floats, table: Table) -> Pairing | None:
    """Find two shells whose fibres agree only after one shell's vectors are turned.

    Each shell must agree with its own rows. The sum of the singular values of the correlations
    between their coefficients is what the best orthogonal change of those coefficients reaches.
    """
    fitted = []
    for shell in shells:
        values = _normalised(sample, shell.group.volumes)
        each = np.linalg.pinv(shell.group.anisotropic(shell.harmonics)) @ values
        each -= each.mean(axis=1, keepdims=True)
        fitted.append((np.median(table.bvals[shell.group.volumes]), each / np.linalg.norm(each)))
    for (low, a), (high, b) in itertools.combinations(fitted, 2):
        best = np.linalg.norm(correlations := a @ b.T, "nuc")
        if best >= _SAME_FIBRES and np.trace(correlations) < _OTHER_AXES * best:
            return Pairing(
                "wrong",
                f"The vectors at b={low:.0f} and at b={high:.0f} are not in the same axes. If they "
                "come from different runs, check each run before joining them.",
            )
    return None


def check_pairing(signals: Signals, table: Table, left_out: Ints, is_disordered: bool) -> Pairing:
    """Judge each shell that is large enough, without the volumes `left_out`."""
    agreements, findings, sound = np.full(len(table), np.nan), [], []
    if signals.sample.shape[1] < _FEWEST_VOXELS:
        return Pairing("unknown", "The tissue has too few voxels.", agreements=agreements)
    for group in groups_of(table.excluding(left_out), _MOST_VOLUMES):
        if len(group.volumes) < _FEWEST_VOLUMES + group.isotropic.shape[1] - 1:
            continue
        shell = _Shell.of(group, signals.sample, table)
        if (
            np.linalg.matrix_rank(group.anisotropic(shell.harmonics), 0.05) == 5
            and shell.predicted().std(axis=1).min() > 0.05
        ):
            findings.append(_judged(shell, table, is_disordered, signals.has_moved))
            rest = shell.only(~np.isin(group.volumes, findings[-1].suspects))
            agreements[group.volumes] = shell.agreements()
            agreements[rest.group.volumes] = rest.agreements()
            sound += [rest] if findings[-1].verdict == "ok" and group.is_linear else []
    if sound[1:] and (turned := _in_other_axes(sound, signals.sample, table)):
        return replace(turned, agreements=agreements)
    if not findings:
        reason = f"No shell has the {_FEWEST_VOLUMES} or more directions that this needs."
        return Pairing("unknown", reason, agreements=agreements)
    suspects = np.sort(np.concatenate([each.suspects for each in findings]))
    wrong, right = ([f for f in findings if f.verdict == verdict] for verdict in ("wrong", "ok"))
    if wrong:
        return Pairing("wrong", wrong[0].evidence, suspects, agreements)
    if not right:
        reason = " That is no clear answer; the tissue may be isotropic, or the image too noisy."
        reason = f" {MOTION}" if signals.has_moved else reason
        return Pairing("unknown", findings[0].evidence + reason, suspects, agreements)
    evidence = "Volumes with close directions look alike, with an agreement of "
    evidence += min(each.evidence for each in right) + (" or more." if right[1:] else ".")
    if unclear := len(findings) - len(right):
        evidence += f" In {unclear} further shell(s), the signal cannot tell."
    return Pairing("ok", evidence, suspects, agreements)
