"""Cutting one run of a study into the derivative."""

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

from dipy_sc.base._messages import (
    FormatError,
    SchemeError,
    recorded_warnings,
    warn,
)
from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.paths import NIFTI_SUFFIXES, plus, suffix_among
from dipy_sc.io._files.processes import cleaned_if_stopped, turn_in
from dipy_sc.io._scans.bids import BidsScan
from dipy_sc.io._scans.companions import earlier_indices
from dipy_sc.io._scans.image import Image
from dipy_sc.io._scans.per_volume import Expected, TextFile
from dipy_sc.io._scans.scan import Attached, Scan
from dipy_sc.io._scans.sidecar import sidecar_of
from dipy_sc.io._scans.source import Source
from dipy_sc.jobs._made import Made, chosen_of
from dipy_sc.jobs._select import with_protocol
from dipy_sc.jobs._study import links, records
from dipy_sc.jobs._study.names import COMMON_SIDECAR, Names
from dipy_sc.jobs._study.options import Study
from dipy_sc.jobs._study.records import Record
from dipy_sc.jobs._study.shared import FEW, Shared, n_directions, shared_mark
from dipy_sc.jobs._target import Target, Writer
from dipy_sc.measure._assess import measure
from dipy_sc.measure._quality import table_row
from dipy_sc.schemes._subsample import choose_subset
from dipy_sc.table import _low_b, _protocols
from dipy_sc.table._table import Table


@dataclass(frozen=True)
class Run:
    """The parts and echoes of one acquisition, which get one choice."""

    study: Study
    scans: Sequence[BidsScan]
    names: Sequence[Names]

    def is_done(self, shared: int | None) -> bool:
        """Whether every scan has a result that is up to date; `shared` is the `shared_mark`."""
        out = self.study.out
        for scan, names in zip(self.scans, self.names, strict=True):
            record = Record.read(out, scan.name)
            if record is None or not record.ok or record.inputs is None:
                return False
            sidecar = plus(out / names.stem, ".json")
            if plus(names.stem, ".bvec").as_posix() not in record.outputs or not lexists(sidecar):
                return False
            changed = records.modified(scan) not in (None, record.modified)
            if changed or record.outdated_by(scan, out, self.study.shaping, shared):
                return False
        return True


@dataclass(frozen=True)
class _Opened:
    """A scan whose sidecar is the merged one that it inherits."""

    source: Source
    scan: Scan
    image: Image
    sidecar: TextFile
    intended_for: list[str]


def _open(study: Study, raw: BidsScan) -> _Opened:
    if raw.name.endswith(".nii") and plus(raw.image, ".gz").exists():
        raise FormatError("the same scan is also there as .nii.gz; remove one of them")
    source = study.source(raw)
    image, parsed = source.open(allow_3d=True)
    assert image is not None
    scan, metadata = source.scan(image, parsed), links.relinked(raw.metadata(), raw)
    if "SkullStripped" not in records.read_json(study.out / COMMON_SIDECAR):
        metadata.setdefault("SkullStripped", False)
    earlier = earlier_indices(raw.image, scan.n_volumes)
    expected = Expected(scan.n_volumes, scan.table, earlier, scan.affine)
    nearest = (raw.inherited(".json") or [raw.image])[-1]
    sidecar = sidecar_of(nearest, json.dumps(metadata, indent=2) + "\n", "utf-8", expected)
    image = image.checked(expected)
    attached = [
        Attached(image, "image", suffix_among(raw.image, NIFTI_SUFFIXES), "image"),
        Attached(sidecar, "sidecars", ".json", "sidecar"),
    ]
    scan = replace(scan, attach=lambda: attached)
    return _Opened(source, scan, image, sidecar, links.targets_in(metadata))


def _cut_alike(study: Study, scan: Scan, indices: Sequence[int], proven: bool | None) -> Made:
    cut = scan.cut(np.array(indices))
    return Made(cut, measure(cut.gradients, study.options), proven)


def _chosen(study: Study, opened: _Opened, leader: tuple[BidsScan, Table, Made] | None) -> Made:
    scan, options = opened.source.checked(opened.scan, study.options.exclude), study.options
    if leader is not None:
        first, table, made = leader
        if difference := _protocols.difference(scan.gradients, table):
            raise SchemeError(
                f"it is a part or an echo of the same run as {first.name}, but has another table: "
                f"{difference}; correct that, or give the two different run numbers"
            )
        return _cut_alike(study, scan, made.indices or (), made.proven)
    if study.same_indices:
        shared = Shared.read(study.out, study.shaping)
        if shared is None:
            raise SchemeError("another job has changed the options of the derivative meanwhile")
        return _cut_alike(study, scan, shared.indices_for(scan.gradients), None)
    like = None if options.like is None else with_protocol(opened.source, options)[1]
    return chosen_of(scan, choose_subset(scan.gradients, options, like))


