"""The one writer."""

import logging
from pathlib import Path

from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_sc import _checks
from dipy_sc._errors import FormatError
from dipy_sc._names import WRITABLE_FORMATS
from dipy_sc.io._frames import in_frame
from dipy_sc.io._outputs import Outputs
from dipy_sc.io._paths import plus, suffix_among, without
from dipy_sc.io._read import FORMATS
from dipy_sc.io._table import Table
from dipy_sc.io._text import PathLike, as_path

_BY_SUFFIX = {suffix: name for name in WRITABLE_FORMATS for suffix in FORMATS[name].SUFFIXES}
_BY_SUFFIX |= {"dti_vectors_input.txt": "philips", "b_table.txt": "dsistudio"}
_EXTENSIONS = (*_BY_SUFFIX, ".txt", ".grad", ".tsv", ".csv")


def checked_format(name: object) -> str:
    """The name of a format that we write."""
    return _checks.one_of(
        name.lower() if isinstance(name, str) else name, "format", WRITABLE_FORMATS
    )


def format_named_by(path: Path) -> str | None:
    """The format that a file name implies; None for a bare prefix."""
    name = _BY_SUFFIX.get(suffix_among(path, _BY_SUFFIX))
    if name is None and suffix_among(path, _EXTENSIONS):
        raise FormatError(f"the name {path.name} does not say which format to write; give format")
    return name


def prefix_of(path: Path) -> Path:
    """The path without the extension of a gradient file."""
    return without(path, [suffix for suffix in _EXTENSIONS if not suffix[0].isalpha()])


def paths_for(path: Path, name: str) -> list[Path]:
    """The files of a format: `path` itself if its extension fits and one file is enough."""
    suffixes = FORMATS[name].SUFFIXES
    fitting = _BY_SUFFIX.get(suffix_among(path, _BY_SUFFIX), name) == name
    if len(suffixes) == 1 and fitting and suffix_among(path, _EXTENSIONS):
        return [path]
    return [plus(prefix_of(path), suffix) for suffix in suffixes]


def write_table(
    table: Table, paths: list[Path], name: str, affine: ArrayLike | None, outputs: Outputs
) -> str:
    """Stage a table's files; return what to enter at the console, if it is a scanner's format."""
    table.refuse_traces("leave it out with take")
    written = FORMATS[name].write(in_frame(table, FORMATS[name].FRAME, affine))
    for path, lines in zip(paths, written.files, strict=True):
        outputs.write_lines(path, lines)
    return str(written.console)


def write_gradients(
    gtab: GradientTable,
    path: PathLike,
    *,
    format: str | None = None,
    affine: ArrayLike | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a table for an analysis package or a scanner.

    What to enter at a scanner's console is logged at level INFO to the logger "dipy_sc".

    Parameters
    ----------
    gtab : GradientTable
    path : path
        A file name, or a prefix to which the format's extension is added.
    format : str, optional
        "fsl", "mrtrix", "siemens", "philips", "ge", "camino" or "dsistudio". By default it follows
        the extension (.bvec, .b, .dvs, .dat, .scheme), and is "fsl" without one.
    affine : (4, 4) array, optional
        The image's, to turn dipy's image axes into MRtrix's world axes.
    overwrite : bool

    Returns
    -------
    list of Path
        The files written; for FSL the bval, then the bvec.

    Examples
    --------
    >>> import tempfile, dipy_sc as sc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [file.name for file in sc.write_gradients(sc.generate(30), f"{folder}/scheme")]
    ['scheme.bval', 'scheme.bvec']
    """
    target = as_path(path, "path")
    name = (format_named_by(target) or "fsl") if format is None else checked_format(format)
    with Outputs(overwrite=overwrite) as outputs:
        console = write_table(Table.from_gtab(gtab), paths_for(target, name), name, affine, outputs)
    if console:
        logging.getLogger("dipy_sc").info(console)
    return outputs.paths
