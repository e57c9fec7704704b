"""Whether the axes of a table are those of its image, and which transform would make them so."""

from dataclasses import dataclass, field

import numpy as np

from dipy_sc.base._arrays import Floats
from dipy_sc.measure._check.coherence import ROTATIONS, Coherence
from dipy_sc.measure._check.signals import MOTION, Finding, Signals
from dipy_sc.table._alignment import rotation_degrees
from dipy_sc.table._frames import image_to_world

# Leads in standard errors. Whole brains give 6 or more. The best of all rotations is chosen from
# more candidates than the best axis change, and so needs a larger lead.
_LEAD, _ROTATION_LEAD = 3.5, 4.0
# In whole brains the best rotation is within 5 degrees of the truth, and 20 degrees must be found.
_SAME_AXES = 14
_LEAST_THICKNESS = 3  # voxels; in a thinner slab, no fibre can be followed across the slices
_SCANNER_FRAMES = np.array([np.eye(3), np.diag([-1.0, -1, 1])])  # MRtrix's RAS, and DICOM's LPS


@dataclass(frozen=True)
class Orientation(Finding):
    """A finding with the best `transform`, and whether that `is_certain` to be the correction."""

    transform: Floats = field(default_factory=lambda: np.eye(3))
    is_certain: bool = False


def to_voxel_axes(frame: str, affine: Floats) -> Floats:
    """Return the matrix from a table's frame to the image's voxel axes."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return _nearest_orthogonal(
        np.linalg.inv(axes) @ (np.eye(3) if frame == "world" else image_to_world(affine))
    )


def _nearest_orthogonal(matrix: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrix)  # an affine may have shear
    return left @ right


def _with_fewest_flips(change: Floats) -> Floats:
    return change * np.sign(change.sum()) + 0.0


def convert_options(change: Floats) -> str:
    """Return the options of `convert` for an axis change. It flips before it permutes."""
    flips = " ".join(axis for axis, sign in zip("xyz", change.sum(axis=0), strict=True) if sign < 0)
    order = " ".join("xyz"[k] for k in np.abs(change).argmax(axis=1))
    options = [f"--flip {flips}" if flips else "", f"--permute {order}" if order != "x y z" else ""]
    return " ".join(filter(None, options))


def _degrees_between(a: Floats, b: Floats) -> float:
    return rotation_degrees(a @ b.T)


def _least_lead(coherence: Coherence, transform: Floats) -> float:
    """Return the lead of a transform over the nearest in score of its 23 flips and permutations."""
    return float(coherence.leads(transform, ROTATIONS[1:] @ transform).min())


def _from_other_frame(
    coherence: Coherence, best: Floats, change: Floats, frame: str, affine: Floats
) -> Floats | None:
    """Return the conversion between scanner and image coordinates, if that is the correction."""
    matrix = _nearest_orthogonal(image_to_world(affine))
    for each in [matrix] if frame == "world" else matrix.T @ _SCANNER_FRAMES:
        is_near = _degrees_between(each, best) < min(_SAME_AXES, _degrees_between(change, best))
        if is_near and coherence.leads(each, change[None])[0] >= _LEAD:
            return each
    return None


def _wrong(coherence: Coherence, best: Floats, frame: str, affine: Floats) -> Orientation:
    change = _with_fewest_flips(ROTATIONS[coherence.scores(ROTATIONS).argmax()])
    conversion = _from_other_frame(coherence, best, change, frame, affine)
    if conversion is not None and _least_lead(coherence, conversion) >= _LEAD:
        found, wanted = ("image", "scanner") if frame == "world" else ("scanner", "image")
        name = "fsl" if frame == "world" else "mrtrix"
        is_lps = frame != "world" and not np.allclose(
            conversion, image_to_world(affine).T, atol=0.1
        )
        flip = ", after `--flip x y` for DICOM's axes" if is_lps else ""
        evidence = (
            f"The vectors are in {found} coordinates, and not in {wanted} coordinates; `dipy-sc "
            f"convert --image` converts them, from a file in {name} format{flip}."
        )
        return Orientation("wrong", evidence, conversion, True)
    lead = _least_lead(coherence, change)
    if _degrees_between(change, best) < _SAME_AXES and lead >= _LEAD:
        evidence = (
            f"Fibres are most coherent after `dipy-sc convert {convert_options(change)}`, which "
            f"leads every other flip and permutation by {lead:.1f} standard errors or more."
        )
        return Orientation("wrong", evidence, change, True)
    lead = float(coherence.leads(best, np.eye(3)[None])[0])
    evidence = (
        f"Fibres are more coherent, by {lead:.1f} standard errors, if the vectors are rotated by "
        f"about {rotation_degrees(best):.0f} degrees. That estimate is no certain correction, so "
        "export the table from the scanner's data again."
    )
    return Orientation("wrong", evidence, best)


def check_orientation(signals: Signals, frame: str, affine: Floats) -> Orientation:
    """Score the table as it is against every flip, permutation and rotation of its axes."""
    if signals.anisotropy is None:
        return Orientation("unknown", "The table has too few directions to fit a tensor.")
    extents = [signals.mask.any(axis=tuple({0, 1, 2} - {axis})).sum() for axis in range(3)]
    if min(extents) < _LEAST_THICKNESS:
        reason = f"Fibres cannot be followed in tissue under {_LEAST_THICKNESS} voxels thick."
        return Orientation("unknown", reason)
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    coherence = Coherence.of(signals, sizes, to_voxel_axes(frame, affine))
    best, given = coherence.best_rotation(), np.eye(3)
    lead = _least_lead(coherence, given)
    if rotation_degrees(best) < _SAME_AXES and lead >= _LEAD:
        evidence = (
            "Fibres are more coherent than after any flip or permutation of the axes, by "
            f"{lead:.1f} standard errors or more."
        )
        return Orientation("ok", evidence)
    change = ROTATIONS[coherence.scores(ROTATIONS).argmax()]
    is_changed = np.trace(change) < 3 and _least_lead(coherence, change) >= _LEAD
    rivals = np.concatenate([given[None], ROTATIONS[1:] @ best])
    is_turned = coherence.leads(best, rivals).min() >= _ROTATION_LEAD
    if rotation_degrees(best) >= _SAME_AXES and (is_changed or is_turned):
        found = _wrong(coherence, best, frame, affine)
        if found.is_certain or not signals.has_moved:
            return found
    reason = (
        "No choice of axes makes the fibres clearly more coherent than the others do. The image "
        "may be too small or too noisy, or have no curved fibres."
    )
    return Orientation("unknown", MOTION if signals.has_moved else reason)
