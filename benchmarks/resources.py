"""Compilation, memory, scaling and parallel speed. Needs Linux, and 4 GB of scratch space.

python -m benchmarks.resources [start compilation threads steps memory image study]
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

import dipy_sc as sc
from benchmarks.common import generate, print_table, random_table, timed, unit_seconds, warm_up
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.goals import Separation
from dipy_sc.algorithms._packing.trial import Trial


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
        "`generate` 90 x 3 from the catalogue, not ordered or balanced": (
            "generate 90 --bvals 1000 2000 3000 --no-ordered --no-balanced -o out --force"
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
    for name, call in [
        ("generate", "sc.generate(15, method='search')"),
        ("subsample", "sc.subsample(sc.generate(90, ordered=False, balanced=False), 30)"),
    ]:
        cold, warm = (
            child(f"import dipy_sc as sc; {call}", NUMBA_CACHE_DIR=str(folder / name))[0]
            for _ in range(2)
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
        goal = Separation(Objective.blend([n // 3] * 3))
        trial = Trial(goal.asymmetric, goal.template, np.random.default_rng(0), np.zeros(1, bool))
        seconds = timed(lambda t=trial: t.run(0.1, 0.1, 100, 3e8))[1]
        size = sum(np.asarray(array).nbytes for array in (*trial.model, *trial._scratch))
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


def study(folder):
    for subject in range(20):
        gtab = random_table([60] * 3, n_b0=6, seed=3 * subject)
        prefix = folder / f"bids/sub-{subject:02}/dwi/sub-{subject:02}_dwi"
        prefix.parent.mkdir(parents=True)
        sc.write_gradients(gtab, prefix)
        data = np.zeros((3, 4, 5, len(gtab.bvals)), np.int16)
        nib.save(nib.Nifti1Image(data, np.eye(4)), f"{prefix}.nii.gz")
    seconds = []
    for n in ("1", "2"):
        words = ["study", str(folder / "bids"), str(folder / n), "-n", "30", "--n-procs", n]
        seconds.append(child(f"from dipy_sc.cli import main; assert main({words}) == 0")[0])
    yield (
        "20 subjects, two processes over one",
        f"{seconds[1] / seconds[0]:.2f} ({seconds[1]:.0f} s)",
    )


def rows(names):
    for name in names:
        folder = Path(tempfile.mkdtemp())
        try:
            yield from GROUPS[name](folder)
        finally:
            shutil.rmtree(folder)


GROUPS = {
    group.__name__: group for group in (start, compilation, threads, steps, memory, image, study)
}

if __name__ == "__main__":
    warm_up()
    print(f"Y = {unit_seconds():.2f} s")
    print_table("Resources", ["measure", "result"], rows(sys.argv[1:] or GROUPS))
