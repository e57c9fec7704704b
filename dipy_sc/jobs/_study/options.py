"""The options of a study."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from dipy_sc.algorithms._methods import check_solver
from dipy_sc.base import _checks
from dipy_sc.base._messages import SchemeError, opt
from dipy_sc.base._options import REQUIRED, option
from dipy_sc.io._gradients.read_options import ReadOptions
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.io._scans.exclusions import OutlierOptions, with_exclusions_read
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._select import protocol_file
from dipy_sc.jobs._study.common import counts_for
from dipy_sc.jobs._study.names import LOGS
from dipy_sc.jobs._study.survey import source_of
from dipy_sc.schemes._subsample import SubsetOptions
from dipy_sc.table._dipy import excluded
from dipy_sc.table._table import Table

# The options that a study passes on to each scan.
_READ_OPTIONS = ("b0_threshold", "drop_trace", "lengths", "b_unit", "b_max")
SCAN_OPTIONS = SubsetOptions.described()
SCAN_OPTIONS |= {name: ReadOptions.described()[name] for name in _READ_OPTIONS}


def _json_object(text: str, name: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise SchemeError(f"{name} must be a JSON object, such as '{{\"max_jobs\": 20}}'") from None


def _labels(value: Any, name: str) -> tuple[str, ...]:
    """Return the labels. One string may hold several, as when a shell variable is quoted."""
    if not all(isinstance(label, str) and label.strip(", ") for label in _checks.listed(value)):
        raise SchemeError(f"{name} must be labels such as '01', not {value!r}")
    return tuple(" ".join(_checks.listed(value)).replace(",", " ").split())


@dataclass(frozen=True, kw_only=True)
class StudyOptions(OutlierOptions):
    """The folders of a study, the participants to process, and how Nipype is to run it."""

    bids_dir: Path = option(REQUIRED, "file", "the BIDS dataset", flags=("BIDS_DIR",))
    out_dir: Path = option(REQUIRED, "file", "the output folder", flags=("OUT_DIR",))
    analysis_level: str | None = option(
        None,
        "str",
        "run only one step, either subsampling the scans or reporting on them",
        choices=("participant", "group"),
        flags=("LEVEL",),
    )
    participant_label: Sequence[str] = option(
        (),
        "names",
        "process only these participants, given with or without sub-",
        _labels,
        flags=("--participant_label", "--participant-label"),
    )
    session_label: Sequence[str] = option(
        (),
        "names",
        "process only these sessions, given with or without ses-",
        _labels,
        flags=("--session_label", "--session-label"),
    )
    same_indices: bool = option(
        False,
        "bool",
        "keep the same volumes in every scan of an acquisition; a scan with another protocol fails",
    )
    per_protocol: bool = option(
        False, "bool", "with --same-indices, choose the volumes once for each protocol"
    )
    exclude_from: Path | None = option(
        None,
        "file",
        "a table of each scan's bad volumes, with the columns participant_id or filename, and "
        "exclude, which has numbers and ranges, or an index file or eddy's outlier map",
    )
    check: bool = option(False, "bool", "check each table against its image, for the report")
    as_raw: bool = option(
        False,
        "bool",
        "write a complete BIDS dataset, usable as input to QSIPrep: the scans keep their "
        "names, and anat, fmap and all other files come along",
    )
    link: bool = option(
        False,
        "bool",
        "with --as-raw, make hard links to the other images instead of copies; saving over one "
        "then changes the original too",
    )
    work_dir: Path | None = option(
        None,
        "file",
        "the folder for the files of a Nipype plugin (default: OUT_DIR-work, or a folder inside "
        "OUT_DIR if you name an analysis level)",
        flags=("-w", "--work_dir", "--work-dir"),
    )
    plugin: str = option("MultiProc", "str", "a Nipype plugin, such as SLURM")
    plugin_args: Any = option(None, "str", "the plugin's arguments, as a JSON object", _json_object)
    n_procs: int | None = option(
        None,
        "int",
        "the number of processes on this machine (default: all cores)",
        _checks.whole,
        flags=("--nprocs", "--n_procs", "--n_cpus", "--n-cpus", "--n-procs"),
    )
    skip_bids_validator: bool = option(
        False,
        "bool",
        "accepted as by other BIDS Apps; dipy-sc never runs the validator",
        flags=(
            "--skip_bids_validator",
            "--skip_bids_validation",
            "--skip-bids-validation",
            "--skip-bids-validator",
        ),
    )
    overwrite: bool = option(
        False, "bool", "replace results that were made with other options", flags=("--force",)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.per_protocol and not self.same_indices and self.analysis_level != "group":
            raise SchemeError(f"{opt('per_protocol', True)} needs {opt('same_indices', True)}")
        if self.link and not self.as_raw and self.analysis_level != "group":
            raise SchemeError(f"{opt('link', True)} has an effect only with {opt('as_raw', True)}")

    @property
    def work(self) -> Path:
        """The working folder. A BIDS App defaults to its output, which alone may be writable."""
        out = self.out_dir.resolve()
        default = out / LOGS if self.analysis_level else out.with_name(f"{out.name}-work")
        return (self.work_dir or default).absolute()

    @property
    def only_submits(self) -> bool:
        """Whether the plugin hands all jobs to a scheduler, and does not wait for them."""
        return self.plugin.endswith(("Graph", "DAGMan"))

    @property
    def selects_all(self) -> bool:
        """Whether no participant or session label restricts the study."""
        return not (self.participant_label or self.session_label)


def request_of(
    exclusions: Mapping[str, list[Any]], counts: list[list[Any]] | None, scan: BidsScan
) -> dict[str, Any]:
    """Return a scan's own exclusions and the common counts, as far as there are any."""
    own = {"exclude": list(exclusions.get(scan.name, ())), "counts": counts}
    return {name: value for name, value in own.items() if value}


