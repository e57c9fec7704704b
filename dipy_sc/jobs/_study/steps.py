"""The steps before and after a study's groups, which the command and the workflow share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from dipy_sc.base._messages import FormatError, counted, opt, warn
from dipy_sc.io._files.processes import locked_folder
from dipy_sc.io._scans.bids import BidsScan, filter_by_label, find_scans, folder_names, scan_groups
from dipy_sc.jobs._study import derivative, links, other_files
from dipy_sc.jobs._study.names import DESCRIPTION, Names, names_of
from dipy_sc.jobs._study.options import Study, StudyOptions
from dipy_sc.jobs._study.qc_table import read_exclusions
from dipy_sc.jobs._study.records import Record, read_json
from dipy_sc.jobs._study.report import write_reports
from dipy_sc.jobs._study.requests import Requests
from dipy_sc.jobs._study.shared_indices import choose_once, shared_of
from dipy_sc.jobs._study.subsample_group import ScanGroup

Row = dict[str, str]


@dataclass(frozen=True)
class Steps:
    """A `request`, with all `scans` of the study and those `selected` by its labels."""

    request: StudyOptions
    out: Path
    scans: list[BidsScan]
    selected: list[BidsScan]
    names: dict[str, Names]

    @classmethod
    def of(cls, request: StudyOptions) -> Self:
        """Find the scans. Nothing is written."""
        bids, out = request.bids_dir.absolute(), request.out_dir.absolute()
        scans = find_scans(bids)
        derivative.check_output_folder(bids, out)
        selected = filter_by_label(scans, request.participant_label, request.session_label)
        as_raw = derivative.is_raw(out) if request.analysis_level == "group" else request.as_raw
        return cls(request, out, scans, selected, names_of(scans, as_raw))

    def study(self, values: Mapping[str, Any]) -> tuple[Study, Requests]:
        """Check the options for each scan, also against the derivative. Nothing is written."""
        study = Study.of(self.request, values)
        if (path := self.request.exclude_from) is not None:
            study = replace(study, exclusions=read_exclusions(path, self.scans, self.request))
        if "objective" not in values:
            study = derivative.with_recorded_objective(study)
        derivative.check_contents(study, self.request.overwrite, self.selected)
        requests = Requests.of(study, self.scans)
        return replace(study, counts=requests.counts), requests

    def groups(self, study: Study) -> list[ScanGroup]:
        """Return the groups of the selected scans."""
        groups = scan_groups(self.selected)
        return [
            ScanGroup(study.only(group), group, [self.names[scan.name] for scan in group])
            for group in groups
        ]

    def _other_files(self, bids: Path) -> dict[str, list[Path]]:
        """Return each selected participant's files besides the diffusion scans."""
        with_lists = [scan for scan in self.scans if scan.lists]
        names = folder_names(self.request.participant_label, "sub")
        return {
            name: other_files.participant_files(
                bids / name, [scan for scan in with_lists if scan.participant == name]
            )
            for name in sorted(names or {path.name for path in bids.glob("sub-*") if path.is_dir()})
        }

    def begin(self, study: Study, requests: Requests) -> bool:
        """Prepare the derivative and any shared indices, and return whether any file changed."""
        request = self.request
        copier = other_files.Copier(study.bids, self.out, request.overwrite, request.link)
        files = self._other_files(study.bids) if study.as_raw else {}  # this may raise
        before = read_json(self.out / DESCRIPTION)
        replaced = derivative.begin(study, self.selected, copier)
        requests.write(self.out)
        if study.as_raw:
            other_files.warn_of_removed(study.bids, self.out)
            for name, own in files.items():
                copier.bring_participant_files(
                    name, own, folder_names(request.session_label, "ses")
                )
            copier.warn()
        elif self.selected:
            other_files.warn_of_left_behind(self.selected)
        if request.selects_all:
            derivative.remove_stale_files(self.out, self.names, replaced)
        if study.same_indices:
            choose_once(study, self.scans, self.names, request.overwrite)
        return bool(copier.n_changed) or read_json(self.out / DESCRIPTION) != before

    def prepare_report(self) -> None:
        """Prepare a derivative that other jobs have made for the group-level report."""
        if derivative.recorded_options(self.out) is None:
            raise FormatError(
                f"{self.out} has no results of dipy-sc; run the participant level first"
            )
        with locked_folder(self.out, "-study"):
            derivative.import_quality_table(self.out)
            derivative.add_bids_files(self.out)

    def _records(self, scans: list[BidsScan]) -> list[Record]:
        """Return the current records, with placeholders for "missing" and "outdated" scans."""
        options, found = derivative.recorded_options(self.out) or {}, []
        shared = shared_of(self.out, options, Requests.read(self.out).of_scan)
        for scan in scans:
            record = Record.read(self.out, scan.name)
            if record is None:
                status, cause = "missing", "no job has finished it"
            elif change := record.outdated_by(scan, self.out, options, shared):
                status, cause = "outdated", change
            else:
                found.append(record)
                continue
            label = scan.participant.removeprefix("sub-")
            message = f"{cause}; run it with {opt('participant_label', label or None)}"
            row = {"scan": scan.name, "status": status, "message": message}
            found.append(Record(row=row, options=options))
        return found

    def _warn_of_unchecked(self, rows: list[Row]) -> None:
        firsts = {group[0].name for group in scan_groups(self.scans)}  # the others are not checked
        done = [row for row in rows if row["status"] == "ok" and row["scan"] in firsts]
        if count := sum("pairing" not in row for row in done):
            warn(
                f"{opt('check', True)} belongs to the participant level, which processed "
                f"{counted(count, 'scan')} without it; run that level again with it"
            )

    def end(self) -> list[Row]:
        """Update links and reports after the groups, and return the rows of the selected scans."""
        level, wanted = self.request.analysis_level, {scan.name for scan in self.selected}
        scans = self.selected
        if level is None:  # the table also keeps participants from earlier calls
            scans = [
                scan
                for scan in self.scans
                if scan.name in wanted or Record.path(self.out, scan.name).exists()
            ]
        records = self._records(scans)
        for record in records:
            links.redirect(self.out, record, self.names)
        rows = [record.row for record in records]
        if level == "group" and self.request.check:
            self._warn_of_unchecked(rows)
        if level != "participant":
            derivative.warn_of_orphans(self.out, self.names)
            rows = write_reports(self.out, scans, records, Requests.read(self.out).lines())
        return [row for row in rows if row["scan"] in wanted]
