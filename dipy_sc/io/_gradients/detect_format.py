"""Detecting a gradient file's format from its content, and calling that format's parser."""

import statistics
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from dipy_sc.base._messages import FormatError, opt
from dipy_sc.io._files.paths import header_format
from dipy_sc.io._files.text_table import refuse_too_large
from dipy_sc.io._gradients.formats import (
    bmatrix,
    camino,
    caruyer,
    columns,
    directions,
    fsl,
    ge,
    headers,
    mif,
)
from dipy_sc.io._gradients.formats.columns import GradientFile
from dipy_sc.io._gradients.read_options import (
    READABLE_FORMATS,
    Parsed,
    ReadOptions,
    are_unit,
    lengths_of,
)
from dipy_sc.io._gradients.units import declares_ms

FORMATS = {
    name: import_module(f"dipy_sc.io._gradients.formats.{name}") for name in READABLE_FORMATS
}
_MAGIC_STRINGS = {"mrtrix image": "mif", "nrrd00": "nrrd"}  # these override the file name


def _unrecognised(file: GradientFile, reason: str) -> FormatError:
    formats = ", ".join(READABLE_FORMATS)
    return file.error(f"the format is not recognised: {reason}; the known formats are {formats}")


def _detect_four_columns(file: GradientFile, read_options: ReadOptions) -> str:
    """Distinguish x y z b, b x y z and shell x y z by which columns can form a direction."""
    text_table = file.by_volume
    numbers, four = np.nan_to_num(text_table.numbers(4)), text_table.shape[1] == 4
    b_first, b_last = np.abs(numbers[:, [0, 3]]).max(axis=0) > 2
    directions_first, directions_last = are_unit(numbers[:, :3]), are_unit(numbers[:, 1:])
    if len(columns.named(text_table)) == 4:
        b_first, b_last = False, True
    elif read_options.b_unit != "auto" or declares_ms(
        text_table
    ):  # b may be as small as a component
        if directions_first != directions_last:
            b_first, b_last = directions_last, directions_first
    elif four and directions_last and caruyer.are_samples(numbers):
        return "caruyer"
    if four and b_first and not b_last:
        return "dsistudio"
    if b_first and not (b_last and np.allclose(lengths_of(numbers[:, :3]), numbers[:, 3], atol=1)):
        raise file.error(
            f"it is not clear which column holds b; give {opt('in_format', 'mrtrix')} for x y z b, "
            f"or {opt('in_format', 'dsistudio')} for b x y z"
        )
    if not b_last and camino.could_be_pulses(text_table):
        raise file.error(
            "it is not clear which column holds b; if the columns are x y z G Delta delta TE, give "
            f"{opt('in_format', 'camino')}, and if the fourth is b, {opt('b_unit', 'ms/um2')}"
        )
    if not b_last and numbers[:, 3].any():
        raise file.error(
            "it is not clear which column holds b, since all numbers are small; if b is in ms/um2, "
            f"pass {opt('b_unit', 'ms/um2')}, and else name the format with {opt('in_format')}"
        )
    has_name = (
        len(text_table.titles) == 1
        and not columns.named(text_table)
        and file.path.suffix.lower() != ".b"
    )
    by_philips = has_name or "dti_vectors_input" in file.path.name.lower()
    return "philips" if by_philips and four and are_unit(numbers[:, :3]) else "mrtrix"


def _detect_format(file: GradientFile, read_options: ReadOptions) -> str:
    for head, name in _MAGIC_STRINGS.items():
        if next(iter(file.lines.values())).lower().startswith(head):
            return name
    for name in ("siemens", "camino", "rasb"):
        if FORMATS[name].matches_format(file):
            return name
    if any(line.startswith(("##JCAMP", "##$")) for line in file.lines.values()):
        raise _unrecognised(file, "it is a Bruker parameter file, which BrkRaw can convert")
    text_table = file.text_table
    if ge.matches_format(text_table):
        return "ge"
    lengths = list(map(len, text_table.rows))
    if lengths[0] == 1 < (usual := statistics.mode(lengths)) and text_table.is_numeric:
        first = text_table.line_numbers[0]
        raise _unrecognised(file, f"rows of {usual} numbers follow a single one in line {first}")
    if camino.is_unversioned(text_table) or camino.names_pulses(text_table):
        return "camino"
    if bmatrix.matches_format(file):
        return "bmatrix"
    height, width = columns.arranged(text_table).shape
    beside = read_options.bvals is None and fsl.paired_file(file.path, "bvec", "bval")
    paired = bool(file.bval or "bvec" in file.path.name.lower() or beside)
    components = height == 3 != width and (
        width > 7 or np.abs(np.nan_to_num(text_table.numbers(4))).max() <= 2
    )
    if width == 3 or (components and (paired or not directions.is_angles(text_table))):
        return "fsl" if paired else "directions"
    if width == 2:
        return "directions"
    if width == 1 or (height == 1 and width > 4):
        reason = "it is a single row or column; if these are b-values, give the bvec file"
        raise _unrecognised(file, reason)
    return _detect_four_columns(file, read_options)


def parse(path: Path, read_options: ReadOptions) -> Parsed:
    """Parse a gradient file. Given a bval file, parse it together with its bvec file."""
    bval = read_options.bval
    if "bval" in path.name.lower() and "bvec" not in path.name.lower() and bval is None:
        bvec = fsl.paired_file(path, "bval", "bvec")
        if bvec is not None and path.exists() and bvec.resolve() != path.resolve():
            path, bval = bvec, path
    name = read_options.in_format or header_format(path)
    if (
        path.suffix.lower() == ".json"
        and name in (None, "mif")
        and (rows := mif.sidecar_lines(path))
    ):
        file, name = GradientFile(path, rows), "mif"
    elif name in ("mif", "nrrd"):
        file = GradientFile(path, headers.header_lines(path, name))
    else:
        file = replace(GradientFile.load(path), bval=bval)
        refuse_too_large(file)
        name = name or _detect_format(file, read_options)
    guessed = (
        not read_options.in_format
        and name == "mrtrix"
        and path.suffix.lower() not in (".b", ".grad")
    )
    parsed: Parsed = FORMATS[name].parse(file)
    return replace(parsed, format=name, guessed=guessed)
