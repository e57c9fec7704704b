"""The job that fits subsets of a scan, and compares them with the whole scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dipy_sc.base._arrays import Bools
from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.base._options import REQUIRED, Scoring, option
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import append_suffix
from dipy_sc.io._gradients.write import paths_for, write_table
from dipy_sc.io._scans.indices import read_subsets
from dipy_sc.io._scans.nifti_image import NiftiImage
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._job import job
from dipy_sc.jobs._result import Result
from dipy_sc.jobs._target import Target, checked_prefix
from dipy_sc.measure._assess import measure
from dipy_sc.measure._voxels import checked_mask
from dipy_sc.report._methods import Methods
from dipy_sc.report._save import save_evaluation
from dipy_sc.schemes._evaluate import (
    Candidate,
    EvaluateOptions,
    candidates_of,
    checked_table,
    evaluation_of,
)

_SAME_GRID = 0.1  # mm


@dataclass(frozen=True, kw_only=True)
class ImageSource(Source):
    """A scan that must have an image. Here `n_volumes` is an option of the evaluation."""

    path: Path = option(REQUIRED, "file", "the 4D NIfTI image", flags=("IMAGE",))
    n_volumes: None = option(None, "ints", "")


@dataclass(frozen=True, kw_only=True)
class EvaluateTarget(Target):
    """A target whose output prefix is optional, since the table can also be only printed."""

    prefix: Path | None = option(
        None,
        "optional prefix",
        "the output prefix for each subset's gradient table and index file",
        checked_prefix,
        flags=("-o", "--output"),
    )


def _read_mask(path: Path, image: NiftiImage) -> Bools:
    own = NiftiImage.open(path, allow_3d=True)
    if own.n_volumes > 1:
        raise FormatError(f"{path} has {own.n_volumes} volumes, but {opt('mask')} must be 3D")
    (values,) = own.volumes()
    mask = checked_mask(values, image.shape)
    if not np.allclose(own.affine, image.affine, rtol=0, atol=_SAME_GRID):
        warn(
            f"{path} has another affine than {image.path}, and was applied voxel by voxel; check "
            "that it covers the brain"
        )
    return mask


def _row_prefixes(prefix: Path, candidates: Sequence[Candidate]) -> list[Path]:
    """Name each row's files by its size and origin."""
    tags = [
        f"given{number}" if chosen_by == "given" else f"{len(subsets[0])}_{chosen_by}"
        for number, (chosen_by, subsets) in enumerate(candidates)
    ]
    return [append_suffix(prefix, f"_{tag}") for tag in tags]


@job(
    "evaluate",
    "measure the error of DTI, DKI or CSD fits to subsets of a scan",
    node="EvaluateSubsets",
    node_prefix="evaluated",
    result_kind="evaluation",
    examples=[
        "dwi.nii.gz --model dti --max-error fa=0.06 -o short --html cost.html",
        "dwi.nii.gz --model dti --subsets small_indices.txt",
    ],
    omitted_options=("formats", "companions", "reference", "time_limit"),
)
def evaluate(options: EvaluateOptions, source: ImageSource, target: EvaluateTarget) -> list[Result]:
    """Evaluate subsets of an image, which is read one volume at a time."""
    source = replace(source, n_volumes=None)
    image, parsed = source.open()
    if not isinstance(image, NiftiImage):
        raise FormatError(
            f"evaluate reads only NIfTI images, and {source.path} is not one; give the scan as "
            f".nii or .nii.gz, with {opt('bvec')} if its gradients are not beside it. For an "
            "MRtrix image, run: mrconvert dwi.mif dwi.nii.gz -export_grad_fsl dwi.bvec dwi.bval"
        )
    scan = source.checked(source.scan(image, parsed), options.exclude)
    table = checked_table(scan.gradients, options)
    mask = None if options.mask is None else _read_mask(options.mask, image)
    files = list(options.subsets or ())
    given = [subset for path in files for subset in read_subsets(path, len(table))]
    outputs = Outputs([*scan.inputs, *files, *filter(None, [options.mask])], target.overwrite)
    reports = {"plot": target.plot, "html": target.html}
    written = {role: [path] for role, path in reports.items() if path is not None}
    outputs.check([paths[0] for paths in written.values()])

    candidates = candidates_of(table, replace(options, subsets=given or None))
    prefixes = [] if target.prefix is None else _row_prefixes(target.prefix, candidates)
    written["index_files"] = [append_suffix(each, "_indices.txt") for each in prefixes]
    tables = [paths_for(each, "fsl") for each in prefixes]  # with these, take checks the protocol
    written["tables"] = [path for paths in tables for path in paths]
    outputs.check([*written["index_files"], *written["tables"]])
    found = evaluation_of(table, candidates, image.volumes, image.shape, mask, options)
    with outputs:
        for path, paths, row in zip(written["index_files"], tables, found.rows, strict=False):
            outputs.write_lines(path, map(str, row.indices))
            write_table(table.take(row.indices), paths, "fsl", image.affine, outputs)
        staged = {role: outputs.stage(written[role][0]) for role in reports if role in written}
        quality = measure(table, Scoring(tolerance=options.tolerance))
        methods = Methods("", "subsampled and evaluated", options).sentence(quality)
        save_evaluation(found, image.path.name, methods, staged, target.plot)
    result = Result(scan, None, files=written, extras=found.to_dict())
    result.notes = str(found).splitlines()
    if found.max_error:  # a node must not pass on "undefined", which would mean all volumes
        result.extras["indices"] = found.smallest.indices.tolist() if found.smallest else []
    return [result]
