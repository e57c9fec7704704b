"""A scan in which everything that goes with a volume holds its number."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import truth

COMPANIONS = ["phase.nii.gz", "outliers.txt", "confounds.tsv", "index.txt"]


def write_numbered_scan(seed):
    """Everything that has an entry for each volume holds that volume's number."""
    rng = np.random.default_rng(seed)
    gtab = truth.random_table(rng.integers(8, 12, rng.integers(1, 4)), rng.integers(2, 5), seed)
    numbers = range(len(gtab.bvals))
    rows = np.column_stack([gtab.bvecs * [-1, 1, 1], gtab.bvals, numbers])  # in world axes
    np.savetxt("dwi.b", rows)
    sidecar = {
        "SliceTiming": [k / 100 for k in numbers],
        "dw_scheme": rows.tolist(),
        "pe_scheme": [[0, 1, 0, k] for k in numbers],
        "VolumeTiming": list(numbers),
    }
    lines = "".join(f"dw_scheme: {','.join(map(str, row))}\n" for row in rows)
    stack = {"time": {"samples": {"AcquisitionNumber": list(numbers)}}}
    for name in ("dwi", "phase"):
        image = nib.load(truth.write_scan(Path(name), gtab))
        for code, text in [(6, lines), (0, json.dumps(stack))]:
            image.header.extensions.append(nib.nifti1.Nifti1Extension(code, text.encode()))
        nib.save(
            nib.Nifti1Image(np.asarray(image.dataobj), image.affine, image.header), f"{name}.nii.gz"
        )
        Path(f"{name}.json").write_text(json.dumps(sidecar, indent=[None, 2][seed % 2]))
    Path("outliers.txt").write_text("One row per scan\n" + "".join(f"{k} 0 0\n" for k in numbers))
    Path("confounds.tsv").write_text("fd\tvolume\n" + "".join(f"n/a\t{k}\n" for k in numbers))
    Path("index.txt").write_text(" ".join(map(str, numbers)) + "\n")
    return gtab


def numbers_in_image(path):
    lines, stack = (e.get_content().rstrip(b"\0") for e in nib.load(path).header.extensions)
    yield truth.volumes_in(path)
    yield [float(line.split(b",")[4]) for line in lines.splitlines()]
    yield json.loads(stack)["time"]["samples"]["AcquisitionNumber"]


def numbers_in_files(prefix, gtab):
    for stem in (prefix, f"{prefix}_phase"):
        yield from numbers_in_image(f"{stem}.nii.gz")
        indices = truth.volumes_in(f"{stem}.nii.gz")
        assert np.array_equal(np.loadtxt(f"{stem}.bval"), gtab.bvals[indices])
        assert np.allclose(np.loadtxt(f"{stem}.bvec").T, gtab.bvecs[indices])
        sidecar = json.loads(Path(f"{stem}.json").read_text())
        assert len(sidecar["SliceTiming"]) == len(gtab.bvals)
        yield [row[4] for row in sidecar["dw_scheme"]]
        yield [row[3] for row in sidecar["pe_scheme"]]
        yield sidecar["VolumeTiming"]
    yield np.loadtxt(f"{prefix}.b")[:, 4].tolist()
    yield np.loadtxt(f"{prefix}_outliers.txt", skiprows=1)[:, 0].tolist()
    yield np.loadtxt(f"{prefix}_confounds.tsv", skiprows=1, usecols=1).tolist()
    yield np.loadtxt(f"{prefix}_index.txt").tolist()
    yield np.loadtxt(f"{prefix}_indices.txt").tolist()
