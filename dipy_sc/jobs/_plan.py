"""The job that goes from the volumes that there is time for to a protocol."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import Scoring, option
from dipy_sc.io._gradients.read_options import Reading
from dipy_sc.io._scans.scan import Scan
from dipy_sc.io._scans.source import Source, nothing_acquired
from dipy_sc.jobs._job import job
from dipy_sc.jobs._made import Made, chosen_of
from dipy_sc.jobs._target import Target, Writer, checked_prefix
from dipy_sc.measure._assess import measure
from dipy_sc.measure._tissue import model_tissue
from dipy_sc.report._methods import methods_sentence
from dipy_sc.schemes._plan import PlanOptions, planned, summary


@dataclass(frozen=True, kw_only=True)
class Acquired(Reading):
    """The files that go with `within`."""

    bvec: Path | None = option(None, "file", "the gradient file of that image, if not beside it")
    companions: Sequence[Path] = option(
        (), "files", "images or lists to be cut like that image", flags=("--companion",)
    )


@dataclass(frozen=True, kw_only=True)
class PlanTarget(Target):
    """A plan is worth seeing without any file."""

    prefix: Path | None = option(
        None,
        "optional prefix",
        "how the files' names begin",
        checked_prefix,
        flags=("-o", "--output"),
    )


def _scan(options: PlanOptions, acquired: Acquired) -> Scan:
    """That of `within`; without it, a scan of no volumes."""
    acquired = replace(acquired, b_max=None, bvals=None, n_volumes=None)  # those are the plan's
    if options.within is not None:
        return Source(path=options.within, **vars(acquired)).load(exclude=options.exclude)
    return nothing_acquired(acquired, "within")


@job(
    "plan",
    "share the volumes among b0s and shells for the most precise fit",
    node="PlanScheme",
    node_prefix="planned",
    gives="plan",
    examples=[
        "61 --model dki --b-max 2000 -o kurtosis --html kurtosis.html",
        "25 --model dti --within dwi.nii.gz -o short",
    ],
)
def plan(options: PlanOptions, acquired: Acquired, target: PlanTarget) -> list[Made]:
    """With `within`, the scan is cut."""
    if target.prefix is None and target.formats:
        raise SchemeError(f"{opt('formats')} needs {opt('prefix')}, which names the files")
    scan, selects = _scan(options, acquired), options.within is not None
    writer = Writer(target, scan, selects=selects)
    found = planned(options, model_tissue(), scan.gradients if selects else None)
    if found.choice is None:
        designed = replace(scan, table=found.table, n_volumes=len(found.table))
        made = Made(designed, measure(found.table, Scoring()))
    else:
        made = chosen_of(scan, found.choice)
    made.precision, made.notes = found.precision, summary(found.n_b0, found.n_dirs)
    shells = {"bvals": list(found.n_dirs), "n_dirs": list(found.n_dirs.values())}
    made.figures["plan"] = {"n_b0": found.n_b0, **shells}
    return writer.write([made], methods_sentence("planned", options))
