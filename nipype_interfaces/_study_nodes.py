"""The nodes of the study workflow. They report a scan's failure instead of raising it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, SimpleInterface, TraitedSpec, traits

from dipy_sc.io._bids import BidsScan
from dipy_sc.io._reading import Reading
from dipy_sc.jobs import _derivative, _study
from dipy_sc.schemes._subsample import SubsetOptions
from nipype_interfaces._base import Inputs, values_of
from nipype_interfaces._specs import InputSpec, traits_of, with_fields


@with_fields(traits_of(_study.SCAN_OPTIONS))
class OptionInputs(InputSpec):
    pass


class _ScanInputs(OptionInputs):
    scans = traits.List(traits.Dict, mandatory=True, desc="each as BidsScan.to_dict() gives it")
    shared = traits.Dict(desc="the choice that was made for all scans")


class _ScanOutputs(TraitedSpec):
    result = traits.Dict(desc="the shared choice, or a scan's row of the quality table")
    files = traits.List(File(exists=True), desc="a scan's files")


def options_of(inputs: Inputs) -> tuple[Reading, SubsetOptions]:
    """From the fields of `OptionInputs`."""
    values = values_of(inputs, _study.SCAN_OPTIONS)
    return Reading.of(values), SubsetOptions.of(values)


class ChooseOnce(SimpleInterface):
    """Choose the volumes on the protocol that most scans have."""

    input_spec, output_spec = _ScanInputs, _ScanOutputs

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs.get_traitsfree()
        scans = [BidsScan.from_dict(scan) for scan in inputs["scans"]]
        self._results["result"] = _study.choose_once(scans, Path(runtime.cwd), *options_of(inputs))
        return runtime


class SubsampleScan(SimpleInterface):
    """Subsample one scan."""

    input_spec, output_spec = _ScanInputs, _ScanOutputs

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs.get_traitsfree()
        scan, folder = BidsScan.from_dict(inputs["scans"][0]), Path(runtime.cwd)
        row, files = _study.subsample_scan(scan, folder, *options_of(inputs), inputs.get("shared"))
        self._results = {"result": row, "files": list(map(str, files))}
        return runtime


class _PublishInputs(TraitedSpec):
    out_dir = traits.Str(mandatory=True, desc="the derivative")
    description = traits.Dict(mandatory=True, desc="its dataset_description.json")
    rows = traits.List(traits.Dict, mandatory=True, desc="each scan's row of the quality table")
    files = traits.List(traits.List(File), mandatory=True, desc="each scan's files")


class _PublishOutputs(TraitedSpec):
    out_table = File(exists=True, desc="the table of quality figures")
    rows = traits.List(traits.Dict, desc="its rows, as they came")


class Publish(SimpleInterface):
    """Copy the results into the derivative; like a DataSink, it runs every time."""

    input_spec, output_spec, _always_run = _PublishInputs, _PublishOutputs, True

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs
        files = [list(map(Path, names)) for names in inputs.files]
        table = _derivative.publish(Path(inputs.out_dir), inputs.description, inputs.rows, files)
        self._results = {"out_table": str(table), "rows": list(inputs.rows)}
        return runtime
