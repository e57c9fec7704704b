"""The public functions that read and write gradient files."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dipy_sc.io._files.outputs import Outputs
from dipy_sc.io._files.text import PathLike, as_path
from dipy_sc.io._gradients.encoding_files import encoding_line, encoding_suffixes, paths_to_write
from dipy_sc.io._gradients.read_options import WRITABLE_FORMATS, ReadOptions, checked_format
from dipy_sc.io._gradients.write import format_named_by, paths_for, warn_of_losses, write_table
from dipy_sc.io._scans.source import Source
from dipy_sc.table._dipy import GradientTable, from_dipy, to_dipy
from dipy_sc.table._frames import flipped, in_frame


def read_gradients(
    path: PathLike,
    bval: PathLike | None = None,
    *,
    format: str | None = None,
    b_max: float | None = None,
    n_volumes: int | None = None,
    bvals: float | Sequence[float] | None = None,
    affine: ArrayLike | None = None,
    b0_threshold: float = ReadOptions.b0_threshold,
    allow_trace: bool = False,
    lengths: str = ReadOptions.lengths,
    b_unit: str = ReadOptions.b_unit,
    flip: str | Sequence[str] = (),
    b_delta: PathLike | float | Sequence[float] | None = None,
) -> GradientTable:
    """Read a gradient file of any known format.

    Parameters
    ----------
    path : path
        A gradient file, a NIfTI image with its gradients beside it, or an MRtrix or NRRD image.
    bval : path, optional
        The bval file of a bvec file, if it is not beside it.
    format : str, optional
        "fsl", "mrtrix", "siemens", "philips", "ge", "camino", "dsistudio", "directions", "caruyer",
        "rasb", "bmatrix", "mif" or "nrrd". By default it is recognised by the content.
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
    lengths : "auto", "ignore" or "b"
        For vectors that are not unit. "auto" goes by the file, and refuses one that leaves it open.
        "ignore" normalises them and keeps b. "b" takes each length as the b-value.
    b_unit : "auto", "s/mm2", "ms/um2" or "s/m2"
        The unit in the file; the result is in s/mm2. "auto" goes by a header or the numbers' size.
    flip : str or sequence of str
        The file's axes to negate, such as "y" or "xz", for a table that is mirrored.
    b_delta : path, float or sequence of float, optional
        The b-tensor shape of every volume or of each: 1 linear, 0 spherical, -0.5 planar. By
        default it is read from a column of that name, or from a .bshape file beside the input. The
        shapes become ``gtab.btens``. Echo times are read from an .echotime file or the sidecar.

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
    path, bval = as_path(path, "path"), None if bval is None else as_path(bval, "bval")
    source = Source.of(locals() | {"in_format": format})
    scan = source.scan(*source.open())
    table, affine = flipped(scan.gradients, flip), scan.affine if affine is None else affine
    if not allow_trace:
        table.refuse_undirected("pass allow_trace=True to have it left out of every selection")
    if affine is not None or table.frame == "world":
        table = in_frame(table, "image", affine)
    return to_dipy(replace(table, affine=None if affine is None else np.array(affine, float)))


def write_gradients(
    gtab: GradientTable,
    path: PathLike,
    *,
    format: str | None = None,
    affine: ArrayLike | None = None,
    flip: str | Sequence[str] = (),
    overwrite: bool = False,
) -> list[Path]:
    """Write a table for an analysis package or a scanner.

    What to enter at a scanner's console is logged at level INFO to the logger "dipy_sc". b-tensor
    shapes and echo times go beside the table, in a .bshape and an .echotime file. Anything else
    that the format cannot hold, such as diffusion times, is named in a `SchemeWarning`.

    Parameters
    ----------
    gtab : GradientTable
    path : path
        A file name, or a prefix to which the format's extension is added.
    format : str, optional
        "fsl", "mrtrix", "siemens", "philips", "ge", "camino" or "dsistudio". By default it follows
        the extension (.bvec, .b, .dvs, .dat, .scheme), and is "fsl" without one.
    affine : (4, 4) array, optional
        The image's, to turn dipy's image axes into MRtrix's world axes. By default it is the one
        with which `read_gradients` read the table.
    flip : str or sequence of str
        The table's axes to negate, such as "y" or "xz".
    overwrite : bool

    Returns
    -------
    list of Path
        The format's own files; for FSL the bval, then the bvec.

    Examples
    --------
    >>> import tempfile, dipy_sc as sc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [file.name for file in sc.write_gradients(sc.generate(30), f"{folder}/scheme")]
    ['scheme.bval', 'scheme.bvec']
    """
    target, table = as_path(path, "path"), from_dipy(gtab)
    if format is None:
        name = format_named_by(target) or "fsl"
    else:
        name = checked_format(format, "format", WRITABLE_FORMATS)
    affine = table.affine if affine is None else affine
    given = np.isfinite(table.bvecs).all(axis=1, keepdims=True)  # a b0 may have NaN
    table = flipped(table.with_vectors(np.where(given, table.bvecs, 0.0)), flip)
    paths = paths_for(target, name)
    beside = encoding_suffixes(table, name == "camino" and table.strength is not None)
    with Outputs(overwrite=overwrite) as outputs:
        console = write_table(table, paths, name, affine, outputs)
        for each in paths_to_write(paths[0], beside, table):
            outputs.write_lines(each, [encoding_line(table, each.suffix)])
    warn_of_losses(table, [name], beside)
    if console:
        logging.getLogger("dipy_sc").info(console)
    return paths