def _choice(
    study: Study, opened: _Opened, leader: tuple[BidsScan, Table, Made] | None
) -> Made | None:
    """None for a scan that is to be carried through whole."""
    table = opened.scan.gradients
    count = n_directions(table)
    if count == 0 and not _low_b.doubt_about_b0s(table):
        if not table.b0s.all():
            warn("no volume has a direction, so it is copied whole")
        return None
    try:
        return _chosen(study, opened, leader)
    except SchemeError:
        if not 0 < count <= FEW:
            raise
    warn(f"it has only {count} direction(s), as a reverse-phase run may, so it is copied whole")
    return None


def _copy(opened: _Opened, prefix: Path) -> dict[str, str]:
    """Write a scan unchanged, and return its figures."""
    source, table, volumes = opened.source, opened.scan.gradients, np.arange(opened.scan.n_volumes)
    shutil.copyfile(source.path, plus(prefix, suffix_among(source.path, NIFTI_SUFFIXES)))
    for path in table.files:
        shutil.copyfile(path, plus(prefix, path.suffix))
    with Outputs() as outputs:
        opened.image.write({}, outputs)  # reads it through, and so finds any damage
        opened.sidecar.write({plus(prefix, ".json"): volumes}, outputs)
        outputs.write_lines(plus(prefix, "_indices.txt"), map(str, volumes))
    return {"n_volumes": str(len(table)), "n_b0": str(table.b0s.sum()), "action": "copied"}


def _write(opened: _Opened, made: Made, prefix: Path) -> dict[str, str]:
    """Write the chosen volumes, and return their figures."""
    Writer(Target(prefix=prefix, formats=["fsl"]), opened.scan, selects=True).write([made])
    assert made.quality is not None
    return table_row(made.quality) | {"proven": str(bool(made.proven)).lower(), "action": "cut"}


def _publish(out: Path, names: Names, files: Sequence[Path]) -> records.Marks:
    """Replace a scan's results by `files`, all together. Those that are the same stay."""
    wanted = {names.stem.with_name(file.name): file for file in files}
    for stale in set(names.all) - wanted.keys():
        (out / stale).unlink(missing_ok=True)  # it would not match the table
    with Outputs(overwrite=True) as outputs:
        for name, file in wanted.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            if not (out / name).exists() or not filecmp.cmp(file, out / name, shallow=False):
                shutil.move(file, outputs.stage(out / name))
    return {n.as_posix(): records.mark_of(out / n) for n in sorted(wanted) if n.suffix != ".json"}


class _Cutter:
    """Does the scans of a run in turn. The first that gets a choice leads the others."""

    def __init__(self, study: Study, scratch: Path, shared: int | None) -> None:
        self.study, self.scratch, self.shared = study, scratch, shared
        self.leader: tuple[BidsScan, Table, Made] | None = None

    def _done(self, raw: BidsScan, names: Names, record: Record) -> Record:
        opened, prefix = _open(self.study, raw), self.scratch / names.stem.name
        table, made = opened.scan.gradients, _choice(self.study, opened, self.leader)
        if made is not None and self.leader is None:
            self.leader = raw, table, made
        figures = _copy(opened, prefix) if made is None else _write(opened, made, prefix)
        return replace(
            record,
            row=record.row | {"status": "ok"} | figures,
            outputs=_publish(self.study.out, names, list(self.scratch.iterdir())),
            intended_for=opened.intended_for,
            table=records.stored_table(table),
            indices=None if made is None else made.indices,
        )

    def _withdraw(self, raw: BidsScan, names: Names, record: Record) -> None:
        """A failed scan has no results, unless all that is wrong is a file that was not fetched."""
        earlier = Record.read(self.study.out, raw.name)
        unfetched = None in (record.inputs or {}).values()
        if not (unfetched and earlier is not None and earlier.options == record.options):
            _publish(self.study.out, names, [])

    def cut(self, raw: BidsScan, names: Names) -> None:
        """The record's message is the failure, or else any warnings."""
        record = Record(
            row={"scan": raw.name, "status": "failed"},
            options=self.study.shaping,
            shared=self.shared,
            inputs=records.input_marks(raw),
            modified=records.modified(raw),
        )
        clear = partial(shutil.rmtree, self.scratch, ignore_errors=True)
        clear()  # a job that was killed may have left it
        try:
            with cleaned_if_stopped(clear), recorded_warnings() as messages:
                self.scratch.mkdir()
                record = self._done(raw, names, record)
        except Exception as error:  # whatever one scan does, the others must go on
            messages = [error.template if isinstance(error, SchemeError) else repr(error)]
            with suppress(OSError):
                self._withdraw(raw, names, record)
        finally:
            clear()
        if messages:
            record.row["message"] = " ".join(" | ".join(messages).split())
        record.write(self.study.out)


def cut_run(run: Run) -> None:
    """Bring a run's results and records up to date. If another job is at it, wait for that."""
    study = run.study
    home = Record.path(study.out, run.scans[0].name)
    home.parent.mkdir(parents=True, exist_ok=True)
    with turn_in(home.parent, f"-{home.stem}"):
        shared = shared_mark(study.out, study.shaping)
        if not run.is_done(shared):
            cutter = _Cutter(study, home.with_name(f".{home.stem}"), shared)
            for scan, names in zip(run.scans, run.names, strict=True):
                cutter.cut(scan, names)
