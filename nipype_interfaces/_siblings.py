"""Keeping a result's files together, although Nipype deletes the outputs that nothing asks for.

It spares a node's `_nipype` folder. So that gets a copy of each table and sidecar, and a link to
each image; a later node of ours reads there if a file has lost those beside it.
"""

import contextlib
import shutil
from collections.abc import Iterable
from pathlib import Path

from dipy_sc.io._files.paths import is_image
from dipy_sc.io._scans.source import found_beside

_SPARED = Path("_nipype", "dipy-sc")


def keep_together(paths: Iterable[Path], folder: Path) -> None:
    """For the files that were written in `folder`, if that is a node's."""
    if not (folder / "_inputs.pklz").exists():
        return
    (folder / _SPARED).mkdir(parents=True, exist_ok=True)
    for path in paths:
        if not is_image(path):
            shutil.copyfile(path, folder / _SPARED / path.name)
            continue
        with contextlib.suppress(OSError):  # without links, the later node says what is missing
            (folder / _SPARED / path.name).symlink_to(Path("..", "..", path.name))


def reunited(name: str | Path) -> Path:
    """The file, at the place where most of those that belong with it are."""
    path = Path(name)
    spared = path.parent / _SPARED / path.name
    return (
        spared if spared.exists() and len(found_beside(spared)) > len(found_beside(path)) else path
    )
