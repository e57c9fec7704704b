"""Subsampling one group of a study's scans into the derivative."""

import filecmp
import json
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from os.path import lexists
from pathlib import Path

import numpy as np

from dipy_sc.base import _checks
from dipy_sc.base._messages import (
    FormatError,
    SchemeError,
    listed_volumes,
    recorded_warnings,
    warn,
)
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import NIFTI_SUFFIXES, append_suffix, is_image, matching_suffix
from dipy_sc.io._files.processes import cleanup_on_signal, end_with_parent, locked_folder
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.io._scans.companions import saved_indices
from dipy_sc.io._scans.image import Image
from dipy_sc.io._scans.lists import open_list
from dipy_sc.io._scans.per_volume import Expected, TextFile
from dipy_sc.io._scans.scan import Scan, ScanFile
from dipy_sc.io._scans.sidecar import sidecar_of
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._check import checked
from dipy_sc.jobs._result import Result, result_of_choice
from dipy_sc.jobs._select import with_protocol
from dipy_sc.jobs._study import links, records
from dipy_sc.jobs._study.names import COMMON_SIDECAR, Names
from dipy_sc.jobs._study.options import Study
from dipy_sc.jobs._study.protocols import FEW_DIRECTIONS, axes_of, n_directions
from dipy_sc.jobs._study.records import Record, Shared
from dipy_sc.jobs._study.shared_indices import SharedIndices, shared_of
from dipy_sc.jobs._target import Target, Writer
from dipy_sc.measure._assess import quality_of
from dipy_sc.measure._check.result import NAMES, answer, having
from dipy_sc.measure._quality import table_row
from dipy_sc.schemes._pool import Pool
from dipy_sc.schemes._subsample import SubsetOptions, choose_subset
from dipy_sc.table import _low_b, _protocols
from dipy_sc.table._table import Table


@dataclass(frozen=True)
class ScanGroup:
    """The parts and echoes of one acquisition, which are all subsampled with the same indices."""

    study: Study
    scans: Sequence[BidsScan]
    names: Sequence[Names]

    def is_done(self, shared: Shared) -> bool:
        """Return whether all results are up to date, and have been checked if that is asked."""
        out = self.study.out
        for scan, names in zip(self.scans, self.names, strict=True):
            record = Record.read(out, scan.name)
            if record is None or not record.ok or record.inputs is None:
                return False
            if self.study.check and scan is self.scans[0] and "pairing" not in record.row:
                return False
            sidecar = append_suffix(out / names.stem, ".json")
            if append_suffix(names.stem, ".bvec").as_posix() not in record.outputs or not lexists(
                sidecar
            ):
                return False
            changed = records.modified(scan) not in (None, record.modified)
            if changed or record.outdated_by(scan, out, self.study.result_options, shared):
                return False
        return True


@dataclass(frozen=True)
class _OpenScan:
    """An opened scan, whose sidecar holds the merged metadata that it inherits."""

    raw: BidsScan
    source: Source
    scan: Scan
    image: Image
    sidecar: TextFile
    lists: dict[str, TextFile]
    intended_for: list[str]


def _open_lists(names: Names, n_volumes: int) -> dict[str, TextFile]:
    """Open the scan's further lists, by the names of their results, and warn of other files."""
    found = {}
    for path, name in names.lists.items():
        with suppress(SchemeError):
            if not is_image(path):
                found[name] = open_list(path, n_volumes)
        if name not in found:
            warn(
                f"{path.name} is left behind, since it is not a text file with an entry for each "
                "volume"
            )
    return found


def _open(study: Study, raw: BidsScan, names: Names) -> _OpenScan:
    if raw.name.endswith(".nii") and append_suffix(raw.image, ".gz").exists():
        raise FormatError("the same scan is also there as .nii.gz; remove one of them")
    source = study.source(raw)
    image, parsed = source.open(allow_3d=True)
    assert image is not None
    scan, metadata, targets = source.scan(image, parsed), raw.metadata(), []
    if not study.as_raw:  # there, all names stay, and so do the links
        metadata = links.relinked(metadata, raw)
        targets = links.targets_in(metadata)
        if "SkullStripped" not in records.read_json(study.out / COMMON_SIDECAR):
            metadata.setdefault("SkullStripped", False)
    earlier = saved_indices(raw.image, scan.n_volumes)
    expected = Expected(scan.n_volumes, scan.table, earlier, scan.affine)
    nearest = (raw.inherited(".json") or [raw.image])[-1]
    sidecar = sidecar_of(nearest, json.dumps(metadata, indent=2) + "\n", "utf-8", expected)
    image = image.checked(expected)
    scan_files = [
        ScanFile(image, "image", matching_suffix(raw.image, NIFTI_SUFFIXES), "image"),
        ScanFile(sidecar, "sidecars", ".json", "sidecar"),
    ]
    scan = replace(scan, open_files=lambda: scan_files)
    return _OpenScan(raw, source, scan, image, sidecar, _open_lists(names, scan.n_volumes), targets)


