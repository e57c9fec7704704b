"""The one reader: recognise a format by its content, and hand the text to its module."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_sc import _checks
from dipy_sc._errors import FormatError, SchemeWarning
from dipy_sc._names import READABLE_FORMATS
from dipy_sc.io import _lengths
from dipy_sc.io._formats import (
    camino,
    caruyer,
    columns,
    directions,
    dsistudio,
    fsl,
    ge,
    mrtrix,
    philips,
    rasb,
    siemens,
)
from dipy_sc.io._frames import in_frame
from dipy_sc.io._paths import gradients_beside, is_image
from dipy_sc.io._sheet import Sheet
from dipy_sc.io._table import ReadOptions, Table
from dipy_sc.io._text import PathLike, Text, as_path
from dipy_sc.io._volumes import Image

_MODULES = (fsl, mrtrix, siemens, philips, ge, camino, dsistudio, directions, caruyer, rasb)
FORMATS = dict(zip(READABLE_FORMATS, _MODULES, strict=True))


def _four_columns(text: Text) -> str:
    """Tell x y z b from b x y z and shell x y z by which columns can be a direction."""
    sheet = columns.by_volume(text)
    numbers, four = np.nan_to_num(sheet.numbers(4)), sheet.shape[1] == 4
    first_large, last_large = np.abs(numbers[:, [0, 3]]).max(axis=0) > 2
    directions_last = numbers[:, 1:].any(axis=1).all() and _lengths.are_unit(numbers[:, 1:])
    if four and directions_last and caruyer.are_shell_numbers(numbers[:, 0]):
        return "caruyer"
    if four and first_large and not last_large:
        return "dsistudio"
    if first_large or (not last_large and numbers[:, 3].any()):
        raise text.error(
            "it is not clear which column holds b; give format, such as 'mrtrix' or 'dsistudio'"
        )
    has_name = (
        len(sheet.titles) == 1 and not columns.named(sheet) and text.path.suffix.lower() != ".b"
    )
    by_philips = has_name or "dti_vectors_input" in text.path.name.lower()
    return "philips" if by_philips and four and _lengths.are_unit(numbers[:, :3]) else "mrtrix"


def _recognise(text: Text, options: ReadOptions) -> str:
    for name in ("siemens", "camino", "rasb"):
        if FORMATS[name].is_marked(text):
            return name
    sheet = Sheet.of(text)
    if ge.is_marked(sheet):
        return "ge"
    height, width = columns.arranged(sheet).shape
    beside = options.bvals is None and fsl.partner(text.path, "bvec", "bval")
    paired = bool(options.bval or "bvec" in text.path.name.lower() or beside)
    if width == 3 or (
        height == 3
        and np.abs(np.nan_to_num(sheet.numbers(4))).max() <= 2
        and (paired or not directions.is_angles(sheet))
    ):
        return "fsl" if paired else "directions"
    if width == 2:
        return "directions"
    if width == 1 or (height == 1 and width > 4):
        raise text.error("a single row or column is no gradient table; name the bvec file")
    return _four_columns(text)


def read_table(path: Path, options: ReadOptions) -> Table:
    """The table in a gradient file. For a bval file, that is the pair."""
    _checks.number(options.b0_threshold, "b0_threshold")
    if options.n_volumes is not None:
        _checks.whole(options.n_volumes, "n_volumes")
    if options.b_max is not None:
        _checks.positive(options.b_max, "b_max")
    text = Text.load(path)
    if "bval" in path.name.lower() and "bvec" not in path.name.lower() and options.bval is None:
        bvec = fsl.partner(path, "bval", "bvec")
        if bvec is not None and not bvec.samefile(path):
            text, options = Text.load(bvec), replace(options, bval=path)
    given = options.format.lower() if isinstance(options.format, str) else options.format
    name = _recognise(text, options) if given is None else _checks.one_of(given, "format", FORMATS)
    table = FORMATS[name].read(text, options)
    if options.bval is not None and name != "fsl":
        raise text.error(f"a {name} file takes no bval file; leave out bval")
    if options.bvals is not None and (table.files or name not in ("fsl", "directions", "caruyer")):
        raise text.error(f"this {name} table does not take its b-values from bvals; leave that out")
    if options.n_volumes not in (None, len(table.bvals)):
        raise text.error(f"the table has {len(table.bvals)} volumes, not {options.n_volumes}")
    if options.b_max is not None and name not in ("siemens", "ge", "fsl", "directions"):
        message = f"{text.path} has b-values of its own, so b_max is not used"
        warnings.warn(message, SchemeWarning, stacklevel=2)
    assumed = (given, name) == (None, "mrtrix") and path.suffix.lower() not in (".b", ".grad")
    return replace(table, format=name, frame_assumed=assumed, files=(text.path, *table.files))


def read_for_image(image: Image, path: Path | None, options: ReadOptions) -> Table:
    """The table of an image, from `path` or from beside it, with a row for each volume."""
    path = path or gradients_beside(image.path)
    if path is None:
        raise FormatError(
            f"there is no bvec file beside {image.path}; name its gradients with bvec and bval"
        )
    table = read_table(path, options)
    if len(table.bvals) != image.n_volumes:
        raise FormatError(
            f"{path} has {len(table.bvals)} volumes, but {image.path} has {image.n_volumes}"
        )
    return table


def read_gradients(
    path: PathLike,
    bval: PathLike | None = None,
    *,
    format: str | None = None,
    b_max: float | None = None,
    n_volumes: int | None = None,
    bvals: float | Sequence[float] | None = None,
    affine: ArrayLike | None = None,
    b0_threshold: float = 50,
    allow_trace: bool = False,
) -> GradientTable:
    """Read a gradient file of any known format.

    Parameters
    ----------
    path : path
        A gradient file, or a NIfTI image with its gradients beside it.
    bval : path, optional
        The bval file of a bvec file, if it is not beside it.
    format : str, optional
        "fsl", "mrtrix", "siemens", "philips", "ge", "camino", "dsistudio", "directions", "caruyer"
        or "rasb". By default it is recognised by the content.
    b_max : float, optional
        The b of a vector of length one, for Siemens and GE files: the b set at the console.
    n_volumes : int, optional
        The number of volumes, which picks one of several sets in a file.
    bvals : float or sequence of float, optional
        For a list of directions, their b; for Caruyer's samples, the b of each shell.
    affine : (4, 4) array, optional
        The image's. MRtrix's world axes are then turned into the image axes that dipy expects.
    b0_threshold : float
        Volumes with b up to this are b0s.
    allow_trace : bool
        Weighted volumes without a direction are an error unless this is True. They then keep their
        rows, marked in ``gtab.trace_mask``, and no selection includes them.

    Returns
    -------
    GradientTable
        With unit vectors. Any further columns are in ``gtab.extra_columns``, as text.

    Examples
    --------
    >>> from dipy.data import get_fnames
    >>> image, bval, bvec = get_fnames(name="small_64D")
    >>> len(read_gradients(bvec).bvals)
    65
    """
    file, bval_file = as_path(path, "path"), None if bval is None else as_path(bval, "bval")
    options = ReadOptions(bval_file, format, b_max, n_volumes, bvals, b0_threshold)
    if is_image(file):
        image = Image.open(file)
        table, affine = (
            read_for_image(image, None, options),
            image.affine if affine is None else affine,
        )
    else:
        table = read_table(file, options)
    if not allow_trace:
        table.refuse_traces("pass allow_trace=True to have it left out of every selection")
    if affine is not None or table.frame == "world":
        table = in_frame(table, "image", affine)
    return table.gtab()
