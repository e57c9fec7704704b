"""The job that plans a protocol for a given scan time or number of volumes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Scoring, option
from dipy_sc.io._gradients.read_options import ReadOptions
from dipy_sc.io._scans.scan import Scan
from dipy_sc.io._scans.source import Source, empty_scan
from dipy_sc.jobs._job import job
from dipy_sc.jobs._result import Result, in_runs, result_of_choice
from dipy_sc.jobs._target import OptionalTarget, Writer
from dipy_sc.measure._assess import measure
from dipy_sc.measure._models import model_of
from dipy_sc.report._methods import Methods
from dipy_sc.schemes._plan import PlanOptions, planned, summary
from dipy_sc.schemes._polarity import SignOptions
from dipy_sc.schemes._runs import RunOptions, divided_into_runs

_OF_THE_PLAN = ("n_volumes", "bvals", "b_max")  # read options whose names the plan has too


@dataclass(frozen=True, kw_only=True)
class WithinOptions(ReadOptions):
    """The options for reading the scan that `within` names."""

    bvec: Path | None = option(None, "file", "the gradient file, if it is not beside the image")
    companions: Sequence[Path] = option(
        (),
        "files",
        "further images or per-volume lists to subsample with the same indices",
        flags=("--companion",),
    )


def _load_within(options: PlanOptions, within: WithinOptions) -> Scan:
    """Read the scan that `within` names, or return an empty scan if it is not given."""
    within = WithinOptions.of(vars(within) | dict.fromkeys(_OF_THE_PLAN))
    if options.within is None:
        return empty_scan(within, "within")
    try:
        return Source(path=options.within, **vars(within)).load(exclude=options.exclude)
    except SchemeError as error:
        needed = [name for name in _OF_THE_PLAN if opt(name) in error.template]
        if not needed:
            raise
        flag = f"--{needed[0].replace('_', '-')}"
        raise SchemeError(
            f"{options.within} can be read only with {flag}, which has another meaning in plan; "
            f"first run `dipy-sc convert` on it with {flag} and -o table.bvec, and then give "
            f"table.bvec as {opt('within')}"
        ) from None


@job(
    "plan",
    "plan the b0s, shells and directions for the most precise fit of a model",
    node="PlanScheme",
    node_prefix="planned",
    result_kind="plan",
    examples=[
        "61 --model dki --b-max 2000 -o kurtosis --html kurtosis.html",
        "--minutes 4 --tr 4 --model noddi --b-max 2500 --runs 2 -o noddi --format siemens",
        "25 --model dti --within dwi.nii.gz -o short",
    ],
)
def plan(
    options: PlanOptions, run_options: RunOptions, within: WithinOptions, target: OptionalTarget
) -> list[Result]:
    """Plan a protocol. With `within`, extract the planned volumes from that scan."""
    n_runs, selects = run_options.runs, options.within is not None
    if n_runs and selects:
        raise SchemeError(f"{opt('runs')} is for a new scan; leave it out with {opt('within')}")
    scan = _load_within(options, within)
    writer = Writer(target, scan, selects=selects, n_runs=min(n_runs or 0, options.total))
    found = planned(
        options, model_of(options.model), scan.gradients if selects else None, n_runs or 1
    )
    if found.choice is not None:
        result = result_of_choice(scan, found.choice)
    elif n_runs:
        runs = divided_into_runs(found.table, n_runs, SignOptions.of(vars(options)))
        result = in_runs(scan, runs, Scoring(), options.tr)
    else:
        designed = replace(scan, table=found.table, n_volumes=len(found.table))
        result = Result(designed, measure(found.table, Scoring()))
    result.precision, (result.answer, *caveats) = found.precision, summary(found)
    result.notes += [f"Note: {caveat}" for caveat in caveats]
    shells = {"bvals": list(found.n_dirs), "n_dirs": list(found.n_dirs.values())}
    timing = {"tr": options.tr, "minutes": found.minutes} if options.tr else {}
    result.extras["plan"] = {"n_b0": found.n_b0, **shells, **timing}
    return writer.write([result], Methods("Planned protocol", "planned", options, n_runs=n_runs))