def _apply_indices(
    options: SubsetOptions, scan: Scan, indices: Sequence[int], proven: bool | None
) -> Result:
    volumes = np.array(indices)
    shelled = Pool.of(scan.gradients, options, allow_qspace=True).shelled
    return Result(scan.take(volumes), quality_of(shelled, volumes, options), proven)


def _choose_volumes(
    study: Study, opened: _OpenScan, reference: tuple[BidsScan, Table, Result] | None
) -> Result:
    options = study.options_for([opened.raw], opened.scan.gradients)
    scan = opened.source.checked(opened.scan, options.exclude)
    if reference is not None:
        first, table, result = reference
        if difference := _protocols.difference(scan.gradients, table):
            raise SchemeError(
                f"it is a part or an echo of the same run as {first.name}, but has another table: "
                f"{difference}; correct that, or give the two different run numbers"
            )
        return _apply_indices(options, scan, result.indices or (), result.proven)
    if study.same_indices:
        shared = SharedIndices.read(study.out, study.result_options)
        if shared is None:
            raise SchemeError("another job has changed the options of the derivative meanwhile")
        return _apply_indices(options, scan, shared.indices_for(scan.gradients), None)
    like = None if options.like is None else with_protocol(opened.source, options)[1]
    return result_of_choice(scan, choose_subset(scan.gradients, options, like))


def _choose_unless_copied(
    study: Study, opened: _OpenScan, reference: tuple[BidsScan, Table, Result] | None
) -> Result | None:
    """Choose the volumes of a scan, or return None if it is to be copied whole."""
    table = opened.scan.gradients
    count = n_directions(table)
    if count == 0 and not _low_b.b0_ambiguity(table):
        if not table.b0s.all():
            warn("no volume has a direction, so it is copied whole")
        return None
    try:
        return _choose_volumes(study, opened, reference)
    except SchemeError:
        if not 0 < count <= FEW_DIRECTIONS:
            raise
    warn(
        f"it has only {count} direction(s), like a run with reversed phase encoding, so it is "
        "copied whole"
    )
    return None


def _n_excluded(study: Study, opened: _OpenScan) -> int:
    table = opened.scan.gradients
    return len(_checks.listed(study.excluding([opened.raw], table).exclude or ()))


def _copy(opened: _OpenScan, prefix: Path) -> dict[str, str]:
    """Copy a scan unchanged, and return its columns of the quality table."""
    source, table, volumes = opened.source, opened.scan.gradients, np.arange(opened.scan.n_volumes)
    shutil.copyfile(
        source.path, append_suffix(prefix, matching_suffix(source.path, NIFTI_SUFFIXES))
    )
    for path in table.files:
        shutil.copyfile(path, append_suffix(prefix, path.suffix))
    with Outputs() as outputs:
        opened.image.write({}, outputs)  # reads the whole image, to detect damage
        opened.sidecar.write({append_suffix(prefix, ".json"): volumes}, outputs)
        outputs.write_lines(append_suffix(prefix, "_indices.txt"), map(str, volumes))
    return {"n_volumes": str(len(table)), "n_b0": str(table.b0s.sum()), "action": "copied"}


def _write(opened: _OpenScan, result: Result, prefix: Path) -> dict[str, str]:
    """Write the chosen volumes, and return their columns of the quality table."""
    Writer(Target(prefix=prefix, formats=["fsl"]), opened.scan, selects=True).write([result])
    assert result.quality is not None
    return table_row(result.quality) | {"proven": str(bool(result.proven)).lower(), "action": "cut"}


def _checked(opened: _OpenScan) -> dict[str, str]:
    """Return the columns of a check of the table, and its answer if something is wrong."""
    image = opened.image
    found = checked(opened.scan.gradients, image.volumes(), image.shape, opened.scan.affine, None)
    columns = {name: getattr(found, name) for name in NAMES}
    if having(found, "wrong"):
        return columns | {"check": answer(found).rstrip(".")}
    suspects = found.suspect_volumes
    return columns | ({"check": f"suspect {listed_volumes(suspects)}"} if len(suspects) else {})


