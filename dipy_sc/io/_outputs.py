"""Outputs that appear whole or not at all, and never replace an input."""

import contextlib
import os
import secrets
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Self

from dipy_sc.base._messages import FormatError, opt

LEFTOVERS = ".dipy-sc-*.part"  # the temporary names; only a killed process leaves any


def _beside(path: Path) -> Path:
    return path.with_name(LEFTOVERS.replace("*", secrets.token_hex(6)))


class Outputs:
    """Files written under temporary names, and put in place together when the block ends well."""

    def __init__(self, inputs: Iterable[Path] = (), overwrite: bool = False) -> None:
        self._inputs, self._overwrite = list(inputs), overwrite
        self._staged: dict[Path, Path] = {}

    def check(self, paths: Iterable[Path]) -> None:
        """Refuse paths that may not be written. Call it before long work, to fail early."""
        seen = {os.path.realpath(path) for path in self._staged}
        for path in paths:
            if os.path.realpath(path) in seen:
                raise FormatError(f"two outputs would both be {path}")
            seen.add(os.path.realpath(path))
            if not os.path.isdir(path.parent):
                raise FormatError(f"cannot write {path}: there is no folder {path.parent}")
            if not os.access(path.parent, os.W_OK):
                raise FormatError(f"cannot write {path}: no permission in {path.parent}")
            if os.path.isdir(path):
                raise FormatError(f"cannot write {path}: it is a folder")
            if os.path.exists(path) and any(map(path.samefile, self._inputs)):
                raise FormatError(
                    f"{path} is an input, and is never overwritten; choose another name"
                )
            if os.path.lexists(path) and not self._overwrite:
                raise FormatError(
                    f"{path} exists; choose another name, or pass {opt('overwrite', True)}"
                )

    def stage(self, path: Path) -> Path:
        """Where to write what is to become `path`."""
        self.check([path])
        self._staged[path] = _beside(path)
        return self._staged[path]

    def write_lines(self, path: Path, lines: Iterable[str]) -> None:
        """Stage a text file."""
        self.stage(path).write_bytes(
            "".join(f"{line}\n" for line in lines).encode(errors="replace")
        )

    @property
    def paths(self) -> list[Path]:
        """The outputs so far."""
        return list(self._staged)

    def __enter__(self) -> Self:
        return self

    def _commit(self) -> None:
        """Put all files in place, or else put back what was there."""
        displaced: dict[Path, Path] = {}
        placed = []
        try:
            for path in filter(os.path.lexists, self._staged):
                displaced[path] = path.replace(_beside(path))
            for path, staged in self._staged.items():
                placed.append(staged.replace(path))
        except BaseException:
            for path in placed:
                path.unlink()
            for path, old in displaced.items():
                old.replace(path)
            raise
        for old in displaced.values():
            old.unlink()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        try:
            if error is None:
                self._commit()
        except OSError as failure:
            error = failure
        finally:
            for staged in self._staged.values():
                with contextlib.suppress(OSError):
                    staged.unlink()
        if isinstance(error, OSError):
            names = ", ".join(map(str, self.paths[:3]))
            raise FormatError(
                f"cannot write {names}: {(error.strerror or str(error)).lower()}"
            ) from error
