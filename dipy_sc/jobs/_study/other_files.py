"""The files of a study besides its diffusion scans, which `as_raw` brings into the output.

They are copies, so that changing one never changes the input. Only on request are images hard
links. A symbolic link would lead nowhere inside a container.
"""

import errno
import json
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from dipy_sc.base._messages import FormatError, opt, warn
from dipy_sc.io._files.copies import copy_file, is_unfetched
from dipy_sc.io._files.outputs import temporary_path
from dipy_sc.io._files.paths import is_image
from dipy_sc.io._files.processes import cleanup_on_signal, locked_folder
from dipy_sc.io._scans.bids import BidsScan, is_scan_file
from dipy_sc.jobs._study.names import DESCRIPTION, LOGS, PAGE, TABLE
from dipy_sc.jobs._study.records import fingerprint, read_json, write_if_changed

SHARED_FOLDERS = ("phenotype", "stimuli")  # the other top-level folders are not raw data


def _refuse_loop(path: Path, above: Sequence[Path]) -> None:
    try:
        status = path.stat()
        is_loop = any(os.path.samestat(status, folder.stat()) for folder in above)
    except OSError as error:
        is_loop = error.errno == errno.ELOOP
    if is_loop:
        raise FormatError(f"the link {path} leads back to itself, in a loop; remove that link")


def _files_in(folder: Path, above: Sequence[Path] = ()) -> Iterator[Path]:
    above = [*(above or [folder.parent]), folder]
    for path in sorted(folder / name for name in os.listdir(folder) if not name.startswith(".")):
        if path.is_symlink():
            _refuse_loop(path, above)
        yield from _files_in(path, above) if path.is_dir() else [path]


def participant_files(folder: Path, scans: Sequence[BidsScan]) -> list[Path]:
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
        files: list[Path] = []
        with suppress(FormatError):  # a loop of links is no obstacle here
            files = participant_files(root / participant, [s for s in scans if s.lists])
        for path in files:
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


def _is_left_out(name: str, sessions: set[str]) -> bool:
    """Return whether a path lies in another session, of which only anat is needed."""
    match = re.search(r"(?:^|[/:])(ses-[^/]+)/(?!anat/)", name)
    return bool(sessions and match and match[1] not in sessions)


def _without_other_sessions(source: Path, sessions: set[str]) -> bytes | None:
    """Return a file's content without its references to what is left out, if it has any."""
    if not sessions or source.suffix != ".json":
        return None
    content = read_json(source)
    given = content.get("IntendedFor", [])
    named = given if isinstance(given, list) else [given]
    kept = [name for name in named if not _is_left_out(str(name), sessions)]
    if kept == named:
        return None
    others = {key: value for key, value in content.items() if key != "IntendedFor"}
    return (
        json.dumps(content | {"IntendedFor": kept} if kept else others, indent=2) + "\n"
    ).encode()