def _publish(out: Path, names: Names, files: Sequence[Path]) -> records.Fingerprints:
    """Atomically replace a scan's results by `files`. Identical files are left untouched."""
    wanted = {names.stem.with_name(file.name): file for file in files}
    for stale in set(names.all) - wanted.keys():
        (out / stale).unlink(missing_ok=True)  # it would not match the table
    with Outputs(overwrite=True) as outputs:
        for name, file in wanted.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            if not (out / name).exists() or not filecmp.cmp(file, out / name, shallow=False):
                shutil.move(file, outputs.stage(out / name))
    return {
        n.as_posix(): records.fingerprint(out / n) for n in sorted(wanted) if n.suffix != ".json"
    }


class _GroupSubsampler:
    """Subsamples the scans of a group in order, reusing the indices of the first for the others."""

    def __init__(self, study: Study, scratch: Path, shared: int | None) -> None:
        self.study, self.scratch, self.shared = study, scratch, shared
        self.reference: tuple[BidsScan, Table, Result] | None = None

    def _write_results(self, raw: BidsScan, names: Names, record: Record) -> Record:
        opened, prefix = _open(self.study, raw, names), self.scratch / names.stem.name
        table, result = (
            opened.scan.gradients,
            _choose_unless_copied(self.study, opened, self.reference),
        )
        if result is not None and self.reference is None:
            self.reference = raw, table, result
        earlier = Record.read(self.study.out, raw.name)
        for path in set(map(Path, earlier.outputs if earlier else ())) - set(names.all):
            if path.parent == names.stem.parent and path.name.startswith(names.stem.name):
                (self.study.out / path).unlink(missing_ok=True)  # its source is gone
        if result is None and self.study.request(raw).get("exclude"):
            warn("its excluded volumes are kept, since it is copied whole")
        columns = _copy(opened, prefix) if result is None else _write(opened, result, prefix)
        columns["n_excluded"] = str(0 if result is None else _n_excluded(self.study, opened))
        is_first = self.reference is None or self.reference[0] is raw  # not a phase image
        columns |= _checked(opened) if self.study.check and is_first else {}
        volumes = np.arange(len(table)) if result is None else np.array(result.indices)
        with Outputs() as outputs:
            for name, each in opened.lists.items():
                each.write({self.scratch / name: volumes}, outputs)
        return replace(
            record,
            row=record.row | {"status": "ok"} | columns,
            outputs=_publish(self.study.out, names, list(self.scratch.iterdir())),
            intended_for=opened.intended_for,
            table=records.stored_table(table),
            axes=axes_of(opened.scan.affine),
            indices=None if result is None else result.indices,
        )

    def _remove_results(self, raw: BidsScan, names: Names, record: Record) -> None:
        """Remove a failed scan's results, unless it failed only because a file is not fetched."""
        earlier = Record.read(self.study.out, raw.name)
        unfetched = None in (record.inputs or {}).values()
        if not (unfetched and earlier is not None and earlier.options == record.options):
            _publish(self.study.out, names, [])

    def subsample(self, raw: BidsScan, names: Names) -> None:
        """Subsample one scan and write its record, with the error or warnings as its message."""
        record = Record(
            row={"scan": raw.name, "status": "failed"},
            options=self.study.result_options,
            shared=self.shared,
            request=self.study.request(raw),
            inputs=records.input_fingerprints(raw),
            modified=records.modified(raw),
        )
        clear = partial(shutil.rmtree, self.scratch, ignore_errors=True)
        clear()  # a killed job may have left the scratch folder
        try:
            with cleanup_on_signal(clear), recorded_warnings() as messages:
                self.scratch.mkdir()
                record = self._write_results(raw, names, record)
        except Exception as error:  # the failure of one scan must not stop the others
            messages = [error.template if isinstance(error, SchemeError) else repr(error)]
            with suppress(OSError):
                self._remove_results(raw, names, record)
        finally:
            clear()
        if messages:
            record.row["message"] = " ".join(" | ".join(messages).split())
        record.write(self.study.out)


def subsample_group(group: ScanGroup) -> None:
    """Bring a group's results and records up to date, waiting for any other job on it."""
    study = group.study
    end_with_parent()
    record_path = Record.path(study.out, group.scans[0].name)
    record_path.parent.mkdir(parents=True, exist_ok=True)
    with locked_folder(record_path.parent, f"-{record_path.stem}"):
        shared = shared_of(study.out, study.result_options, study.request)
        if not group.is_done(shared):
            subsampler = _GroupSubsampler(
                study, record_path.with_name(f".{record_path.stem}"), shared.fingerprint
            )
            for scan, names in zip(group.scans, group.names, strict=True):
                subsampler.subsample(scan, names)
