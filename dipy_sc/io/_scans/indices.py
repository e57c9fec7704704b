"""Reading volume indices and ranges of them, from files and from the command line."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from dipy_sc.base._arrays import Ints
from dipy_sc.base._checks import MAX_FILE_BYTES, MAX_VOLUMES
from dipy_sc.base._messages import FormatError, SchemeError, opt, warn
from dipy_sc.io._files.text import Text
from dipy_sc.io._files.text_table import cells_of, has_decimal_commas, is_number, refuse_too_large
from dipy_sc.table._dipy import as_indices

_RANGE = re.compile(r"\+?(\d{1,9})(?:-(\d{1,9}))?", re.A)


def volumes_in(word: str) -> range:
    """Parse an index, or a range such as "10-14", which includes both ends."""
    if is_number(word) and word[-1].isdigit() and (value := float(word.replace(",", "."))) >= 0:
        word = f"{value:.0f}" if value.is_integer() else word  # numpy saves 3 as 3.0e+00
    if (match := _RANGE.fullmatch(word)) is None:
        raise SchemeError(f"a volume is a number from 0, or a range like 10-14; not {word[:30]!r}")
    first, last = int(match[1]), int(match[2] or match[1])
    if last < first:
        raise SchemeError(f"the range {word} must ascend; write {last}-{first}")
    if last - first >= MAX_VOLUMES:
        raise SchemeError(f"the range {word} has more than {MAX_VOLUMES:,} volumes")
    return range(first, last + 1)


def volumes_or_files(text: str) -> list[int | Path]:
    """Parse numbers and ranges, with spaces, commas or semicolons between them, or else a path."""
    if re.fullmatch(r"[-+\d\s,;.:\[\]]*", text):
        words = re.findall(r"[^\s,;\[\]]+", re.sub(r"\s+-\s+", "-", text))
        return [volume for word in words for volume in volumes_in(word)]
    return [Path(text)]


def _under_header(path: Path, lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Skip the first lines with a warning, as long as they have no digit and so hold no index."""
    rest = iter(lines)
    for number, line in rest:
        if re.search(r"(?i)\d|\bnan\b", line):
            yield number, line
            break
        warn(
            f"{path}, line {number}: {line[:40]!r} is taken for a title; if it is a volume, "
            "correct it, and if not, put # before it"
        )
    yield from rest


def _rows(text: Text) -> dict[int, list[str]]:
    """Return the cells of each line under any header."""
    lines = dict(_under_header(text.path, text.content.items()))
    # Whole numbers have a decimal comma only if every one of them ends in zeros, as in "3,0".
    decimal_commas = has_decimal_commas(list(lines.values())) and not any(
        re.search(r",0*[1-9]", line) for line in lines.values()
    )
    if not lines:
        raise text.error("there are no indices in it")
    return {n: cells_of(re.sub(r"\s+-\s+", "-", line), decimal_commas) for n, line in lines.items()}


def _indices_in(text: Text, n_volumes: int) -> Ints:
    refuse_too_large(text)
    rows, volumes = _rows(text), list[int]()
    for number, cells in rows.items():
        for cell in cells:
            try:
                volumes += (found := volumes_in(cell))
            except SchemeError as error:
                is_first = number == next(iter(rows)) and len(rows) > 1
                is_title = is_first and not _RANGE.fullmatch(cell)
                advice = "; if this line is a title, put # before it" if is_title else ""
                raise text.error(error.template + advice, number) from None
            if found[-1] >= n_volumes:
                numbered = f"the volumes are numbered from 0 to {n_volumes - 1}"
                raise text.error(f"{found[-1]} is not a volume; {numbered}", number)
            if len(volumes) > MAX_VOLUMES:
                raise text.error(f"there are too many indices; the limit is {MAX_VOLUMES:,}")
    if len(rows) > 1 and max(map(len, rows.values())) > 1:
        raise text.error(
            "indices must be one row or one column; from a file of many subsets, choose one with "
            f"{opt('row')}"
        )
    return as_indices(volumes, n_volumes, str(text.path))


def _row_of(path: Path, row: int) -> Text:
    """Return one row of a file with a subset in each line, which may exceed the size limit."""
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            texts = (Text(path, {n: line.strip()}) for n, line in enumerate(file, 1))
            lines = (each for text in texts for each in text.content.items())
            rows = list(islice(_under_header(path, lines), row, row + 1))
        if not rows:
            raise FormatError(f"{path} has no row {row}, so {opt('row')} must be lower than that")
        return Text(path, dict(rows))
    rows = list(_under_header(path, Text.load(path).content.items()))
    if row >= len(rows):
        raise FormatError(f"{path} has {len(rows)} row(s), so {opt('row')} must be lower than that")
    _refuse_title(path, rows[0])
    return Text(path, dict(rows[row : row + 1]))


def _refuse_title(path: Path, first: tuple[int, str]) -> None:
    """Raise unless the first row is a subset, since a title would shift the numbers of the rows."""
    if re.search(r"[^\W\d_]{2}", first[1]):
        raise Text(path, {}).error("if this line is a title, put # before it", first[0])


def read_indices(path: Path, n_volumes: int, row: int | None = None) -> Ints:
    """Read zero-based indices from one row or column, or from row `row` of a file of subsets."""
    return _indices_in(Text.load(path) if row is None else _row_of(path, row), n_volumes)


def read_subsets(path: Path, n_volumes: int) -> list[Ints]:
    """Read one subset from a row or column of indices, or a subset from each of several rows."""
    text = Text.load(path)
    rows = _rows(text)
    if max(map(len, rows.values())) == 1:
        return [_indices_in(text, n_volumes)]
    return [_indices_in(Text(path, {number: text.content[number]}), n_volumes) for number in rows]
