"""Preserving the related files of a result, since Nipype deletes unconnected outputs.

Nipype keeps a node's `_nipype` folder, so that folder gets a copy of each table and sidecar and a
symlink to each image. A downstream node reads from there if the files beside its input were
deleted.
"""

import contextlib
import shutil
from collections.abc import Iterable
from pathlib import Path

from dipy_sc.io._files.paths import is_image
from dipy_sc.io._scans.source import related_files

_PRESERVED = Path("_nipype", "dipy-sc")


def preserve_related_files(paths: Iterable[Path], folder: Path) -> None:
    """Preserve the files that were written in `folder`, if that is a node's working folder."""
    if not (folder / "_inputs.pklz").exists():
        return
    (folder / _PRESERVED).mkdir(parents=True, exist_ok=True)
    for path in paths:
        if not is_image(path):
            shutil.copyfile(path, folder / _PRESERVED / path.name)
            continue
        # Without symlinks, the next node reports the missing file.
        with contextlib.suppress(OSError):
            (folder / _PRESERVED / path.name).symlink_to(Path("..", "..", path.name))


def locate_with_related(name: str | Path) -> Path:
    """Return the file or its preserved copy, whichever has more related files beside it."""
    path = Path(name)
    preserved = path.parent / _PRESERVED / path.name
    return (
        preserved
        if preserved.exists() and len(related_files(preserved)) > len(related_files(path))
        else path
    )
