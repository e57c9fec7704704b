"""The workflow that subsamples and then fits."""

from typing import Any

from nipype import IdentityInterface, Node, Workflow

from nipype_interfaces._base import as_fields
from nipype_interfaces._nodes import NODES

_SCAN = ("in_file", "in_bval", "in_bvec")
_SUBSET = ("out_file", "out_bval", "out_bvec", "out_mrtrix", "indices", "quality")
_MAPS = ("fa_file", "md_file")


def init_subsample_wf(
    n_dirs: Any = None, *, name: str = "subsample_wf", **options: Any
) -> Workflow:
    """Subsample a scan, then fit the tensor with Nipype's dipy `DTI` node.

    Parameters
    ----------
    n_dirs : int, list of int, or {b: count}, optional
        As in `dipy_sc.subsample`.
    name : str
    **options
        Further inputs of `SubsampleDWI`.

    Returns
    -------
    Workflow
        Its ``inputnode`` has in_file, in_bval, in_bvec and mask_file. Its ``outputnode`` has
        fa_file and md_file, and the subset's out_file, out_bval, out_bvec, out_mrtrix, indices
        and quality.
    """
    from nipype.interfaces.dipy import DTI

    inputnode = Node(IdentityInterface([*_SCAN, "mask_file"], mandatory_inputs=False), "inputnode")
    subsample = Node(NODES["SubsampleDWI"](**as_fields(n_dirs, options)), "subsample")
    fit = Node(DTI(), "fit")
    outputnode = Node(IdentityInterface([*_SUBSET, *_MAPS]), "outputnode")
    workflow = Workflow(name)
    workflow.connect(
        [
            (inputnode, subsample, [(field, field) for field in _SCAN]),
            (inputnode, fit, [("mask_file", "mask_file")]),
            (subsample, fit, list(zip(_SUBSET, _SCAN, strict=False))),
            (subsample, outputnode, [(field, field) for field in _SUBSET]),
            (fit, outputnode, [(field, field) for field in _MAPS]),
        ]
    )
    return workflow
