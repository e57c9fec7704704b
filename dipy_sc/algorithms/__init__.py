"""The algorithms of Cheng et al. (2018) and dipy-sc's own search, on plain arrays."""

from dipy_sc.algorithms._api import cnlo, imoc, isc, milp, one_opt, reorientation_bound, search
from dipy_sc.algorithms._code import Code
from dipy_sc.algorithms._tessellation import tessellation

__all__ = [
    "Code",
    "cnlo",
    "imoc",
    "isc",
    "milp",
    "one_opt",
    "reorientation_bound",
    "search",
    "tessellation",
]