@dataclass
class Copier:
    """Brings the files of a study up to date in the output, but keeps those edited there."""

    bids: Path
    out: Path
    overwrite: bool
    link: bool
    n_changed: int = 0
    unfetched: list[str] = field(default_factory=list)

    def _place(self, source: Path, target: Path, content: bytes | None) -> None:
        """Replace `target` atomically. A file that is not yet fetched becomes a symbolic link."""
        target.parent.mkdir(parents=True, exist_ok=True)
        staged, real = temporary_path(target), source.resolve()
        try:
            with cleanup_on_signal(staged.unlink):
                with suppress(OSError):
                    if not real.exists():
                        staged.symlink_to(real)
                    elif self.link and is_image(source):
                        os.link(real, staged)
                if content is not None:
                    staged.write_bytes(content)
                elif real.exists() and not staged.exists():
                    copy_file(real, staged)
                if os.path.lexists(staged):
                    staged.replace(target)
                    self.n_changed += 1
        finally:
            staged.unlink(missing_ok=True)

    def _is_unwanted_link(self, source: Path, target: Path) -> bool:
        """Return whether writing to `target` would change the source, though no link is wanted."""
        shared = source.exists() and target.exists() and source.samefile(target)
        return shared and (target.is_symlink() or not self.link)

    def _is_in_study(self, name: str) -> bool:
        """Return whether the user has linked a file's folder to the input, which never changes."""
        folder = (self.out / name).parent.resolve()
        return folder == (self.bids / name).parent.resolve() or (
            folder.is_relative_to(self.bids.resolve())
            and not folder.is_relative_to(self.out.resolve())
        )

    def _update(self, group: str, sources: Sequence[Path], sessions: set[str]) -> None:
        bids, out, record = self.bids, self.out, self.out / LOGS / f"{group}_files.json"
        record.parent.mkdir(parents=True, exist_ok=True)
        with locked_folder(record.parent, f"-{group}"):
            placed, conflicts = read_json(record), []
            # If a whole session is gone, `warn_of_removed` leaves its files to the user.
            present = [name for name in placed if (bids / name).parent.parent.exists()]
            gone = [name for name in present if not os.path.lexists(bids / name)]
            for name in [*(path.relative_to(bids).as_posix() for path in sources), *gone]:
                if self._is_in_study(name):
                    continue
                source, target = bids / name, out / name
                content = _without_other_sessions(source, sessions)
                wanted = _state(source) if content is None else zlib.crc32(content)
                found = _state(target)
                if found is None and target.is_symlink() and target.resolve() != source.resolve():
                    found = placed.get(name)  # git-annex has dropped it from the output
                edited = found not in (None, wanted, placed.get(name))
                if name in gone:
                    if not edited and ".." not in Path(name).parts and target.is_relative_to(out):
                        target.unlink(missing_ok=True)
                        self.n_changed += 1
                    del placed[name]
                elif edited and not self.overwrite:
                    conflicts += [name] if wanted not in (None, placed.get(name)) else []
                elif wanted is not None or found is None:
                    is_missing = not os.path.lexists(target)
                    if wanted != found or is_missing or self._is_unwanted_link(source, target):
                        self._place(source, target, content)
                    placed[name] = wanted
                    self.unfetched += [name] if is_unfetched(source) else []
            write_if_changed(record, json.dumps(placed, sort_keys=True) + "\n")
        if conflicts:
            warn(
                f"{len(conflicts)} file(s), such as {conflicts[0]}, were edited in {out} and "
                f"differ from the study's; they were kept, and {opt('overwrite', True)} replaces "
                "them"
            )

    def bring_dataset_files(self) -> None:
        """Bring the top-level files, such as participants.tsv, and the shared folders."""
        self._update("dataset", dataset_files(self.bids), set())

    def bring_participant_files(self, name: str, files: Sequence[Path], sessions: set[str]) -> None:
        """Bring a participant's files of the given sessions, and of those in the output already."""
        if sessions:
            earlier = (self.out / name).glob("ses-*/*/")
            sessions = sessions | {path.parent.name for path in earlier if path.name != "anat"}
        names = {path: path.relative_to(self.bids).as_posix() for path in files}
        self._update(name, [p for p in files if not _is_left_out(names[p], sessions)], sessions)

    def warn(self) -> None:
        """Warn of files that are not yet fetched, and of what hard links risk."""
        if self.unfetched:
            warn(
                f"{len(self.unfetched)} file(s) of the study, such as {self.unfetched[0]}, are not "
                f"fetched, so {self.out} is incomplete; fetch them, in a DataLad clone with "
                "`datalad get`, and run this again"
            )
        if self.link:
            warn(
                f"with {opt('link', True)}, the images that are not subsampled are hard links: "
                f"saving over one in {self.out}, or changing its permissions as `git annex add` "
                "does, changes the original too"
            )


def dataset_files(bids: Path) -> list[Path]:
    """Return the top-level files and those of the shared folders."""
    files = [
        path
        for path in sorted(bids.iterdir())
        if not (path.is_dir() or path.name.startswith(".") or is_scan_file(path))
        and path.name not in (DESCRIPTION, TABLE, PAGE)
    ]
    for path in files:
        _refuse_loop(path, ())
    shared = [bids / name for name in SHARED_FOLDERS if (bids / name).is_dir()]
    return files + [path for folder in shared for path in _files_in(folder)]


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