@dataclass(frozen=True)
class Study:
    """All that is needed to subsample a scan, on any machine.

    Attributes
    ----------
    exclusions
        With `exclude_from`, the volumes to leave out of each scan that has any.
    counts
        With common counts, a pair of b and count for each shell, and for any `common_b0s`.
    common_b0s
        Whether the common counts include the b0s, as they do unless the option `b0s` is given.
    """

    bids: Path
    out: Path
    read_options: ReadOptions
    options: SubsetOptions
    same_indices: bool
    as_raw: bool = False
    per_protocol: bool = False
    check: bool = False
    exclusions: Mapping[str, list[Any]] | None = None
    counts: list[list[Any]] | None = None
    common_b0s: bool = False

    @classmethod
    def of(cls, request: StudyOptions, values: Mapping[str, Any]) -> Self:
        """Build from values for `SCAN_OPTIONS`. Raise on options that would fail for every scan."""
        values = {"num_threads": 1, **values}  # scans run in parallel instead
        values = with_exclusions_read(values | {"outlier_threshold": request.outlier_threshold})
        is_common = isinstance(values.get("n_dirs"), str) and values["n_dirs"] == _checks.COMMON
        if "like" in values:
            values["like"] = protocol_file(values["like"])
        folders = request.bids_dir.absolute(), request.out_dir.absolute()
        study = cls(
            *folders,
            ReadOptions.of(values),
            SubsetOptions.of(values | ({"n_dirs": _checks.ALL} if is_common else {})),
            request.same_indices,
            request.as_raw,
            request.per_protocol,
            request.check,
            counts=[] if is_common else None,
            common_b0s=is_common and "b0s" not in values,
        )
        check_solver(study.options.solver)
        return study

    @cached_property
    def result_options(self) -> dict[str, Any]:
        """The options that affect the results, in the form that the derivative records."""
        values = vars(self.read_options) | vars(self.options)
        result_options = {
            name: values[name]
            for name, spec in SCAN_OPTIONS.items()
            if spec.affects_result and values[name] is not None
        }
        if not self.options.paired:  # a record without this key is of an unpaired result
            del result_options["paired"]
        flags = {"as_raw": self.as_raw, "per_protocol": self.per_protocol}
        flags["exclude_from"] = self.exclusions is not None
        result_options |= {name: True for name, is_set in flags.items() if is_set}
        if isinstance(counts := result_options.get("n_dirs"), Mapping):
            result_options |= {"shells": list(map(float, counts)), "n_dirs": list(counts.values())}
        if counts is not None:
            result_options["n_dirs"] = _checks.counts_or_all(result_options["n_dirs"], "n_dirs")
        if self.counts is not None:
            result_options["n_dirs"] = [_checks.COMMON]
        if self.common_b0s:
            result_options["b0s"] = _checks.COMMON
        for name in result_options.keys() & {"keep", "exclude"}:
            result_options[name] = _checks.listed(result_options[name])
        return json.loads(json.dumps(result_options, default=str)) | {
            "same_indices": self.same_indices
        }

    def source(self, scan: BidsScan) -> Source:
        """Return the source for a scan's image and the gradient table that it inherits."""
        return source_of(scan, self.read_options)

    def request(self, scan: BidsScan) -> dict[str, Any]:
        """Return what decides a scan's result besides the options, as its record stores it."""
        return request_of(self.exclusions or {}, self.counts, scan)

    def only(self, scans: Sequence[BidsScan]) -> Self:
        """Return the study without other scans' exclusions, which a job need not be sent."""
        if self.exclusions is None:
            return self
        own = {s.name: list(self.exclusions[s.name]) for s in scans if s.name in self.exclusions}
        return replace(self, exclusions=own)

    def excluding(self, scans: Sequence[BidsScan], table: Table) -> SubsetOptions:
        """Return the options with the exclusions of all the given scans, which have one table."""
        lists = [self.options.exclude, *(self.request(scan).get("exclude") for scan in scans)]
        volumes = {int(volume) for each in lists for volume in excluded(each, len(table))}
        return replace(self.options, exclude=sorted(volumes)) if volumes else self.options

    def options_for(self, scans: Sequence[BidsScan], table: Table) -> SubsetOptions:
        """Return the options by which volumes are chosen for scans that have one table."""
        options = self.excluding(scans, table)
        if self.counts:
            return replace(options, n_dirs=counts_for(table, self.counts, options))
        return options
