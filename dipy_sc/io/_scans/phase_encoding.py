"""Phase encoding in JSON metadata: BIDS's keys for a scan, and MRtrix's row for each volume."""

import json
from typing import Any

from dipy_sc.io._gradients.formats.mif import mrtrix_rows

Json = dict[str, Any]

PHASE_KEYS = DIRECTION, READOUT, SCHEME = "PhaseEncodingDirection", "TotalReadoutTime", "pe_scheme"
_AXES = {"i": [1, 0, 0], "j": [0, 1, 0], "k": [0, 0, 1]}
_AXES |= {f"{name}-": [-value for value in axis] for name, axis in _AXES.items()}


def numeric_rows(value: Any) -> list[Any]:
    """Return the rows of an MRtrix key as lists of numbers."""
    return [json.loads(f"[{row}]") if isinstance(row, str) else row for row in mrtrix_rows(value)]


def phase_rows(metadata: Json, size: int) -> list[list[float]] | None:
    """Return each volume's phase-encoding axis, and its readout time if that is known."""
    if SCHEME in metadata:
        return numeric_rows(metadata[SCHEME])
    if (axis := _AXES.get(str(metadata.get(DIRECTION)))) is None:
        return None
    return [[*axis, metadata[READOUT]] if READOUT in metadata else [*axis]] * size


def bids_keys(scheme: Any) -> Json:
    """Return the BIDS keys that replace a pe_scheme whose rows are all alike, as in MRtrix."""
    try:
        first, *others = numeric_rows(scheme)
        direction = {tuple(axis): name for name, axis in _AXES.items()}[tuple(first[:3])]
    except (ValueError, TypeError, LookupError):
        return {}
    if len(first) > 4 or any(row != first for row in others):
        return {}
    return dict(zip([DIRECTION, READOUT], [direction, *first[3:]], strict=False))


def with_bids_keys(text: str) -> str:
    """Return a JSON sidecar with `bids_keys` in place of its pe_scheme, if there are any."""
    try:
        metadata = json.loads(text.strip("\ufeff\0"))
        keys = bids_keys(metadata.pop(SCHEME))
    except (ValueError, TypeError, LookupError, AttributeError):
        return text
    return json.dumps(metadata | keys, indent=2) + "\n" if keys else text
