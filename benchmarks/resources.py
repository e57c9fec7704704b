"""Compilation, memory, scaling and parallel speed. Needs Linux, and 10 GB of scratch space.

python -m benchmarks.resources [start compilation threads steps memory image evaluate study many]
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

import dipy_sc as sc
from benchmarks.common import (
    generate,
    print_table,
    random_table,
    timed,
    unit,
    unit_seconds,
    warm_up,
)
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.design_problem import DesignProblem
from dipy_sc.algorithms._packing.trial import Trial

CHOICES = {"a choice each": "", "one choice": "--same-indices"}


def child(script, **environment):
    """Seconds and peak MB of a script in a process of its own."""
    script += "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    command = [sys.executable, "-c", script]
    done, seconds = timed(
        lambda: subprocess.run(
            command, env=os.environ | environment, capture_output=True, check=True
        )
    )
    return seconds, int(done.stdout.split()[-1]) / 1000


def start(folder):
    """Whole commands that do not search; the median of nine turns."""
    sc.write_gradients(random_table([90] * 3, n_b0=18), folder / "dwi")
    lines = {
        "`convert`, 288 volumes": "convert dwi.bvec -o out.b --force",
        "`take`, half of them": f"take dwi.bvec -o out --force -i {','.join(map(str, range(144)))}",
        "`assess`": "assess dwi.bvec",
        "`generate` 28 x 3 from the catalogue": (
            "generate 28 28 28 --bvals 1000 2000 3000 --n-b0 6 -o out --force"
        ),
    }
    commands = [["-c", "import dipy.core.gradients"]]
    commands += [["-m", "dipy_sc", *line.split()] for line in lines.values()]
    run = partial(subprocess.run, cwd=folder, capture_output=True, check=True)
    turns = [[timed(partial(run, [sys.executable, *c]))[1] for c in commands] for _ in range(9)]
    importing, *ours = np.median(turns, axis=0)
    for name, seconds in zip(lines, ours, strict=True):
        yield f"{name}: time over importing dipy's gradients", f"{seconds / importing:.2f}"


def compilation(folder):
    """On a copy of the package, without what `dipy-sc compile` may have built."""
    left_out = shutil.ignore_patterns("__pycache__", "_compiled")
    shutil.copytree(Path(sc.__file__).parent, folder / "dipy_sc", ignore=left_out)
    imported = f"import sys; sys.path.insert(0, {str(folder)!r}); import dipy_sc as sc"
    for name, call in [
        ("generate", "sc.generate(15, method='search')"),
        ("subsample", "sc.subsample(sc.generate(90, ordered=False, balanced=False), 30)"),
    ]:
        cold, warm = (
            child(f"{imported}; {call}", NUMBA_CACHE_DIR=str(folder / name))[0] for _ in range(2)
        )
        yield f"first {name}: compilation", f"{(cold - warm) / unit_seconds():.1f} Y"
    command = [sys.executable, "-m", "dipy_sc", "generate", "2000", "-o", folder / "never"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        time.sleep(6)
        process.send_signal(signal.SIGINT)
        yield "Ctrl-C to exit, generating 2,000", f"{timed(process.wait)[1]:.2f} s"


def threads(folder):
    for counts in ([28] * 3, [90] * 3):
        search = partial(generate, counts, method="search", ordered=False)
        one, two = (timed(partial(search, num_threads=n))[1] for n in (1, 2))
        yield f"two threads against one, {counts[0]} x 3", f"{one / two:.2f} times"


def steps(folder):
    """Time and memory for each direction, over the hops of one trial without symmetry."""
    for n in (270, 900, 2700):
        goal = DesignProblem(Objective.blend([n // 3] * 3))
        trial = Trial(
            goal.asymmetric_model, goal.template, np.random.default_rng(0), np.zeros(1, bool)
        )
        seconds = timed(lambda t=trial: t.run(0.1, 0.1, 100, 3e8))[1]
        size = sum(getattr(array, "nbytes", 0) for array in (*trial.model, *trial._workspace))
        text = f"{seconds / trial.steps / n * 1e9:.0f} ns, {size / n / 1000:.1f} kB"
        yield f"a step at {n:,} directions, for each direction", text


def memory(folder):
    seconds, peak = child("import dipy_sc as sc; sc.generate(5000)")
    yield (
        "generate 5,000, ordered and balanced",
        f"{peak:.0f} MB, {seconds / unit_seconds():.1f} Y",
    )


def image(folder):
    data = np.random.default_rng(0).integers(0, 256, (145, 174, 145, 140), np.int16)
    gtab = random_table([136], n_b0=4)
    sc.write_gradients(gtab, folder / "dwi")
    indices = sc.subsample(gtab, 68).indices
    for suffix in (".nii", ".nii.gz"):
        source, ours, theirs = (folder / f"{name}{suffix}" for name in ("dwi", "ours", "theirs"))
        nib.save(nib.Nifti1Image(data, np.eye(4)), source)
        result = nib.Nifti1Image(np.asfortranarray(data[..., indices]), np.eye(4))
        os.sync()
        read = timed(lambda s=source: np.asarray(nib.load(s, mmap=False).dataobj))[1]
        write = timed(lambda r=result, t=theirs: nib.save(r, t))[1]
        cut = timed(lambda s=source, o=ours: sc.take_volumes(s, o, indices))[1]
        words = ["subsample", str(source), "-n", "68", "-o", str(folder / "cut"), "--force"]
        peak = child(f"from dipy_sc.cli import main; assert main({words}) == 0")[1]
        yield (
            f"halve a 1 GB {suffix}: time over nibabel's read and write",
            f"{cut / (read + write):.2f}",
        )
        yield (f"halve a 1 GB {suffix}: peak of `dipy-sc subsample`", f"{peak:.0f} MB")
        for path in folder.glob(f"*{suffix}"):
            path.unlink()


def _write_study(bids, count, gtab_of, data):
    """The image is written once and linked, since its contents do not matter to the time."""
    bids.mkdir()
    nib.save(nib.Nifti1Image(data, np.eye(4)), bids / ".image.nii.gz")
    for subject in range(count):
        prefix = bids / f"sub-{subject:04}/dwi/sub-{subject:04}_dwi"
        prefix.parent.mkdir(parents=True)
        sc.write_gradients(gtab_of(subject), prefix)
        os.link(bids / ".image.nii.gz", f"{prefix}.nii.gz")


def _run_study(bids, out, options):
    """Seconds, and peak MB of the command and its workers, with shared pages counted once."""
    command = [sys.executable, "-m", "dipy_sc", "study", bids, out, *options.split()]
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, IndexError, subprocess.TimeoutExpired):
                workers = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text()
                pages = [
                    Path(f"/proc/{pid}/smaps_rollup") for pid in [process.pid, *workers.split()]
                ]
                peak = max(peak, sum(int(p.read_text().split("Pss:")[1].split()[0]) for p in pages))
                process.wait(0.25)
    assert process.returncode == 0
    return time.perf_counter() - began, peak / 1000


def evaluate(folder):
    """The brain is an ellipsoid of tensors in random orientations, with Rician noise."""
    gtab, rng = sc.generate([32, 60], [1000, 2000], n_b0=8), np.random.default_rng(0)
    grid = np.meshgrid(*(np.linspace(-1.1, 1.1, n) for n in (96, 96, 60)), indexing="ij")
    brain, axes = np.sum(np.square(grid), axis=0) < 1, unit(rng.normal(size=(96 * 96 * 60, 3)))
    data = np.empty((*brain.shape, 100), np.float32, order="F")
    for k, (b, u) in enumerate(zip(gtab.bvals, gtab.bvecs, strict=True)):
        signal = brain * np.exp(-b * (4e-4 + 1e-3 * (axes @ u) ** 2)).reshape(brain.shape)
        noise = rng.normal(size=(2, *brain.shape)) / 30
        data[..., k] = 1000 * np.hypot(signal + noise[0], noise[1])
    sc.write_gradients(gtab, folder / "dwi")
    nib.save(nib.Nifti1Image(data, np.eye(4)), folder / "dwi.nii.gz")
    for model in ("dti", "dki", "csd"):
        words = ["evaluate", str(folder / "dwi.nii.gz"), "--model", model]
        words += ["--html", str(folder / f"{model}.html")]
        seconds, peak = child(f"from dipy_sc.cli import main; assert main({words}) == 0")
        yield (
            f"`evaluate --model {model} --html` on 96 x 96 x 60 x 100, without a mask",
            f"{peak:.0f} MB, {seconds / unit_seconds():.1f} Y",
        )


def _tables(counts, n_b0, options):
    """Each scan has its own, unless one choice is to serve all."""
    return lambda k: random_table(counts, n_b0, seed=0 if options else k)


def study(folder):
    data = np.random.default_rng(0).integers(0, 1024, (96, 96, 60, 186), np.int16)
    for name, options in CHOICES.items():
        bids = folder / f"bids, {name}"
        _write_study(bids, 20, _tables([60] * 3, 6, options), data)
        one, two, again = (
            _run_study(bids, folder / f"{name} {n}", f"-n 30 --n-procs {n} {options}")[0]
            for n in "122"
        )
        scans = f"20 scans of 96 x 96 x 60 x 186, {name}"
        yield f"{scans}: two processes against one", f"{one / two:.2f} times ({two:.0f} s)"
        yield f"{scans}: a rerun over the first run", f"{again / two:.3f}"


def many(folder):
    for name, options in CHOICES.items():
        runs = []
        for count in (100, 1000):
            bids, data = folder / f"bids {count}, {name}", np.zeros((3, 4, 5, 32), np.int16)
            _write_study(bids, count, _tables([30], 2, options), data)
            runs.append(_run_study(bids, folder / f"{name} {count}", f"-n 15 {options}"))
        (few, _), (seconds, peak) = runs
        scans = f"1,000 small scans, {name}"
        yield f"{scans}: time over that of 100", f"{seconds / few:.1f} ({seconds:.0f} s)"
        yield f"{scans}: peak of all processes", f"{peak:.0f} MB"


def rows(names):
    for name in names:
        folder = Path(tempfile.mkdtemp())
        try:
            yield from GROUPS[name](folder)
        finally:
            shutil.rmtree(folder)


GROUPS = {
    group.__name__: group
    for group in (start, compilation, threads, steps, memory, image, evaluate, study, many)
}

if __name__ == "__main__":
    warm_up()
    print(f"Y = {unit_seconds():.2f} s")
    print_table("Resources", ["measure", "result"], rows(sys.argv[1:] or GROUPS))
