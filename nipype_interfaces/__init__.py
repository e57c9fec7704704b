"""Nipype nodes and workflows for dipy-sc."""

from nipype_interfaces._algorithms import CNLO, IMOC, ISC, MILP, OneOpt
from nipype_interfaces._fit import init_subsample_wf
from nipype_interfaces._nodes import (
    AssessScheme,
    BalanceSigns,
    ConvertGradients,
    GenerateScheme,
    ReorderDWI,
    RotateScheme,
    SplitDWI,
    SubsampleDWI,
    TakeVolumes,
)
from nipype_interfaces._study import init_study_wf

__all__ = [
    "CNLO",
    "IMOC",
    "ISC",
    "MILP",
    "AssessScheme",
    "BalanceSigns",
    "ConvertGradients",
    "GenerateScheme",
    "OneOpt",
    "ReorderDWI",
    "RotateScheme",
    "SplitDWI",
    "SubsampleDWI",
    "TakeVolumes",
    "init_study_wf",
    "init_subsample_wf",
]
