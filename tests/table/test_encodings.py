"""Volumes at one b that differ in timing or b-tensor shape are different shells."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import truth
import warned
from dipy.core.gradients import gradient_table
from warned import allow

import dipy_sc as sc
from dipy_sc.cli import main

PLAIN = truth.table_of(truth.random_directions(20), truth.random_directions(20, 1), n_b0=2)
SECOND = np.arange(42) % 2 == 1
QUICK = {"effort": 0.05, "method": "search"}


def table_with(**more):
    return gradient_table(PLAIN.bvals, bvecs=PLAIN.bvecs, **more)


TABLES = {
    ("linear", "planar"): table_with(btens=np.where(SECOND, "PTE", "LTE")),
    ("cigar", "spherical"): table_with(btens=np.where(SECOND, "STE", "CTE")),
    ("Delta 20 ms", "Delta 40 ms"): table_with(
        big_delta=np.where(SECOND, 0.04, 0.02), small_delta=0.01
    ),
}
every_table = pytest.mark.parametrize(("kinds", "gtab"), TABLES.items(), ids=str)


def counts_in(indices):
    found = Counter((PLAIN.bvals[k], SECOND[k]) for k in indices)
    return [found[b, second] for b in (1000, 2000) for second in (False, True)]


@every_table
def test_each_kind_is_a_shell_and_is_named(kinds, gtab):
    shells = sc.find_shells(gtab)
    assert [(s.bval, s.kind) for s in shells] == [(b, k) for b in (1000, 2000) for k in kinds]
    assert [counts_in(shell.indices) for shell in shells] == (10 * np.eye(4)).tolist()
    quality = sc.assess(gtab)
    assert f"b=2000 ({kinds[1]})" in str(quality)
    assert quality.to_dict()["shells"][1]["kind"] == kinds[1]
    assert f"b=1000, n=10\n({kinds[0]})" in [axes.get_title() for axes in sc.plot(gtab).axes]


@every_table
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"n_dirs": 6}, [6, 6, 6, 6]),
        ({"n_dirs": {2000: 7}}, [0, 0, 7, 7]),
        ({"n_dirs": [6, 8], "shell_weights": [1, 3]}, [6, 6, 8, 8]),
        ({"n_dirs": [3, 4, 5, 6]}, [3, 4, 5, 6]),
        ({"fraction": 0.5}, [5, 5, 5, 5]),
    ],
)
@warned.allow(warned.ILL_CONDITIONED)  # 6 of 10 random directions
def test_counts_are_for_each_kind(kinds, gtab, options, expected):
    assert counts_in(sc.subsample(gtab, **options, **QUICK).indices) == expected


@every_table
@allow("lacks a b0 of some kind")
def test_the_other_jobs_keep_the_kinds_apart(kinds, gtab):
    for part in sc.split(gtab, 2, shell_weights=[1, 2], **QUICK):
        assert counts_in(part.indices) == [5] * 4
    assert counts_in(sc.reorder(gtab, effort=0.05).indices[:9]) == [2] * 4
    assert np.array_equal(abs(sc.balance_signs(gtab, shell_weights=[1, 2]).bvecs), abs(gtab.bvecs))
    with pytest.raises(sc.SchemeError, match=rf"b=1000 \({kinds[0]}\), where there are only 10"):
        sc.subsample(gtab, 11)


@every_table
def test_like_matches_kind_with_kind(kinds, gtab):
    for model in ([0, 1, 2, 3, 5, 22, 23, 24], [0, 1, 3, 5, 7]):
        assert sc.subsample(gtab, like=sc.take(gtab, model)).indices.tolist() == model
        assert sc.subsample(PLAIN, like=sc.take(gtab, model)).indices.tolist() == model
    assert counts_in(sc.subsample(gtab, like=sc.take(PLAIN, [2, 3, 4])).indices) == [3, 3, 0, 0]


def test_jitter_one_kind_and_timings_that_run_on_make_no_shells():
    jitter = np.random.default_rng(0).uniform(0.03995, 0.04005, 42)
    for gtab in (table_with(big_delta=jitter), table_with(btens="PTE")):
        assert [shell.kind for shell in sc.find_shells(gtab)] == ["", ""]
    with pytest.warns(sc.SchemeWarning, match="another Delta"):
        assert len(sc.find_shells(table_with(big_delta=np.linspace(0.02, 0.04, 42)))) == 2


def write_two_times():
    big_delta = np.where(SECOND, 0.06, 0.03)
    strength = np.sqrt(PLAIN.bvals * 1e6 / (big_delta - 0.02 / 3)) / (2.675e8 * 0.02)
    rows = np.column_stack([PLAIN.bvecs, strength, big_delta, np.full((42, 2), [0.02, 0.09])])
    np.savetxt("two.scheme", rows, header="VERSION: STEJSKALTANNER", comments="")
    return rows


def test_a_scheme_with_two_diffusion_times(capsys):
    rows = write_two_times()
    assert main("subsample two.scheme -n 1000:6 --effort 0.05 -o x --html x.html".split()) == 0
    indices = np.loadtxt("x_indices.txt", dtype=int)
    assert counts_in(indices) == [6, 6, 0, 0]
    assert np.allclose(np.loadtxt("x.scheme", skiprows=1), rows[indices])
    printed = capsys.readouterr()
    assert "(Delta 60 ms)" in printed.out
    assert "(Delta 60 ms)" in Path("x.html").read_text()
    assert "cannot hold" not in printed.err


@pytest.mark.parametrize("suffix", [".scheme", ".b"])
@pytest.mark.parametrize("name", ["two.scheme", "world.b", "dwi.nii.gz"])
@warned.allow(warned.AXES_UNCONVERTED)
def test_python_and_the_command_write_the_same(here, name, suffix):
    write_two_times()
    np.savetxt("world.b", np.column_stack([PLAIN.bvecs, PLAIN.bvals, np.arange(42)]))
    truth.write_scan(here / "dwi", PLAIN)
    assert main(["convert", name, "-o", f"command{suffix}"]) == 0
    lossy = (name, suffix) in [("two.scheme", ".b"), ("world.b", ".scheme")]
    with warned.expect("cannot hold the (timings|further columns)", when=lossy):
        sc.write_gradients(sc.read_gradients(name), f"python{suffix}")
    assert Path(f"python{suffix}").read_text() == Path(f"command{suffix}").read_text()


@warned.allow(warned.AXES_UNCONVERTED)
def test_what_a_format_cannot_hold_is_named(capsys):
    write_two_times()
    Path("more.b").write_text("1 0 0 1000 AP\n0 1 0 1000 PA\n")
    tables = [TABLES["linear", "planar"], *map(sc.read_gradients, ["two.scheme", "more.b"])]
    for gtab, lost in zip(tables, ["b-tensors", "timings", "columns"], strict=True):
        with pytest.warns(sc.SchemeWarning, match=f"fsl cannot hold the .*{lost}"):
            sc.write_gradients(gtab, lost)
    assert main("convert two.scheme -o x --format mrtrix".split()) == 0
    assert "mrtrix cannot hold the timings" in capsys.readouterr().err
