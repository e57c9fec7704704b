"""Decoding and normalising text files. Every text input is read through this module."""

import codecs
import os
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from dipy_sc.base._checks import MAX_FILE_BYTES, MAX_VOLUMES
from dipy_sc.base._messages import FormatError

PathLike = str | os.PathLike[str]

LINE_END = re.compile(r"\r*\n|\r")
COMMENT_MARKS = ("#", "%", "//", "```")

MAX_LINES = 10 * MAX_VOLUMES  # a GE file with every block has 45,000
# Spellings of NaN by spreadsheets and C libraries. Those that start with # would otherwise be read
# as comments.
_NAN = re.compile(r"#(N/A|DIV/0!|VALUE!|NUM!)|\b1\.#(IND|QNAN)\d*|\bnan\(ind\)", re.I)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Typographic minus signs and dashes become "-". Zero-width characters and the DOS end-of-file mark
# are removed.
_REPLACEMENTS = {0x2212: "-", 0x2013: "-"} | dict.fromkeys(
    [0xFEFF, 0x200B, 0x200E, 0x200F, 0x1A], ""
)


def as_path(value: object, name: str) -> Path:
    """Return a user's argument as a Path, or raise if it cannot be one."""
    if not isinstance(value, str | os.PathLike) or "\0" in str(value) or not str(value):
        raise FormatError(f"{name} must be the path of a file, not {value!r}")
    return Path(value)


def unreadable(path: Path, error: OSError) -> FormatError:
    """Return the FormatError that reports an OSError from reading `path`."""
    if isinstance(error, FileNotFoundError) and path.is_symlink():
        return FormatError(
            f"{path} is a link to a file that is not there; fetch it, in a DataLad clone with "
            "`datalad get`"
        )
    return FormatError(f"cannot read {path}: {(error.strerror or str(error)).lower()}")


def decoded(data: bytes) -> tuple[str, str]:
    """Return the text, with any byte-order mark, and the codec that restores the same bytes."""
    codec = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if codec is None and data[:200].count(0) > len(data[:200]) / 3:
        codec = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(codec or "utf-8"), codec or "utf-8"
    except UnicodeDecodeError:
        # Only comments and titles contain non-ASCII text, so the exact code page does not matter.
        return data.decode("cp1252", "surrogateescape"), "cp1252"


def encoded(text: str, codec: str) -> bytes:
    """Encode text as the inverse of `decoded`."""
    return text.encode(codec, "surrogateescape")


def read_with_codec(path: Path) -> tuple[str, str]:
    """Read a text file in any common encoding, and return its text and codec."""
    try:
        with path.open("rb") as file:
            too_big = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
            data = b"" if too_big else file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if too_big or len(data) > MAX_FILE_BYTES:
        raise FormatError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB for a table"
        )
    text, codec = decoded(data)
    if "\0" in text.rstrip("\0"):
        raise FormatError(f"{path} is not a text file; images must be NIfTI (.nii or .nii.gz)")
    return text, codec


def read_text(path: Path) -> str:
    """Read a text file, without its byte-order mark and trailing NUL padding."""
    text = read_with_codec(path)[0].rstrip("\0").removeprefix("\ufeff")
    return text if text.isascii() else text.encode(errors="replace").decode()


def refuse_many_lines(text: str, path: Path, limit: int = MAX_LINES) -> None:
    """Raise if a text has far more lines than a table can have."""
    if (text.count("\n") or text.count("\r")) > limit:
        raise FormatError(f"{path} has too many lines; the limit is {MAX_VOLUMES:,} volumes")


def normalise_text(text: str) -> str:
    """Normalise the spelling of digits, minus signs and NaN."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFKC", text.translate(_REPLACEMENTS))
    return _NAN.sub("nan", text) if "#" in text or "(" in text else text


@dataclass(frozen=True)
class Text:
    """The non-blank lines of a file, keyed by one-based line number."""

    path: Path
    lines: dict[int, str]

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a file with any line endings."""
        refuse_many_lines(text := read_text(path), path)
        text = normalise_text(text)
        rows = LINE_END.split(text) if "\r" in text else text.split("\n")  # which is much quicker
        lines = {number: row.strip() for number, row in enumerate(rows, 1) if row.strip()}
        if not lines:
            raise FormatError(f"{path} is empty")
        return cls(path, lines)

    @cached_property
    def content(self) -> dict[int, str]:
        """The lines without comments, and without those that hold only separators."""
        bare = {number: line.partition("#")[0].rstrip() for number, line in self.lines.items()}
        return {
            number: line
            for number, line in bare.items()
            if line.strip(",;\t\"' ") and not line.startswith(COMMENT_MARKS)
        }

    def error(self, message: str, line: int | None = None) -> FormatError:
        """Return an error that names this file, and optionally a line."""
        return FormatError(f"{self.path}{'' if line is None else f', line {line}'}: {message}")
