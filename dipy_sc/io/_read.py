"""Telling a gradient file's format by its content, and handing it to that format's parser."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from dipy_sc.base._messages import opt
from dipy_sc.io._formats import caruyer, columns, directions, fsl, ge
from dipy_sc.io._formats.columns import GradientFile
from dipy_sc.io._reading import READABLE_FORMATS, Parsed, Reading, are_unit

FORMATS = {name: import_module(f"dipy_sc.io._formats.{name}") for name in READABLE_FORMATS}


def _four_columns(file: GradientFile) -> str:
    """Tell x y z b from b x y z and shell x y z by which columns can be a direction."""
    sheet = file.by_volume
    numbers, four = np.nan_to_num(sheet.numbers(4)), sheet.shape[1] == 4
    first_large, last_large = np.abs(numbers[:, [0, 3]]).max(axis=0) > 2
    directions_last = numbers[:, 1:].any(axis=1).all() and are_unit(numbers[:, 1:])
    if four and directions_last and caruyer.are_shell_numbers(numbers[:, 0]):
        return "caruyer"
    if four and first_large and not last_large:
        return "dsistudio"
    if first_large or (not last_large and numbers[:, 3].any()):
        raise file.error(
            f"it is not clear which column holds b; give {opt('in_format')}, such as 'mrtrix' or "
            "'dsistudio'"
        )
    has_name = (
        len(sheet.titles) == 1 and not columns.named(sheet) and file.path.suffix.lower() != ".b"
    )
    by_philips = has_name or "dti_vectors_input" in file.path.name.lower()
    return "philips" if by_philips and four and are_unit(numbers[:, :3]) else "mrtrix"


def _recognise(file: GradientFile, reading: Reading) -> str:
    for name in ("siemens", "camino", "rasb"):
        if FORMATS[name].is_marked(file):
            return name
    sheet = file.sheet
    if ge.is_marked(sheet):
        return "ge"
    height, width = columns.arranged(sheet).shape
    beside = reading.bvals is None and fsl.partner(file.path, "bvec", "bval")
    paired = bool(file.bval or "bvec" in file.path.name.lower() or beside)
    components = height == 3 != width and np.abs(np.nan_to_num(sheet.numbers(4))).max() <= 2
    if width == 3 or (components and (paired or not directions.is_angles(sheet))):
        return "fsl" if paired else "directions"
    if width == 2:
        return "directions"
    if width == 1 or (height == 1 and width > 4):
        raise file.error("a single row or column is no gradient table; name the bvec file")
    return _four_columns(file)


def parse(path: Path, reading: Reading) -> Parsed:
    """The numbers in a gradient file. For a bval file, those of the pair."""
    bval = reading.bval
    if "bval" in path.name.lower() and "bvec" not in path.name.lower() and bval is None:
        bvec = fsl.partner(path, "bval", "bvec")
        if bvec is not None and path.exists() and bvec.resolve() != path.resolve():
            path, bval = bvec, path
    file = replace(GradientFile.load(path), bval=bval)
    name = reading.in_format or _recognise(file, reading)
    guessed = (
        not reading.in_format and name == "mrtrix" and path.suffix.lower() not in (".b", ".grad")
    )
    parsed: Parsed = FORMATS[name].parse(file)
    return replace(parsed, format=name, guessed=guessed)
