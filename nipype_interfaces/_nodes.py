"""A node for each job on gradient tables."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

import dipy_sc as sc
from dipy_sc._jobs import run
from dipy_sc._jobs.source import Source
from dipy_sc._jobs.target import Made, Target
from nipype_interfaces._base import Inputs, JobInterface, pop_path, pop_source, tidy_counts
from nipype_interfaces._specs import (
    Counts,
    CutInputs,
    NamedOutput,
    OneOf,
    QualityOutputs,
    ScanInputs,
    SelectionOutputs,
    TableInputs,
    TableOutputs,
    in_table,
    with_options,
)


@with_options(sc.generate)
class _GenerateInputs(NamedOutput):
    n_dirs = InputMultiObject(traits.Int, mandatory=True, desc="directions in each shell")
    fixed = in_table("a gradient file of volumes already acquired, to add to")


class _GenerateOutputs(TableOutputs):
    source = traits.Str(desc="'catalogue', 'search' or the paper's method")


class GenerateScheme(JobInterface):
    """Design a scheme that is ready to scan; see `dipy_sc.generate`."""

    input_spec, output_spec, _prefix = _GenerateInputs, _GenerateOutputs, "scheme"

    def _call(self, inputs: Inputs, target: Target) -> list[Made]:
        tidy_counts(inputs)
        fixed = pop_path(inputs, "fixed")
        return run.generate(target=target, fixed=Source(fixed) if fixed else None, **inputs)


@with_options(sc.subsample)
class _SubsampleInputs(CutInputs, Counts, NamedOutput):
    shells = InputMultiObject(
        traits.Float, desc="the b-values that n_dirs is for; other shells are dropped"
    )
    like = in_table("another protocol, whose nearest volumes are kept")


class SubsampleDWI(JobInterface):
    """Keep the best spread volumes of an acquisition; see `dipy_sc.subsample`."""

    input_spec, output_spec, _prefix = _SubsampleInputs, SelectionOutputs, "subsampled"

    def _call(self, inputs: Inputs, target: Target) -> list[Made]:
        tidy_counts(inputs)
        return run.subsample(pop_source(inputs), target, like=pop_path(inputs, "like"), **inputs)


@with_options(sc.split)
class _SplitInputs(CutInputs, NamedOutput):
    parts = OneOf(
        [traits.Int, traits.List(traits.Union(traits.Int, traits.List(traits.Int)))],
        mandatory=True,
        desc="a number of equal parts, or for each part its count or counts",
    )


class _SplitOutputs(TraitedSpec):
    pass


for _name, _trait in SelectionOutputs.class_traits(desc=lambda desc: desc).items():
    _SplitOutputs.add_class_trait(
        _name, traits.List(_trait.trait_type, desc=f"for each part: {_trait.desc}")
    )


class SplitDWI(JobInterface):
    """Divide an acquisition; see `dipy_sc.split`. Every output is a list, one item a part."""

    input_spec, output_spec, _prefix, _job = _SplitInputs, _SplitOutputs, "split", run.split

    def _collect(self, results: list[dict[str, Any]]) -> dict[str, Any]:
        return {name: [part[name] for part in results] for name in results[0]}


@with_options(sc.reorder)
class _ReorderInputs(CutInputs, NamedOutput):
    pass


class ReorderDWI(JobInterface):
    """Order volumes so that an interrupted scan is usable; see `dipy_sc.reorder`."""

    input_spec, output_spec, _prefix, _job = (
        _ReorderInputs,
        SelectionOutputs,
        "reordered",
        run.reorder,
    )


@with_options(sc.balance_signs)
class _BalanceInputs(TableInputs, NamedOutput):
    pass


class BalanceSigns(JobInterface):
    """Flip the directions of a scheme not yet scanned; see `dipy_sc.balance_signs`."""

    input_spec, output_spec, _prefix, _job = (
        _BalanceInputs,
        TableOutputs,
        "balanced",
        run.balance_signs,
    )


@with_options(sc.rotate)
class _RotateInputs(TableInputs, NamedOutput):
    pass


class RotateScheme(JobInterface):
    """Turn a scheme not yet scanned; see `dipy_sc.rotate`."""

    input_spec, output_spec, _prefix, _job = _RotateInputs, TableOutputs, "rotated", run.rotate


@with_options(sc.assess)
class _AssessInputs(ScanInputs):
    plot = traits.Bool(False, usedefault=True, desc="save a figure")
    html = traits.Bool(False, usedefault=True, desc="save a report as one web page")


class _AssessOutputs(QualityOutputs):
    out_plot = File(exists=True, desc="the figure")
    out_html = File(exists=True, desc="the web page")


class AssessScheme(JobInterface):
    """Measure a scheme; see `dipy_sc.assess`."""

    input_spec, output_spec, _prefix = _AssessInputs, _AssessOutputs, "scheme"

    def _call(self, inputs: Inputs, target: Target) -> list[Made]:
        plot = Path(f"{target.prefix}.png") if inputs.pop("plot") else None
        html = Path(f"{target.prefix}.html") if inputs.pop("html") else None
        return run.assess(
            pop_source(inputs), Target(overwrite=True, plot=plot, html=html), **inputs
        )


class _TakeInputs(CutInputs, NamedOutput):
    indices = traits.List(traits.Int, xor=["in_indices"], desc="volumes, from 0")
    in_indices = File(exists=True, xor=["indices"], desc="a file of them")


class TakeVolumes(JobInterface):
    """Cut an image, its table, or both with given indices; see `dipy_sc.take_volumes`."""

    input_spec, output_spec, _prefix = _TakeInputs, SelectionOutputs, "taken"

    def _call(self, inputs: Inputs, target: Target) -> list[Made]:
        if not {"indices", "in_indices"} & inputs.keys():
            raise sc.SchemeError("set indices or in_indices")
        return run.take(
            pop_source(inputs), target, pop_path(inputs, "in_indices") or inputs["indices"]
        )


class _ConvertInputs(ScanInputs, NamedOutput):
    reference = File(exists=True, desc="in place of in_file: an image that only lends its affine")


class ConvertGradients(JobInterface):
    """Write a table in other formats; an image relates FSL's axes to MRtrix's."""

    input_spec, output_spec, _prefix, _job = (
        _ConvertInputs,
        SelectionOutputs,
        "converted",
        run.convert,
    )
