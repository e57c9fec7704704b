"""A node for each of the paper's algorithms. `out_bvec` and `out_bval` of one feed the next."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import File, InputMultiObject, traits

from dipy_sc import algorithms
from dipy_sc.algorithms._api import ArrayOptions
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._algorithm import run_algorithm
from dipy_sc.jobs._result import Result
from dipy_sc.jobs._target import Target
from nipype_interfaces._base import Inputs, JobInterface, counts_of
from nipype_interfaces._related_files import locate_with_related
from nipype_interfaces._specs import (
    NamedOutput,
    SelectionOutputs,
    table_input,
    traits_of,
    with_fields,
)


def _with_options_of(function: Callable[..., Any]) -> Callable[[type], type]:
    taken = inspect.signature(function).parameters
    return with_fields(traits_of({n: o for n, o in ArrayOptions.described().items() if n in taken}))


class _Inputs(NamedOutput):
    in_bval = File(exists=True, desc="the bval file of in_bvec, if that is not beside it")
    bvals = InputMultiObject(
        traits.Float,
        desc="ascending b-values for the result (default: the input's, or 1000, 2000, ...)",
    )


class _SelectionInputs(_Inputs):
    n_dirs = InputMultiObject(
        traits.Int, mandatory=True, desc="the number of directions in each shell"
    )
    in_bvec = table_input(
        "candidates: one shell for all, or one for each (default: a tessellation)"
    )


class _RefinementInputs(_Inputs):
    in_bvec = table_input("the scheme to start from", mandatory=True)


class _Algorithm(JobInterface):
    output_spec = SelectionOutputs
    _algorithm: Callable[..., algorithms.Code]
    _roles: ClassVar[dict[str, str]] = {"candidates": "in"}  # field names, without _bvec

    def _call(self, inputs: Inputs, target: Inputs) -> list[Result]:
        sources, bvals = {}, inputs.pop("bvals", None)
        for role, field in self._roles.items():
            bvec, bval = inputs.pop(f"{field}_bvec", None), inputs.pop(f"{field}_bval", None)
            if bvec is not None:
                sources[role] = Source(
                    path=locate_with_related(bvec), bval=Path(bval) if bval else None
                )
        if "n_dirs" in inputs:
            inputs["n_dirs"] = counts_of(inputs, "n_dirs")
        return run_algorithm(type(self)._algorithm, sources, inputs, bvals, Target(**target))


@_with_options_of(algorithms.isc)
class _ISCInputs(_SelectionInputs):
    pass


class ISC(_Algorithm):
    """Design, select or order directions one at a time; see `dipy_sc.algorithms.isc`."""

    input_spec, _prefix, _algorithm = _ISCInputs, "isc", algorithms.isc


@_with_options_of(algorithms.imoc)
class _IMOCInputs(_SelectionInputs):
    pass


class IMOC(_Algorithm):
    """Design or choose directions by maximum overlap; see `dipy_sc.algorithms.imoc`."""

    input_spec, _prefix, _algorithm = _IMOCInputs, "imoc", algorithms.imoc


@_with_options_of(algorithms.one_opt)
class _OneOptInputs(_RefinementInputs):
    candidates_bvec = table_input(
        "for a subset, the table it was chosen from (default: a tessellation)"
    )
    candidates_bval = File(exists=True, desc="its bval file, if that is not beside it")


class OneOpt(_Algorithm):
    """Improve a scheme by moving single directions; see `dipy_sc.algorithms.one_opt`."""

    input_spec, _prefix, _algorithm = _OneOptInputs, "one_opt", algorithms.one_opt
    _roles: ClassVar = {"start": "in", "candidates": "candidates"}


@_with_options_of(algorithms.cnlo)
class _CNLOInputs(_RefinementInputs):
    pass


class CNLO(_Algorithm):
    """Move a scheme's directions to a local optimum; see `dipy_sc.algorithms.cnlo`."""

    input_spec, _prefix, _algorithm = _CNLOInputs, "cnlo", algorithms.cnlo
    _roles: ClassVar = {"start": "in"}


@_with_options_of(algorithms.milp)
class _MILPInputs(_SelectionInputs):
    start_bvec = table_input("the initial solution (default: the result of the search)")
    start_bval = File(exists=True, desc="its bval file, if that is not beside it")


class MILP(_Algorithm):
    """Choose directions with a proof or a bound; see `dipy_sc.algorithms.milp`."""

    input_spec, _prefix, _algorithm = _MILPInputs, "milp", algorithms.milp
    _roles: ClassVar = {"candidates": "in", "start": "start"}
