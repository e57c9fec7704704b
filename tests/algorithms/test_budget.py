import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import truth
from warned import allow

import dipy_sc as sc

TABLE = truth.random_table([30, 30], n_b0=2)
JOBS = {
    "generate": lambda **k: sc.generate([9, 11], [1000, 2000], **k).bvecs,
    "generate fit": lambda **k: sc.generate(16, objective="fit", **k).bvecs,
    "generate capped": lambda **k: sc.generate([15, 16], [1000, 2000], max_noise=1.02, **k).bvecs,
    "subsample capped": lambda **k: sc.subsample(TABLE, 15, max_noise=1.02, **k).indices,
    "subsample": lambda **k: sc.subsample(TABLE, 12, **k).indices,
    "subsample fit": lambda **k: sc.subsample(TABLE, 16, objective="fit", **k).indices,
    "split": lambda **k: sc.split(TABLE, 2, **k)[0].indices,
    "reorder": lambda **k: sc.reorder(TABLE, **k).indices,
    "duty cycle": lambda **k: sc.reorder(TABLE, objective="duty_cycle", **k).indices,
    "balance": lambda **k: sc.balance_signs(TABLE, **k).bvecs,
    "rotate": lambda **k: sc.rotate(TABLE, **k).bvecs,
}
# Fifteen random directions are the fewest for order 4, so a split into two such parts fits badly.
POOR_PART = r"part \d at b=\d+ is ill-conditioned at SH order 4"


@allow(POOR_PART)
@pytest.mark.parametrize("job", JOBS)
def test_threads_do_not_change_the_result(job):
    assert np.array_equal(*(JOBS[job](effort=0.2, num_threads=n) for n in (1, 3)))


@allow(POOR_PART, r"the subset at b=\d+ is ill-conditioned at SH order 4")
@pytest.mark.parametrize("seconds", [1e-6, 0.2])
@pytest.mark.parametrize("job", JOBS)
def test_a_time_limit_ends_endless_work_with_a_whole_result(job, seconds):
    result = JOBS[job](effort=1e5, time_limit=seconds)
    assert result.shape == JOBS[job](effort=0.01).shape
    assert np.isfinite(result).all()


def test_seeds_and_generators():
    by_seed = JOBS["generate"](rng=5)
    assert np.array_equal(by_seed, JOBS["generate"](rng=np.random.default_rng(5)))
    assert not np.array_equal(by_seed, JOBS["generate"](rng=6))


def test_progress_goes_to_stderr(capsys):
    JOBS["generate"](progress=True, effort=0.1)
    printed = capsys.readouterr()
    assert "searching" in printed.err
    assert not printed.out


def test_ctrl_c_ends_endless_work_and_its_threads():
    script = """
import signal, threading, dipy_sc as sc
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
sc.generate(7, method="search")
try:
    sc.generate(200, method="search", effort=1e5, progress=True)
except KeyboardInterrupt:
    for thread in threading.enumerate():
        if "serve" in thread.name:
            thread.join()
    print("stopped")
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, stderr=-1) as child:
        seen = b""
        while b"searching" not in seen and (more := os.read(child.stderr.fileno(), 100)):
            seen += more
        child.send_signal(signal.SIGINT)
        try:
            assert child.communicate(timeout=60)[0].strip() == b"stopped"
        finally:
            child.kill()
