"""The nodes of the study workflow. They always run: the derivative's records say what is done."""

from typing import Any

from nipype.interfaces.base import File, SimpleInterface, TraitedSpec, traits

from dipy_sc.jobs._study.names import TABLE
from dipy_sc.jobs._study.subsample_group import subsample_group


class _Inputs(TraitedSpec):
    work = traits.Any(mandatory=True, nohash=True, desc="what the step is done on")
    after = traits.Any(nohash=True, desc="whatever it must wait for")


class _Done(TraitedSpec):
    done = traits.Bool(desc="for other nodes to wait for")


class Begin(SimpleInterface):
    """Prepare the derivative, and choose the shared indices if `same_indices` is set."""

    input_spec, output_spec, _always_run = _Inputs, _Done, True

    def _run_interface(self, runtime: Any) -> Any:
        steps, *arguments = self.inputs.work
        steps.begin(*arguments)
        self._results["done"] = True
        return runtime


class SubsampleGroup(SimpleInterface):
    """Subsample one group into the derivative. A scan's failure goes into its record."""

    input_spec, output_spec, _always_run = _Inputs, _Done, True

    def _run_interface(self, runtime: Any) -> Any:
        subsample_group(self.inputs.work)
        self._results["done"] = True
        return runtime


class _PublishOutputs(TraitedSpec):
    out_table = File(desc="the table of quality figures")
    rows = traits.List(traits.Dict, desc="its rows")


class Publish(SimpleInterface):
    """Report on the study."""

    input_spec, output_spec, _always_run = _Inputs, _PublishOutputs, True

    def _run_interface(self, runtime: Any) -> Any:
        steps = self.inputs.work
        self._results = {"rows": steps.end(), "out_table": str(steps.out / TABLE)}
        return runtime
