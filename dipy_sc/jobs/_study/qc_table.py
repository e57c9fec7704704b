"""The table of `exclude_from`, which names each scan's own bad volumes."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from dipy_sc.base._messages import FormatError, SchemeError, recorded_warnings
from dipy_sc.io._files.text import LINE_END, normalise_text, read_text
from dipy_sc.io._gradients.formats import fsl
from dipy_sc.io._scans.bids import BidsScan, scan_groups
from dipy_sc.io._scans.exclusions import Exclusions, OutlierOptions
from dipy_sc.io._scans.indices import volumes_or_files
from dipy_sc.jobs._study.protocols import FEW_DIRECTIONS
from dipy_sc.table._table import B0_THRESHOLD

_KEYS = ("participant_id", "filename")
_EMPTY = ("", "n/a", "na", "nan", "none", "-")
_DATE = re.compile(r"\d+[-/ ][a-z]{3}\b.*|[a-z]{3}[-/ ]\d+|\d+([-/.])\d+\1\d+.*|\d+/\d+", re.I)

_Group = list[BidsScan]


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield each row under the header with its line number, whatever the delimiter."""
    lines = LINE_END.split(normalise_text(read_text(path)))
    for start, line in enumerate(lines):
        for mark in "\t;,":
            names = [
                re.sub(r"\s+", "_", cell.strip().lower())
                for cell in next(csv.reader([line], delimiter=mark), [])
            ]
            if "exclude" not in names or not set(names) & set(_KEYS):
                continue
            reader = csv.reader((f"{each}\n" for each in lines[start + 1 :]), delimiter=mark)
            for cells in reader:
                number, cells = start + 1 + reader.line_num, [cell.strip() for cell in cells]
                if any(cells[len(names) :]):
                    raise FormatError(
                        f"{path}, line {number}: there are more cells than the header has names; "
                        "put quotes around a list of volumes, or spaces between its numbers"
                    )
                if any(cells) and not cells[0].startswith("#"):
                    filled = (cell if cell.lower() not in _EMPTY else "" for cell in cells)
                    yield number, dict(zip(names, filled, strict=False))
            return
    raise FormatError(f"{path} needs a header with the columns exclude, and {' or '.join(_KEYS)}")


def _with_label(groups: Sequence[_Group], key: str, label: str) -> list[_Group]:
    """Return the groups with an entity's label, whose leading zeros a spreadsheet may have lost."""
    label = label.removeprefix(f"{key}-")
    if exact := [group for group in groups if f"{key}-{label}" in group[0].entities()]:
        return exact
    number = re.fullmatch(r"(\d+)(?:\.0)?", label)
    pattern = re.compile(rf"{key}-0*{int(number[1])}" if number else "(?!)")
    return [group for group in groups if any(map(pattern.fullmatch, group[0].entities()))]


def _stem(name: str) -> str:
    return re.split(r"[/\\]", name)[-1].partition(".")[0].removesuffix("_dwi")


def _is_short(scan: BidsScan) -> bool:
    """Return whether a scan is a run for distortion correction, which is not subsampled."""
    with suppress(SchemeError), recorded_warnings():
        bvals = fsl.bval_cells(scan.nearest(".bval")).numbers()
        return bool((bvals > B0_THRESHOLD).sum() <= FEW_DIRECTIONS)
    return False


def _group_of(row: dict[str, str], groups: Sequence[_Group], stems: dict[str, _Group]) -> _Group:
    """Return the parts and echoes of the one scan that a row names."""
    found = list(groups)
    if name := row.get("filename"):
        found = [stems[_stem(name)]] if _stem(name) in stems else []
    for column, key in (("participant_id", "sub"), ("session_id", "ses")):
        found = _with_label(found, key, row[column]) if row.get(column) else found
    named = " ".join(filter(None, map(row.get, (*_KEYS, "session_id"))))
    if not found or not named:
        raise SchemeError(
            f"{named or 'the row'} matches no scan of the study; correct or remove it"
        )
    if len(found) > 1 and row.get("exclude"):
        found = [group for group in found if not _is_short(group[0])] or found
        if len(found) > 1:
            raise SchemeError(
                f"{named} has {len(found)} scans, such as {found[0][0].image.name}; name the one "
                "that is meant in a column filename"
            )
    return found[0]


def _cell(text: str, folders: Sequence[Path]) -> list[int | Path]:
    if _DATE.fullmatch(text):
        raise SchemeError(
            f"{text!r} looks like a date, as a spreadsheet makes of a range; format the column as "
            "text, and type the range again"
        )
    found = volumes_or_files(text)
    if found and isinstance(found[0], Path):
        paths = [folder / found[0] for folder in folders if (folder / found[0]).is_file()]
        if not paths:
            raise SchemeError(f"{text!r} is neither volume numbers nor a file beside this table")
        return [paths[0]]
    return found


def read_exclusions(
    path: Path, scans: Sequence[BidsScan], options: OutlierOptions
) -> dict[str, Exclusions]:
    """Return the exclusions of each scan that has any. Several rows may name one scan."""
    groups, given = scan_groups(scans), dict[str, list[int | Path]]()
    stems = {_stem(scan.name): group for group in groups for scan in group}
    for number, row in _rows(path):
        try:
            cell = _cell(row.get("exclude", ""), [path.parent, scans[0].root, Path()])
            for scan in _group_of(row, groups, stems):
                given.setdefault(scan.name, []).extend(cell)
        except SchemeError as error:
            raise FormatError(f"{path}, line {number}: {error.template}") from None
    return {name: options.read(each) for name, each in given.items() if each}
