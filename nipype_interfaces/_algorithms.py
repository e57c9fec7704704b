"""A node for each of the paper's algorithms. `out_bvec` and `out_bval` of one feed the next."""

from collections.abc import Callable
from typing import ClassVar

from nipype.interfaces.base import File, InputMultiObject, traits

from dipy_sc import _options, algorithms
from dipy_sc._jobs.algorithm import run_algorithm
from dipy_sc._jobs.source import Source
from dipy_sc._jobs.target import Made, Target
from nipype_interfaces._base import Inputs, JobInterface, pop_path, tidy_counts
from nipype_interfaces._specs import NamedOutput, SelectionOutputs, in_table, with_options


class _Inputs(NamedOutput):
    in_bval = File(exists=True, desc="the bval file of in_bvec, if that is not beside it")
    bvals = InputMultiObject(
        traits.Float,
        desc="ascending b-values for the result (default: the input's, or 1000, 2000, ...)",
    )


class _Choosing(_Inputs):
    n_dirs = InputMultiObject(traits.Int, mandatory=True, desc="directions in each shell")
    in_bvec = in_table("candidates: one shell for all, or one for each (default: a tessellation)")


class _Improving(_Inputs):
    in_bvec = in_table("the scheme to start from", mandatory=True)


class _Algorithm(JobInterface):
    output_spec = SelectionOutputs
    _algorithm: Callable[..., algorithms.Code]
    _roles: ClassVar[dict[str, str]] = {"candidates": "in"}  # the fields for each, less _bvec

    def _call(self, inputs: Inputs, target: Target) -> list[Made]:
        tidy_counts(inputs)
        for role, field in self._roles.items():
            bvec, bval = pop_path(inputs, f"{field}_bvec"), pop_path(inputs, f"{field}_bval")
            inputs[role] = None if bvec is None else Source(bvec, bval=bval)
        return run_algorithm(type(self)._algorithm, target, **inputs)


@with_options(algorithms.isc, _options.ALGORITHMS)
class _ISCInputs(_Choosing):
    pass


class ISC(_Algorithm):
    """Design, choose or order directions one at a time; see `dipy_sc.algorithms.isc`."""

    input_spec, _prefix, _algorithm = _ISCInputs, "isc", algorithms.isc


@with_options(algorithms.imoc, _options.ALGORITHMS)
class _IMOCInputs(_Choosing):
    pass


class IMOC(_Algorithm):
    """Design or choose directions by maximum overlap; see `dipy_sc.algorithms.imoc`."""

    input_spec, _prefix, _algorithm = _IMOCInputs, "imoc", algorithms.imoc


@with_options(algorithms.one_opt, _options.ALGORITHMS)
class _OneOptInputs(_Improving):
    candidates_bvec = in_table(
        "for a subset, the table it was chosen from (default: a tessellation)"
    )
    candidates_bval = File(exists=True, desc="its bval file, if that is not beside it")


class OneOpt(_Algorithm):
    """Improve a scheme by moving single directions; see `dipy_sc.algorithms.one_opt`."""

    input_spec, _prefix, _algorithm = _OneOptInputs, "one_opt", algorithms.one_opt
    _roles: ClassVar = {"start": "in", "candidates": "candidates"}


@with_options(algorithms.cnlo, _options.ALGORITHMS)
class _CNLOInputs(_Improving):
    pass


class CNLO(_Algorithm):
    """Slide a scheme's directions to a local optimum; see `dipy_sc.algorithms.cnlo`."""

    input_spec, _prefix, _algorithm = _CNLOInputs, "cnlo", algorithms.cnlo
    _roles: ClassVar = {"start": "in"}


@with_options(algorithms.milp, _options.ALGORITHMS)
class _MILPInputs(_Choosing):
    start_bvec = in_table("a choice to beat (default: the search's)")
    start_bval = File(exists=True, desc="its bval file, if that is not beside it")


class MILP(_Algorithm):
    """Choose directions with a proof or a bound; see `dipy_sc.algorithms.milp`."""

    input_spec, _prefix, _algorithm = _MILPInputs, "milp", algorithms.milp
    _roles: ClassVar = {"candidates": "in", "start": "start"}
