"""The nodes of the study workflow. They report a scan's failure instead of raising it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, SimpleInterface, TraitedSpec, traits

import dipy_sc as sc
from dipy_sc._jobs import study
from dipy_sc.io._bids import BidsScan
from nipype_interfaces._base import Inputs, pop_path, tidy_counts
from nipype_interfaces._specs import Counts, in_table, with_options


@with_options(sc.subsample)
class OptionInputs(Counts):
    shells = traits.List(traits.Float, desc="the b-values that n_dirs is for")
    like = in_table("another protocol, whose nearest volumes are kept")
    b0_threshold = traits.Float(50, usedefault=True, desc="volumes with b up to this are b0s")
    drop_trace = traits.Bool(False, usedefault=True, desc="leave out volumes without a direction")


class _ScanInputs(OptionInputs):
    scans = traits.List(traits.Dict, mandatory=True, desc="each as BidsScan.to_dict() gives it")
    shared = traits.Dict(desc="the choice that was made for all scans")


class _ScanOutputs(TraitedSpec):
    result = traits.Dict(desc="the shared choice, or a scan's row of the quality table")
    files = traits.List(File(exists=True), desc="a scan's files")


def _arguments(inputs: Inputs) -> tuple[list[BidsScan], Inputs]:
    tidy_counts(inputs)
    inputs["like"] = pop_path(inputs, "like")
    return [BidsScan.from_dict(scan) for scan in inputs.pop("scans")], inputs


class ChooseOnce(SimpleInterface):
    """Choose the volumes on the protocol that most scans have."""

    input_spec, output_spec = _ScanInputs, _ScanOutputs

    def _run_interface(self, runtime: Any) -> Any:
        scans, options = _arguments(self.inputs.get_traitsfree())
        self._results["result"] = study.choose_once(scans, Path(runtime.cwd), **options)
        return runtime


class SubsampleScan(SimpleInterface):
    """Subsample one scan."""

    input_spec, output_spec = _ScanInputs, _ScanOutputs

    def _run_interface(self, runtime: Any) -> Any:
        (scan,), options = _arguments(self.inputs.get_traitsfree())
        row, files = study.subsample_scan(scan, Path(runtime.cwd), **options)
        self._results = {"result": row, "files": list(map(str, files))}
        return runtime


class _PublishInputs(TraitedSpec):
    out_dir = traits.Str(mandatory=True, desc="the derivative")
    description = traits.Dict(mandatory=True, desc="its dataset_description.json")
    rows = traits.List(traits.Dict, mandatory=True, desc="each scan's row of the quality table")
    files = traits.List(traits.List(File), mandatory=True, desc="each scan's files")


class _PublishOutputs(TraitedSpec):
    out_table = File(exists=True, desc="the table of quality figures")


class Publish(SimpleInterface):
    """Copy the results into the derivative; like a DataSink, it runs every time."""

    input_spec, output_spec, _always_run = _PublishInputs, _PublishOutputs, True

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs
        files = [list(map(Path, names)) for names in inputs.files]
        table = study.publish(Path(inputs.out_dir), inputs.description, inputs.rows, files)
        self._results["out_table"] = str(table)
        return runtime
