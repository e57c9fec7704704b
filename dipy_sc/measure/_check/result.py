"""The three checks together, and their text."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dipy_sc.base._arrays import Floats, Ints
from dipy_sc.base._display import Blocks, Displayed
from dipy_sc.base._messages import enumeration, listed_volumes
from dipy_sc.measure._check.decay import Decay, check_decay
from dipy_sc.measure._check.orientation import Orientation, check_orientation, convert_options
from dipy_sc.measure._check.pairing import Pairing, check_pairing
from dipy_sc.measure._check.signals import Signals
from dipy_sc.measure._quality import FORMAT_VERSION
from dipy_sc.table._dipy import GradientTable, to_dipy
from dipy_sc.table._table import Table

NAMES = {"orientation": "orientation", "pairing": "pairing", "bvals": "b-values"}


@dataclass(frozen=True, eq=False, repr=False)
class Check(Displayed):
    """Whether a gradient table belongs to an image. It prints as a summary, and `plot` draws it.

    Attributes
    ----------
    orientation : "ok", "wrong" or "unknown"
        Whether the table's axes are those of the image, and not flipped, permuted or rotated.
    pairing : "ok", "wrong" or "unknown"
        Whether each volume has the direction of its row.
    bvals : "ok", "wrong" or "unknown"
        Whether the signal falls with b as the table says. A common factor on all b is not seen.
    evidence : {name: sentence}
        The reason for each of those three verdicts.
    transform : (3, 3) array
        The matrix with ``right = transform @ given`` for each vector, in the table's own frame. It
        is the identity unless the orientation is wrong, and only an estimate unless `corrected`.
    corrected : bool
        Whether the orientation is all that is wrong, and its correction is certain.
    gtab : GradientTable
        The corrected table if `corrected`, and else the given one.
    suspect_volumes : array of int
        Single volumes that do not fit their rows, because of the table or of motion.
    agreement : array of float
        Each volume's agreement with its row, from -1 to 1, or NaN if it was not judged.
    notes : list of str
        What else is worth knowing, such as that dipy needs x negated for this image.
    """

    orientation: str
    pairing: str
    bvals: str
    evidence: dict[str, str]
    transform: Floats
    corrected: bool
    suspect_volumes: Ints
    agreement: Floats
    notes: list[str]
    _table: Table = field(repr=False)  # as it was given
    _signals: Signals = field(repr=False)
    _affine: Floats = field(repr=False)

    @cached_property
    def gtab(self) -> GradientTable:
        """The table, corrected where that is certain."""
        return to_dipy(corrected_table(self))

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes but `gtab` as JSON values, with a `format_version`."""
        names = ("evidence", "corrected", "notes")
        return {
            "format_version": FORMAT_VERSION,
            **{name: getattr(self, name) for name in (*NAMES, *names)},
            "transform": self.transform.tolist(),
            "suspect_volumes": self.suspect_volumes.tolist(),
            "agreement": [None if np.isnan(each) else each for each in self.agreement.tolist()],
        }

    def _headline(self) -> str:
        return "with " + ", ".join(f"{name} {getattr(self, name)}" for name in NAMES)

    def _blocks(self) -> Blocks:
        lines = [answer(self)]
        for name, label in NAMES.items():
            lines.append(f"{label.capitalize()}: {getattr(self, name)}. {self.evidence[name]}")
        if len(self.suspect_volumes):
            lines.append(
                f"Suspect: {listed_volumes(self.suspect_volumes)}. Look at the image there, and "
                "consider `dipy-sc take --exclude`."
            )
        return [*lines, *(f"Note: {note}" for note in self.notes)]


def having(check: Check, verdict: str) -> list[str]:
    """Return the names of the checks that have a verdict."""
    return [label for name, label in NAMES.items() if getattr(check, name) == verdict]


def corrected_table(check: Check) -> Table:
    """Return the table with its correction, if that is certain."""
    return check._table.transformed(check.transform) if check.corrected else check._table


def answer(check: Check) -> str:
    """Return the verdicts in one sentence, with any correction."""
    wrong, unknown = having(check, "wrong"), having(check, "unknown")
    if wrong:
        is_axis_change = check.corrected and np.isin(check.transform, (-1, 0, 1)).all()
        remedy = f"; correct it with {convert_options(check.transform)}" if is_axis_change else ""
        return f"The table does NOT fit the image: it has the wrong {enumeration(wrong)}{remedy}."
    if not unknown:
        return "The table fits the image in its orientation, pairing and b-values."
    if right := having(check, "ok"):
        return (
            f"The table fits the image in its {enumeration(right)}, but the image cannot tell "
            f"about its {enumeration(unknown)}."
        )
    return "The image cannot tell whether the table fits it."


def _notes(table: Table, affine: Floats, orientation: Orientation) -> list[str]:
    """Say which convention a verdict means, for an image on which FSL's and dipy's differ."""
    if table.frame == "world" or np.linalg.det(affine[:3, :3]) < 0:
        return []
    if orientation.is_certain and np.array_equal(orientation.transform, np.diag([-1, 1, 1])):
        return ["As it is, this table is right for dipy, but not for FSL, MRtrix or BIDS."]
    if orientation.verdict != "ok" and not orientation.is_certain:
        return []
    which = "corrected table" if orientation.is_certain else "table"
    return [
        f"The {which} is right for FSL, MRtrix and BIDS. For tractography in dipy, x must be "
        "negated, because the image's affine has a positive determinant."
    ]


def check_of(signals: Signals, table: Table, affine: Floats) -> Check:
    """Run the three checks. The orientation means nothing unless the rows are the right ones."""
    if signals.sample.size:
        decay = check_decay(signals, table)
        left_out = np.union1d(decay.misplaced, decay.dark)
        pairing = check_pairing(signals, table, left_out, decay.verdict == "wrong")
        orientation = check_orientation(signals, table.frame, affine)
    else:
        reason = "No tissue was found in the image."
        decay, orientation = Decay("unknown", reason), Orientation("unknown", reason)
        pairing = Pairing("unknown", reason, agreements=np.full(len(table), np.nan))
        left_out = decay.dark
    are_rows_wrong = pairing.verdict == "wrong" or decay.verdict == "wrong"
    is_disordered = pairing.verdict == "wrong" and not len(pairing.suspects)
    if is_disordered or (len(decay.misplaced) and orientation.verdict == "wrong"):
        orientation = Orientation("unknown", "This can be judged only once the rows are right.")
    return Check(
        orientation.verdict,
        pairing.verdict,
        decay.verdict,
        dict(zip(NAMES, (each.evidence for each in (orientation, pairing, decay)), strict=True)),
        orientation.transform,
        orientation.is_certain and not are_rows_wrong,
        np.union1d(pairing.suspects, left_out),
        pairing.agreements,
        _notes(table, affine, orientation),
        table,
        signals,
        affine,
    )
