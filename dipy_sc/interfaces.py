"""The Nipype nodes and workflows of dipy-sc. `nipype_interfaces` has the same objects."""

from typing import Any

import nipype_interfaces as _package

__all__ = _package.__all__
globals().update({name: getattr(_package, name) for name in __all__})


def __getattr__(name: str) -> Any:
    """Its presence lets type checkers accept the nodes."""
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
