"""The workflow that subsamples and then fits."""

from typing import Any

from nipype import IdentityInterface, Node, Workflow

from dipy_sc.base import _checks
from nipype_interfaces._base import as_fields
from nipype_interfaces._dipy_fit import KURTOSIS_MAPS, DipyFit
from nipype_interfaces._nodes import NODES
from nipype_interfaces._plugin import WatchedWorkflow

_SCAN = ("in_file", "in_bval", "in_bvec")
_SUBSET = ("out_file", "out_bval", "out_bvec", "out_mrtrix", "indices", "quality")
_TENSOR = ("fa_file", "md_file", "ad_file", "rd_file")
_FITS = {
    "dti": _TENSOR,
    "dki": (*_TENSOR, *(f"{name}_file" for name in KURTOSIS_MAPS)),
    "csd": ("fod_file", "response_file"),
}


def _csd_connections(inputnode: Node, subsample: Node, outputnode: Node) -> list[Any]:
    from nipype.interfaces.mrtrix3 import ConstrainedSphericalDeconvolution, ResponseSD

    response = Node(ResponseSD(algorithm="tournier"), "response")
    fit = Node(ConstrainedSphericalDeconvolution(algorithm="csd"), "fit")
    subset = [("out_file", "in_file"), ("out_mrtrix", "grad_file")]
    return [
        (inputnode, response, [("mask_file", "in_mask")]),
        (inputnode, fit, [("mask_file", "mask_file")]),
        (subsample, response, subset),
        (subsample, fit, subset),
        (response, fit, [("wm_file", "wm_txt")]),
        (response, outputnode, [("wm_file", "response_file")]),
        (fit, outputnode, [("wm_odf", "fod_file")]),
    ]


def init_subsample_wf(
    n_dirs: Any = None, *, fit: str = "dti", name: str = "subsample_wf", **options: Any
) -> Workflow:
    """Build a workflow that subsamples a scan and fits a model to the subset.

    Parameters
    ----------
    n_dirs : int, list of int, or {b: count}, optional
        The number of directions to keep in each shell.
    fit : "dti", "dki" or "csd"
        DTI and DKI are fitted by dipy, and need a NIfTI image. CSD is fitted to the outermost shell
        by MRtrix's ``dwi2response tournier`` and ``dwi2fod csd``, which also take MRtrix images.
    name : str
        The name of the workflow.
    **options
        Further inputs of `SubsampleDWI`.

    Returns
    -------
    Workflow
        Its ``inputnode`` has in_file, in_bval, in_bvec and mask_file. Its ``outputnode`` has the
        subset's out_file, out_bval, out_bvec, out_mrtrix, indices and quality. For DTI it also has
        fa_file, md_file, ad_file and rd_file; DKI adds mk_file, ak_file and rk_file; and for CSD it
        has fod_file and response_file.
    """
    maps = _FITS[_checks.one_of(fit, "fit", _FITS)]
    inputnode = Node(IdentityInterface([*_SCAN, "mask_file"], mandatory_inputs=False), "inputnode")
    subsample = Node(NODES["SubsampleDWI"](**as_fields(n_dirs, options)), "subsample")
    outputnode = Node(IdentityInterface([*_SUBSET, *maps]), "outputnode")
    workflow = WatchedWorkflow(name)
    workflow.connect([(inputnode, subsample, [(field, field) for field in _SCAN])])
    workflow.connect([(subsample, outputnode, [(field, field) for field in _SUBSET])])
    if fit == "csd":
        workflow.connect(_csd_connections(inputnode, subsample, outputnode))
        return workflow
    fitting = Node(DipyFit(model=fit, b0_thres=subsample.inputs.b0_threshold), "fit")
    workflow.connect(
        [
            (inputnode, fitting, [("mask_file", "mask_file")]),
            (subsample, fitting, list(zip(_SUBSET, _SCAN, strict=False))),
            (fitting, outputnode, [(field, field) for field in maps]),
        ]
    )
    return workflow
