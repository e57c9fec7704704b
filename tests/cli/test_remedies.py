"""Following the remedy that a message names gives the right table."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table

import dipy_sc as sc
from dipy_sc.cli import main

U = sc.generate(12, n_b0=0).bvecs
TWO = truth.table_of(U, U)


def run(line, capsys, status=0):
    assert main(line.split()) == status
    return capsys.readouterr()


def follow(line, flag, capsys):
    """Run a command, and again with the flag that it advises. Return the shells then found."""
    main(line.split())
    advice = re.search(rf"{flag} [\w/.]*\w", capsys.readouterr().err)[0]
    report = json.loads(run(f"{line} {advice} --json", capsys).out)
    return [(round(shell["bval"]), shell["count"]) for shell in report["shells"]]


@pytest.mark.parametrize(
    "header", ["%x y z |G| DELTA delta TE", "gx gy gz G[T/m] big_delta small_delta TE(s)", ""]
)
def test_stejskal_tanner_columns_without_a_version(header, capsys):
    strength = np.select([TWO.bvals == 1000, TWO.bvals == 2000], [0.062, 0.0992])
    rows = np.column_stack([TWO.bvecs, strength, np.tile([0.04, 0.01, 0.08], (25, 1))])
    np.savetxt("t.txt", rows, "%.6f", header=header, comments="")
    if header:
        assert np.unique(sc.read_gradients("t.txt").bvals.round()).tolist()[1] == 1009
    else:
        assert follow("assess t.txt", "--in-format", capsys) == [(1009, 12), (2582, 12)]


def test_ivim_with_a_trace_at_every_b(capsys):
    bvals = np.r_[0, np.repeat([10, 20, 50, 100, 400, 800], 7)]
    np.savetxt("t.bval", bvals[None])
    np.savetxt("t.bvec", np.vstack([np.zeros(3), *[U[:6], np.zeros(3)] * 6]).T)
    assert "b = 100, 400, 800 but no direction" in run("assess t.bvec", capsys, 2).err
    shells = follow("assess t.bvec --drop-trace", "--b0-threshold", capsys)
    assert shells == [(b, 6) for b in np.unique(bvals)[1:]]


@pytest.mark.parametrize("axes", [1, 3])
def test_few_axes_with_b_in_ms_per_um2(axes, capsys):
    rows = [[1, 0, 0, 0, 24, 4]] + [[*u, b, 24, 4] for b in (0.5, 3) for u in np.eye(3)[:axes]]
    np.savetxt("t.txt", rows, "%g")
    assert follow("assess t.txt", "--b-unit", capsys) == [(500, axes), (3000, axes)]


@pytest.mark.filterwarnings("ignore:.*store the polarity", "ignore:.*were not converted")
@pytest.mark.parametrize("with_b", [True, False])
def test_afni_s_g_matrices(with_b):
    x, y, z = TWO.bvecs.T
    rows = np.column_stack([TWO.bvals] * with_b + [x * x, y * y, z * z, x * y, x * z, y * z])
    np.savetxt("t.dat", rows, "%.5f")
    if not with_b:
        with pytest.raises(sc.SchemeError, match="give bvals"):
            sc.read_gradients("t.dat")
    gtab = sc.read_gradients("t.dat", bvals=None if with_b else TWO.bvals)
    assert np.array_equal(gtab.bvals, TWO.bvals)
    assert np.allclose(np.abs((gtab.bvecs * TWO.bvecs).sum(axis=1))[1:], 1)


@pytest.mark.parametrize(("name", "flag"), [("s.dvs", "--b-max"), ("d.txt", "--bvals")])
def test_a_plan_within_a_file_that_lacks_its_b_values(name, flag, capsys):
    sc.write_gradients(sc.generate(30), "s.dvs")
    np.savetxt("d.txt", sc.generate(30).bvecs)
    error = run(f"plan 20 --model dti --within {name} {flag} 1000", capsys, 2).err
    assert f"`dipy-sc convert` on it with {flag} and -o table.bvec" in error
    run(f"convert {name} {flag} 1000 -o table.bvec", capsys)
    assert (
        "19 at b=1000" in run("plan 20 --model dti --within table.bvec --effort 0.05", capsys).out
    )


def test_a_named_b_must_be_near_a_shell():
    with pytest.raises(sc.SchemeError, match=r"no shell near that.* 12 at b=1000, 12 at b=2000"):
        sc.subsample(TWO, {3100: 6})
    with pytest.warns(sc.SchemeWarning, match="taken to mean"):
        assert sc.subsample(TWO, {2900: "all"}).gtab.bvals.max() == 2000
    with pytest.warns(sc.SchemeWarning, match="taken to mean"):
        assert len(sc.subsample(TWO, like=sc.generate(6, 5000)).indices) == 7


def test_a_count_too_large_for_one_shell_lists_them_all(capsys):
    sc.write_gradients(truth.random_table([4, 50]), "t")
    error = run("subsample t.bvec -n 40 -o s", capsys, 2).err
    assert re.search("4 at b=1000, 50 at b=2000.* --total.* --fraction", error)


def test_advice_on_polarity_suits_what_is_known_of_the_scan(here, capsys):
    truth.write_scan(here / "dwi", truth.table_of(U * np.sign(U[:, 2:])))
    assert "before scanning" in run("assess dwi.bvec", capsys).out
    assert "run FSL's eddy with --slm=linear." in run("assess dwi.nii.gz", capsys).out
    assert "before scanning" not in str(sc.assess(sc.read_gradients("dwi.nii.gz")))


def test_a_count_at_b_0_is_that_of_the_b0s(here, capsys):
    gtab = gradient_table([5, 5, 5, *[1000] * 12], bvecs=np.vstack([U[:3], U]))
    truth.write_scan(here / "dwi", gtab)
    run("subsample dwi.nii.gz -n 0:all -o b0", capsys)
    assert truth.volumes_in("b0.nii.gz") == [0, 1, 2]
    assert sc.subsample(gtab, {0: 1, 1000: "all"}).quality.n_b0 == 1
    assert "once" in run("subsample dwi.nii.gz -n 0:2 --b0s 1 -o twice", capsys, 2).err


@pytest.mark.parametrize("n_b0", [1, 3])
def test_every_part_of_a_split_can_have_all_b0s(n_b0, here, capsys):
    truth.write_scan(here / "dwi", truth.table_of(sc.generate(48, n_b0=0).bvecs, n_b0=n_b0))
    warning = run("split dwi.nii.gz --parts 4 -o divided", capsys).err
    remedy = re.search(r"part 4 has no b0.*pass (.*) to copy", warning)[1]
    assert not run(f"split dwi.nii.gz --parts 4 -o shared {remedy}", capsys).err
    parts = [truth.volumes_in(f"shared_part{part}.nii.gz") for part in range(1, 5)]
    assert [part[:n_b0] for part in parts] == [list(range(n_b0))] * 4
    assert sorted(i for part in parts for i in part[n_b0:]) == list(range(n_b0, n_b0 + 48))
    vectors = np.loadtxt("dwi.bvec")
    assert np.array_equal(np.loadtxt("shared_part4.bvec"), vectors[:, parts[3]])


def test_the_guess_plot_gets_a_command_that_draws(here, capsys):
    truth.write_scan(here / "dwi", TWO)
    run(run("plot dwi.bvec", capsys, 2).err.partition("run: dipy-sc ")[2], capsys)
    assert Path("scheme.png").read_bytes().startswith(b"\x89PNG")


def test_convert_permutes_after_it_flips_and_rounds_b(capsys):
    jitter = np.r_[5, np.tile([-15, 0, 10], 8)]
    bvals = np.where(TWO.bvals == 2000, 2850, TWO.bvals) + jitter
    np.savetxt("t.bval", bvals[None])
    np.savetxt("t.bvec", TWO.bvecs.T)
    run("convert t.bvec --flip x --permute y z x --round-bvals -o u", capsys)
    assert np.allclose(np.loadtxt("u.bvec").T, (TWO.bvecs * [-1, 1, 1])[:, [1, 2, 0]])
    assert np.loadtxt("u.bval").tolist() == [0] + [1000] * 12 + [2850] * 12
    assert "all three axes" in run("convert t.bvec --permute y x -o v", capsys, 2).err
    assert not Path("v.bvec").exists()
