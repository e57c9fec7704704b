"""What is asked of a study."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from dipy_sc.algorithms._methods import check_solver
from dipy_sc.base import _checks
from dipy_sc.base._messages import SchemeError
from dipy_sc.base._options import REQUIRED, Options, option
from dipy_sc.io._gradients.read_options import Reading
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._select import protocol_file
from dipy_sc.jobs._study.names import LOGS
from dipy_sc.schemes._subsample import SubsetOptions

# What a study passes on to each scan.
_READING = ("b0_threshold", "drop_trace", "lengths", "b_unit", "b_max")
SCAN_OPTIONS = SubsetOptions.described()
SCAN_OPTIONS |= {name: Reading.described()[name] for name in _READING}


def _json_object(text: str, name: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise SchemeError(f"{name} must be a JSON object, such as '{{\"max_jobs\": 20}}'") from None


def _labels(value: Any, name: str) -> tuple[str, ...]:
    """One text may hold several, as when a shell variable is quoted."""
    if not all(isinstance(label, str) and label.strip(", ") for label in _checks.listed(value)):
        raise SchemeError(f"{name} must be labels such as '01', not {value!r}")
    return tuple(" ".join(_checks.listed(value)).replace(",", " ").split())


@dataclass(frozen=True, kw_only=True)
class StudyOptions(Options):
    """Where a study is, which part of it is to be done, and how Nipype is to run it."""

    bids_dir: Path = option(REQUIRED, "file", "the BIDS folder", flags=("BIDS_DIR",))
    out_dir: Path = option(REQUIRED, "file", "the derivative to write", flags=("OUT_DIR",))
    analysis_level: str | None = option(
        None,
        "str",
        "in place of both steps, only cut scans or only report on them",
        choices=("participant", "group"),
        flags=("LEVEL",),
    )
    participant_label: Sequence[str] = option(
        (),
        "names",
        "only these participants, with or without sub-",
        _labels,
        flags=("--participant_label", "--participant-label"),
    )
    session_label: Sequence[str] = option(
        (),
        "names",
        "only these sessions, with or without ses-",
        _labels,
        flags=("--session_label", "--session-label"),
    )
    same_indices: bool = option(
        False, "bool", "choose once for each acquisition; a scan with another protocol fails"
    )
    work_dir: Path | None = option(
        None,
        "file",
        "the folder for Nipype's files (default: OUT_DIR-work; with LEVEL, in OUT_DIR)",
    )
    plugin: str = option("MultiProc", "str", "a Nipype plugin, such as SLURM")
    plugin_args: Any = option(None, "str", "the plugin's arguments, as a JSON object", _json_object)
    n_procs: int | None = option(
        None, "int", "processes for MultiProc (default: all cores)", _checks.whole
    )
    overwrite: bool = option(
        False, "bool", "replace a derivative made otherwise", flags=("--force",)
    )

    @property
    def work(self) -> Path:
        """A BIDS App may have no folder to write in but its output."""
        out = self.out_dir.resolve()
        default = out / LOGS if self.analysis_level else out.with_name(f"{out.name}-work")
        return (self.work_dir or default).absolute()

    @property
    def only_submits(self) -> bool:
        """Whether the plugin hands all jobs to a scheduler, and does not wait for them."""
        return self.plugin.endswith(("Graph", "DAGMan"))

    @property
    def is_whole(self) -> bool:
        """Whether no label narrows it."""
        return not (self.participant_label or self.session_label)


@dataclass(frozen=True)
class Study:
    """All that is needed to cut a run, on any machine."""

    bids: Path
    out: Path
    reading: Reading
    options: SubsetOptions
    same_indices: bool

    @classmethod
    def of(cls, asked: StudyOptions, values: Mapping[str, Any]) -> Self:
        """`values` are for the `SCAN_OPTIONS`. Refuses what every scan would refuse."""
        values = {"num_threads": 1, **values}  # scans run side by side instead
        if "like" in values:
            values["like"] = protocol_file(values["like"])
        folders = asked.bids_dir.absolute(), asked.out_dir.absolute()
        study = cls(*folders, Reading.of(values), SubsetOptions.of(values), asked.same_indices)
        check_solver(study.options.solver)
        return study

    @cached_property
    def shaping(self) -> dict[str, Any]:
        """The options that shape the results, as the derivative records them."""
        values = vars(self.reading) | vars(self.options)
        shaping = {
            name: values[name]
            for name, known in SCAN_OPTIONS.items()
            if known.shapes and values[name] is not None
        }
        if isinstance(counts := shaping.get("n_dirs"), Mapping):
            shaping |= {"shells": list(map(float, counts)), "n_dirs": list(counts.values())}
        if counts is not None:
            shaping["n_dirs"] = _checks.counts_or_all(shaping["n_dirs"], "n_dirs")
        for name in shaping.keys() & {"keep", "exclude"}:
            shaping[name] = _checks.listed(shaping[name])
        return json.loads(json.dumps(shaping, default=str)) | {"same_indices": self.same_indices}

    def source(self, scan: BidsScan) -> Source:
        """A scan's image, with the table that it inherits."""
        files = {"path": scan.image, "bvec": scan.nearest(".bvec"), "bval": scan.nearest(".bval")}
        return Source.of(vars(self.reading) | files)
