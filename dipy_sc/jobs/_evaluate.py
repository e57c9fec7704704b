"""The job that fits subsets of a scan, and compares them with the whole scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dipy_sc.base._messages import FormatError, opt
from dipy_sc.base._options import REQUIRED, Scoring, option
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._scans.image import read_mask
from dipy_sc.io._scans.indices import read_subsets
from dipy_sc.io._scans.nifti_image import NiftiImage
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._job import job
from dipy_sc.jobs._result import Result
from dipy_sc.jobs._target import Target, Writer, checked_prefix
from dipy_sc.measure._assess import measure
from dipy_sc.measure._evaluation import answer, brief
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

_ROW_TAG = r"_given\d+|_\d+_(?:subsample|plan|random)"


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


def _row_tags(candidates: Sequence[Candidate]) -> list[str]:
    """Name each row's files by its size and origin."""
    return [
        f"_given{number}" if chosen_by == "given" else f"_{len(subsets[0])}_{chosen_by}"
        for number, (chosen_by, subsets) in enumerate(candidates)
    ]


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
    mask = None
    if options.mask is not None:
        mask = checked_mask(read_mask(options.mask, image.shape, image.affine), image.shape)
    files = list(options.subsets or ())
    given = [subset for path in files for subset in read_subsets(path, len(table))]
    scan = scan.with_inputs([*files, *filter(None, [options.mask])])
    reports = {role: path for role in ("plot", "html") if (path := getattr(target, role))}
    Outputs(scan.inputs, target.overwrite).check(list(reports.values()))

    candidates = candidates_of(table, replace(options, subsets=given or None))
    # The images are not extracted. With each row's table, `take` can check the protocol.
    tables = replace(scan, table=table, open_files=tuple)
    only_rows = Target(prefix=target.prefix, formats=["fsl"], overwrite=target.overwrite)
    tags = _row_tags(candidates)
    writer = Writer(only_rows, tables, tags, selects=True, overall=reports, series=_ROW_TAG)
    found = evaluation_of(table, candidates, image.volumes, image.shape, mask, options)
    quality = measure(table, Scoring(tolerance=options.tolerance))
    methods = Methods("", "subsampled and evaluated", options).sentence(quality)
    rows = writer.write(
        [Result(tables.take(row.indices), None) for row in found.rows],
        save=lambda staged: save_evaluation(found, image.path.name, methods, staged, target.plot),
    )
    written = {role: [path] for role, path in reports.items()}
    for role, own in (("index_files", ["indices"]), ("tables", ["fsl", "encodings"])):
        written[role] = [path for row in rows for each in own for path in row.files.get(each, ())]
    result = Result(scan, None, files=written, extras=found.to_dict())
    result.answer, result.brief, result.verbose = answer(found), brief(found), str(found)
    if found.max_error:  # a node must not pass on "undefined", which would mean all volumes
        result.extras["indices"] = found.smallest.indices.tolist() if found.smallest else []
    return [result]
