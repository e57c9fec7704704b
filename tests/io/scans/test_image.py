import tracemalloc

import nibabel as nib
import numpy as np
import pytest
import truth
import warned

import dipy_sc as sc


def scaled_image(path, kind, byte_order):
    header = kind.header_class(endianness=byte_order)
    header.set_data_dtype(np.int16)
    header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    image = kind(np.random.default_rng(0).normal(50, 9, (4, 5, 6, 7)), None, header)
    image.set_sform(np.diag([2, -2, 3, 1]), 2)
    image.set_qform(np.diag([2, 2, 3, 1]), 1)
    nib.save(image, path)
    return nib.load(path)


@pytest.mark.parametrize("indices", [[0, 3, 6], [5, 1, 5], [2]])
@pytest.mark.parametrize("suffixes", [(".nii", ".nii.gz"), (".nii.gz", ".nii")])
@pytest.mark.parametrize(
    ("kind", "byte_order"), [(nib.Nifti1Image, "<"), (nib.Nifti1Image, ">"), (nib.Nifti2Image, "<")]
)
def test_volumes_are_copied_bit_for_bit(tmp_path, kind, byte_order, suffixes, indices):
    before = scaled_image(tmp_path / f"in{suffixes[0]}", kind, byte_order)
    with pytest.warns(sc.SchemeWarning, match="'comment' .* is copied unchanged"):
        path = sc.take_volumes(before.get_filename(), tmp_path / f"out{suffixes[1]}", indices)
    after = nib.load(path)
    assert np.array_equal(after.dataobj.get_unscaled(), before.dataobj.get_unscaled()[..., indices])
    assert (
        (after.dataobj.slope, after.dataobj.inter)
        == (before.dataobj.slope, before.dataobj.inter)
        != (1, 0)
    )
    assert after.header.extensions == before.header.extensions
    before.header["dim"][4] = len(indices)
    assert after.header.binaryblock == before.header.binaryblock


def test_memory_stays_small(tmp_path):
    nib.save(
        nib.Nifti1Image(np.zeros((100, 100, 50, 60), np.int16), np.eye(4)), tmp_path / "a.nii.gz"
    )
    take_volumes = sc.take_volumes
    tracemalloc.start()
    take_volumes(tmp_path / "a.nii.gz", tmp_path / "b.nii.gz", range(59, 0, -1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6  # of 60 MB


@pytest.mark.parametrize(
    ("suffix", "spoil"),
    [
        (".nii", lambda b: b[:-3]),
        (".nii.gz", lambda b: b[:-30]),
        (".nii.gz", lambda b: b[:-8] + b"\0" * 4 + b[-4:]),
        (".nii", lambda b: b[:100]),
    ],
    ids=["cut", "cut gzip", "bad checksum", "cut header"],
)
@warned.allow("'comment' .* is copied unchanged")
def test_a_damaged_image_leaves_no_output(tmp_path, suffix, spoil):
    path = tmp_path / f"in{suffix}"
    scaled_image(path, nib.Nifti1Image, "<")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(sc.FormatError, match="damaged"):
        sc.take_volumes(path, tmp_path / "out.nii", [0])
    assert list(tmp_path.iterdir()) == [path]


def test_refusals(tmp_path):
    image = truth.write_scan(tmp_path / "dwi", truth.random_table([5]))
    nib.save(nib.Nifti1Image(np.zeros((2, 2, 2)), np.eye(4)), tmp_path / "flat.nii")
    nib.save(nib.load(image), tmp_path / "dwi.mgz")
    (tmp_path / "link.nii.gz").symlink_to(image)
    before = truth.contents(tmp_path)
    for source, target, message in [
        ("flat.nii", "out.nii", "3D"),
        ("dwi.mgz", "out.nii", "NIfTI"),
        ("dwi.nii.gz", "out.mgz", "NIfTI"),
        ("none.nii", "out.nii", "no such file"),
        ("link.nii.gz", "dwi.nii.gz", "is an input"),
        ("dwi.nii.gz", "nowhere/out.nii", "no folder"),
    ]:
        with pytest.raises(sc.FormatError, match=message):
            sc.take_volumes(tmp_path / source, tmp_path / target, [0], overwrite=True)
    assert truth.contents(tmp_path) == before
