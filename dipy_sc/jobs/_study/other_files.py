"""The files of a study besides its diffusion scans, which `as_raw` brings into the output.

Images are hard links where possible, since a symbolic link would lead nowhere inside a container.
All other files are copies, so that editing one never changes the input.
"""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from dipy_sc.base._messages import opt, warn
from dipy_sc.io._files.outputs import temporary_path
from dipy_sc.io._files.paths import is_image
from dipy_sc.io._files.processes import cleanup_on_signal, locked_folder
from dipy_sc.io._scans.bids import BidsScan, is_scan_file
from dipy_sc.jobs._study.names import DESCRIPTION, LOGS, PAGE, TABLE
from dipy_sc.jobs._study.records import fingerprint, read_json, write_if_changed

SHARED_FOLDERS = ("phenotype", "stimuli")  # the other top-level folders are not raw data


def _files_in(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def _participant_files(folder: Path, scans: Sequence[BidsScan]) -> list[Path]:
    """Return a participant's files that are not written from the diffusion scans."""
    lists = {path for scan in scans for path in scan.lists}
    levels = ("dwi", "sub-", "ses-")  # the folders from which a scan reads or inherits files
    return [
        path
        for path in _files_in(folder)
        if not (is_scan_file(path) and path.parent.name.startswith(levels)) and path not in lists
    ]


def warn_of_left_behind(scans: Sequence[BidsScan]) -> None:
    """Name the files that a later pipeline needs, and that a derivative does not contain."""
    root, kinds = scans[0].root, set()
    for participant in {scan.participant for scan in scans}:
        for path in _participant_files(root / participant, [s for s in scans if s.lists]):
            if path.parent.name in ("anat", "fmap"):
                kinds.add(path.parent.name)
            elif path.parent.name == "dwi" and path.name.startswith("sub-"):
                kinds.add("*_" + path.name.partition(".")[0].rpartition("_")[2])
    if kinds:
        named = ", ".join(sorted(kinds, key=lambda kind: (kind.startswith("*"), kind)))
        warn(
            f"the derivative does not contain the study's {named} "
            "files, which preprocessing or reconstruction may need; for a dataset that replaces "
            f"the original, pass {opt('as_raw', True)} with a new output folder"
        )


def _state(path: Path) -> list[int] | int | None:
    """Return a value that is equal for a file and its copy, or None if there is no such file."""
    if not path.exists():
        return None
    return [path.stat().st_size, int(path.stat().st_mtime)] if is_image(path) else fingerprint(path)


def _place(source: Path, target: Path) -> None:
    """Replace `target` atomically. A file that is not yet fetched becomes a symbolic link."""
    target.parent.mkdir(parents=True, exist_ok=True)
    staged, real = temporary_path(target), source.resolve()
    try:
        with cleanup_on_signal(staged.unlink):
            with suppress(OSError):
                if not real.exists():
                    staged.symlink_to(real)
                elif is_image(source):
                    os.link(real, staged)
            if real.exists() and not staged.exists():
                shutil.copyfile(real, staged)
                os.utime(staged, (real.stat().st_atime, real.stat().st_mtime))
            if os.path.lexists(staged):
                staged.replace(target)
    finally:
        staged.unlink(missing_ok=True)


def _update(bids: Path, out: Path, group: str, sources: Sequence[Path], overwrite: bool) -> None:
    """Bring a group of files up to date, but keep those that the user has edited in the output."""
    record = out / LOGS / f"{group}_files.json"
    record.parent.mkdir(parents=True, exist_ok=True)
    with locked_folder(record.parent, f"-{group}"):
        placed, conflicts = read_json(record), []
        # If a whole session is gone, `warn_of_removed` leaves its files to the user.
        present = [name for name in placed if (bids / name).parent.parent.exists()]
        gone = [name for name in present if not os.path.lexists(bids / name)]
        for name in [*(path.relative_to(bids).as_posix() for path in sources), *gone]:
            source, target = bids / name, out / name
            folder = target.parent.resolve()
            if folder == source.parent.resolve() or (
                folder.is_relative_to(bids.resolve()) and not folder.is_relative_to(out.resolve())
            ):
                continue  # the user has linked this folder to the input, which is never changed
            wanted, found = _state(source), _state(target)
            edited = found not in (None, wanted, placed.get(name))
            if name in gone:
                if not edited and ".." not in Path(name).parts and target.is_relative_to(out):
                    target.unlink(missing_ok=True)
                del placed[name]
            elif edited and not overwrite:
                conflicts += [name] if wanted not in (None, placed.get(name)) else []
            elif wanted is not None or found is None:
                if wanted != found or target.is_symlink() or not target.exists():
                    _place(source, target)
                placed[name] = wanted
        write_if_changed(record, json.dumps(placed, sort_keys=True) + "\n")
    if conflicts:
        warn(
            f"{len(conflicts)} file(s), such as {conflicts[0]}, were edited in {out} and differ "
            f"from the study's; they were kept, and {opt('overwrite', True)} replaces them"
        )


def warn_of_removed(bids: Path, out: Path) -> None:
    """Name the participants and sessions of the output that the study no longer has."""
    folders = (
        path.relative_to(out) for each in ("sub-*/", "sub-*/ses-*/") for path in out.glob(each)
    )
    removed = [
        str(out / f) for f in folders if (bids / f.parent).exists() and not (bids / f).exists()
    ]
    if removed:
        warn(f"the study no longer has {', '.join(sorted(removed))}; delete what you do not need")


def bring_dataset_files(bids: Path, out: Path, overwrite: bool) -> None:
    """Bring the top-level files, such as participants.tsv, and the shared folders."""
    files = [
        path
        for path in sorted(bids.iterdir())
        if not (path.is_dir() or path.name.startswith(".") or is_scan_file(path))
        and path.name not in (DESCRIPTION, TABLE, PAGE)
    ]
    files += [path for name in SHARED_FOLDERS for path in _files_in(bids / name)]
    _update(bids, out, "dataset", files, overwrite)


def bring_participant_files(
    folder: Path, out: Path, scans: Sequence[BidsScan], sessions: set[str], overwrite: bool
) -> None:
    """Bring a participant's files. Of sessions other than the given ones, only anat is needed."""

    def is_wanted(parts: tuple[str, ...]) -> bool:
        in_other = sessions and parts[0].startswith("ses-") and parts[0] not in sessions
        return not in_other or parts[1:2] == ("anat",)

    files = [p for p in _participant_files(folder, scans) if is_wanted(p.relative_to(folder).parts)]
    _update(folder.parent, out, folder.name, files, overwrite)
