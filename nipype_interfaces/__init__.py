"""Nipype nodes and workflows for dipy-sc: traits to a job's options, and its results to outputs."""

from typing import Any

from nipype_interfaces._algorithms import CNLO, IMOC, ISC, MILP, OneOpt
from nipype_interfaces._fit import init_subsample_wf
from nipype_interfaces._nodes import NODES as _NODES
from nipype_interfaces._study import init_study_wf

globals().update(_NODES)  # one for each job

__all__ = ["CNLO", "IMOC", "ISC", "MILP", "OneOpt", "init_study_wf", "init_subsample_wf"]
__all__ += list(_NODES)


def __getattr__(name: str) -> Any:
    """Its presence lets type checkers accept the nodes that are made from jobs."""
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
