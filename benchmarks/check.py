"""How often `check` errs on real scans, and its time and memory beside MRtrix's dwigradcheck.

Usage: python -m benchmarks.check FOLDER, where the folder has whole brains as .nii.gz, .bvec and
.bval. Each table is first corrected by `check`, and compared with dwigradcheck's first choice.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table

import dipy_sc as sc
from dipy_sc.table._alignment import AXIS_CHANGES

FRAMES = AXIS_CHANGES[np.linalg.det(AXIS_CHANGES) > 0][1:]
CONDITIONS = [
    (None, None),
    (15, None),
    (7, None),
    (4, None),
    (None, 6),
    (None, 3),
    (None, 1),
    (7, 6),
]


def degraded(image, gtab, snr, n_slices, rng):
    """Add Rician noise relative to the head's median b0, and keep a slab near the middle."""
    data = np.asarray(image.dataobj, dtype=np.float32)
    b0 = data[..., gtab.b0s_mask.argmax()]
    if n_slices:
        first = data.shape[2] // 2 + rng.integers(-5, 3)
        data = data[:, :, first : first + n_slices]
    if snr:
        sd = np.median(b0[b0 > 0.2 * np.percentile(b0, 99)]) / snr
        noise = sd * rng.standard_normal((2, *data.shape), np.float32)
        data = np.hypot(data + noise[0], noise[1])
    return nib.Nifti1Image(data, image.affine)


def outcomes(image, gtab, rng):
    """Yield what becomes of the right table, of two wrong frames, and of two wrong orders."""
    found = sc.check(gtab, image)
    is_alarm = "wrong" in (found.orientation, found.pairing, found.bvals)
    yield "right", "false alarm" if is_alarm or len(found.suspect_volumes) else found.orientation
    for frame in rng.permutation(FRAMES)[:2]:
        found = sc.check(gradient_table(gtab.bvals, bvecs=gtab.bvecs @ frame.T), image)
        is_right = abs(np.trace(found.transform @ frame)) > 2.99
        yield "frame", "miscorrected" if found.corrected and not is_right else found.orientation
    weighted = np.flatnonzero(~gtab.b0s_mask)
    for rows in (np.roll(weighted, rng.integers(1, 4)), rng.permutation(weighted)):
        bvecs = gtab.bvecs.copy()
        bvecs[weighted] = gtab.bvecs[rows]
        yield "order", sc.check(gradient_table(gtab.bvals, bvecs=bvecs), image).pairing


def rates(paths):
    scans = [(nib.load(path), sc.check(sc.read_gradients(path), path).gtab) for path in paths]
    rng = np.random.default_rng(0)
    for snr, n_slices in CONDITIONS:
        counts = Counter(
            outcome
            for image, gtab in scans * 5
            for outcome in outcomes(degraded(image, gtab, snr, n_slices, rng), gtab, rng)
        )
        print(f"SNR {snr}, {n_slices} slices:", dict(sorted(counts.items())))
    n_found = sum(
        abs(np.trace(sc.check(gradient_table(g.bvals, bvecs=g.bvecs @ f.T), i).transform @ f))
        > 2.99
        for i, g in scans
        for f in FRAMES
    )
    print(f"wrong frames found with their correction: {n_found} of {len(scans) * len(FRAMES)}")


def cost(*words):
    """Return a command's seconds, CPU seconds, peak MB and output."""
    start = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    printed, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    seconds = time.perf_counter() - start
    return seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, printed


def speed(path):
    unit = min(cost(sys.executable, "-c", "import dipy.core.gradients")[0] for _ in range(3))
    seconds, cpu, _, printed = cost(sys.executable, "-m", "dipy_sc", "check", path)
    table = [path.with_name(path.name.replace("nii.gz", suffix)) for suffix in ("bvec", "bval")]
    _, theirs, _, ranking = cost(
        "dwigradcheck", path, "-fslgrad", *table, "-quiet", "-scratch", tempfile.gettempdir()
    )
    print(f"{path.name}: {seconds / unit:.2f} imports of dipy, {theirs / cpu:.0f} times less CPU")
    print(" ", printed.splitlines()[0], "\n  dwigradcheck:", *ranking.splitlines()[1].split()[1:])


def write_large(path, folder):
    """Enlarge a scan to 145 x 174 x 145 x 288, one volume at a time."""
    image, gtab = nib.load(path), sc.read_gradients(path)
    shape, data = (145, 174, 145), np.asarray(image.dataobj, dtype=np.int16)
    grid = np.ix_(
        *(np.arange(new) * old // new for new, old in zip(shape, image.shape, strict=False))
    )
    affine = image.affine @ np.diag([*np.divide(image.shape[:3], shape), 1])
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.int16), affine).header
    header.set_data_shape((*shape, 288))
    header["vox_offset"], volumes = 352, np.arange(288) % len(gtab.bvals)
    with (folder / "large.nii").open("wb") as file:
        file.write(header.binaryblock + bytes(4))
        for volume in volumes:
            file.write(data[..., volume][grid].tobytes("F"))
    sc.write_gradients(sc.take(gtab, volumes), folder / "large")


if __name__ == "__main__":
    scans = sorted(Path(sys.argv[1]).glob("*.nii.gz"))
    with tempfile.TemporaryDirectory() as scratch:
        write_large(scans[-1], Path(scratch))
        seconds, _, peak, printed = cost(
            sys.executable, "-m", "dipy_sc", "check", f"{scratch}/large.nii"
        )
    print(f"145 x 174 x 145 x 288: {seconds:.0f} s, {peak:.0f} MB;", printed.splitlines()[0])
    for scan in scans:
        speed(scan)
    rates(scans)
