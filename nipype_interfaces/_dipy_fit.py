"""A node that fits DTI or DKI with dipy. Its fields and file names are those of Nipype's `DTI`."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from dipy_sc.io import read_gradients
from dipy_sc.io._files.paths import stem_of
from dipy_sc.io._scans.nifti_image import load_nifti
from dipy_sc.table._table import B0_THRESHOLD
from nipype_interfaces._specs import with_fields

TENSOR_MAPS, KURTOSIS_MAPS = ("fa", "md", "rd", "ad", "color_fa"), ("mk", "ak", "rk")


class _Inputs(BaseInterfaceInputSpec):
    in_file = File(exists=True, mandatory=True, desc="the 4D NIfTI image")
    in_bval = File(exists=True, mandatory=True, desc="FSL b-values")
    in_bvec = File(exists=True, mandatory=True, desc="FSL vectors")
    mask_file = File(exists=True, desc="the voxels to fit")
    model = traits.Enum("dti", "dki", usedefault=True, desc="the model to fit")
    b0_thres = traits.Float(B0_THRESHOLD, usedefault=True, desc="the largest b of a b0")
    out_prefix = traits.Str(desc="the output prefix (default: the input's name)")


@with_fields({f"{name}_file": File(exists=True) for name in TENSOR_MAPS + KURTOSIS_MAPS})
class _Outputs(TraitedSpec):
    out_file = File(exists=True, desc="the diffusion tensor")


class DipyFit(SimpleInterface):
    """Fit dipy's TensorModel or DiffusionKurtosisModel, with its default method."""

    input_spec, output_spec = _Inputs, _Outputs

    def _run_interface(self, runtime: Any) -> Any:
        import nibabel as nib
        from dipy.io.utils import nifti1_symmat
        from dipy.reconst.dki import DiffusionKurtosisModel
        from dipy.reconst.dti import TensorModel

        inputs, path = self.inputs, Path(self.inputs.in_file)
        image, is_dki = load_nifti(path), inputs.model == "dki"
        gtab = read_gradients(inputs.in_bvec, inputs.in_bval, b0_threshold=inputs.b0_thres)
        mask = load_nifti(Path(inputs.mask_file)).get_fdata() > 0 if inputs.mask_file else None
        model = DiffusionKurtosisModel(gtab) if is_dki else TensorModel(gtab)
        fit = model.fit(image.get_fdata(), mask=mask)
        maps = {name: getattr(fit, name) for name in TENSOR_MAPS}
        maps |= {name: getattr(fit, name)() for name in KURTOSIS_MAPS if is_dki}
        images = {"dti": nifti1_symmat(fit.lower_triangular(), image.affine)}
        for name, values in maps.items():
            images[name] = nib.Nifti1Image(np.asarray(values, np.float32), image.affine)
        prefix = Path(runtime.cwd, inputs.out_prefix or stem_of(path))
        for name, result in images.items():
            file = f"{prefix}_{name}{path.name.removeprefix(stem_of(path))}"
            nib.save(result, file)
            self._results["out_file" if name == "dti" else f"{name}_file"] = file
        return runtime
