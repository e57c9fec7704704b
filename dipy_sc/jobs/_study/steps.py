"""A study's steps before and after its runs, for the command and the workflow alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dipy_sc.base._messages import FormatError, opt
from dipy_sc.io._files.processes import turn_in
from dipy_sc.io._scans.bids import BidsScan, find_scans, labelled, runs_of
from dipy_sc.jobs._study import derivative, links
from dipy_sc.jobs._study.cut import Run
from dipy_sc.jobs._study.names import Names, names_of
from dipy_sc.jobs._study.options import Study, StudyOptions
from dipy_sc.jobs._study.records import Record
from dipy_sc.jobs._study.report import write_reports
from dipy_sc.jobs._study.shared import choose_once, shared_mark

Row = dict[str, str]


@dataclass(frozen=True)
class Steps:
    """What was `asked`, with all `scans` of the study and those `selected` by labels."""

    asked: StudyOptions
    out: Path
    scans: list[BidsScan]
    selected: list[BidsScan]
    names: dict[str, Names]

    @classmethod
    def of(cls, asked: StudyOptions) -> Self:
        """Find the scans. Nothing is written."""
        bids, out = asked.bids_dir.absolute(), asked.out_dir.absolute()
        scans = find_scans(bids)
        derivative.check_place(bids, out)
        selected = labelled(scans, asked.participant_label, asked.session_label)
        return cls(asked, out, scans, selected, names_of(scans))

    def study(self, values: Mapping[str, Any]) -> Study:
        """Check the options for each scan, also against the derivative. Nothing is written."""
        study = Study.of(self.asked, values)
        if "objective" not in values:
            study = derivative.continued(study)
        derivative.check_contents(study, self.asked.overwrite)
        return study

    def runs(self, study: Study) -> list[Run]:
        """Those of the selected scans."""
        runs = runs_of(self.selected)
        return [Run(study, run, [self.names[scan.name] for scan in run]) for run in runs]

    def begin(self, study: Study) -> None:
        """What must precede the runs."""
        replaced = derivative.begin(study, self.asked.overwrite)
        if self.asked.is_whole:
            derivative.sweep(self.out, self.names, replaced)
        if study.same_indices:
            choose_once(study, self.scans, self.names, self.asked.overwrite)

    def adopt(self) -> None:
        """What must precede a report on a derivative that other jobs have made."""
        if derivative.recorded_options(self.out) is None:
            raise FormatError(
                f"{self.out} has no results of dipy-sc; run the participant level first"
            )
        with turn_in(self.out, "-study"):
            derivative.adopt_table(self.out)
            derivative.complete(self.out)

    def _records(self, scans: list[BidsScan]) -> list[Record]:
        """As things stand: a scan may be "missing" or "outdated" too."""
        options, found = derivative.recorded_options(self.out) or {}, []
        shared = shared_mark(self.out, options)
        for scan in scans:
            record = Record.read(self.out, scan.name)
            if record is None:
                status, cause = "missing", "no job has finished it"
            elif change := record.outdated_by(scan, self.out, options, shared):
                status, cause = "outdated", change
            else:
                found.append(record)
                continue
            label = scan.folder.parts[0].removeprefix("sub-")
            message = f"{cause}; run it with {opt('participant_label', label or None)}"
            row = {"scan": scan.name, "status": status, "message": message}
            found.append(Record(row=row, options=options))
        return found

    def end(self) -> list[Row]:
        """What follows the runs. Returns the rows of the selected scans."""
        level, wanted = self.asked.analysis_level, {scan.name for scan in self.selected}
        scans = self.selected
        if level is None:  # a few more participants add to the table
            scans = [
                scan
                for scan in self.scans
                if scan.name in wanted or Record.path(self.out, scan.name).exists()
            ]
        records = self._records(scans)
        for record in records:
            links.redirect(self.out, record, self.names)
        rows = [record.row for record in records]
        if level != "participant":
            derivative.warn_of_orphans(self.out, self.names)
            rows = write_reports(self.out, scans, records)
        return [row for row in rows if row["scan"] in wanted]
