"""Diffusion times as a kind of volume, from every source, and the options of `convert`."""

import json
from pathlib import Path

import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from warned import AXES_UNCONVERTED, allow, expect

import dipy_sc as sc
from dipy_sc.cli import main

U = sc.generate(12, n_b0=0).bvecs
TWICE = truth.table_of(np.vstack([U, U]), n_b0=2)
BIG = np.where(np.r_[0, 1, [0] * 12, [1] * 12], 0.05, 0.02)
KINDS = ["Delta 20 ms", "Delta 50 ms"]
GAMMA = 2.6751525e8


def run(line, status=0):
    assert main(line.split()) == status


def kinds(gtab):
    return [shell.kind for shell in sc.find_shells(gtab)]


def write_scheme(path, vectors, bvals, big):
    strength = np.sqrt(bvals * 1e6 / (big - 0.008 / 3)) / (GAMMA * 0.008)
    rows = np.column_stack([vectors, strength, big, np.tile([0.008, 0.09], (len(big), 1))])
    np.savetxt(path, rows, header="VERSION: STEJSKALTANNER", comments="")


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_list_in_the_sidecar_gives_shells_and_is_subsampled(here, unit):
    truth.write_scan(here / "dwi", TWICE)
    Path("dwi.json").write_text(json.dumps({"BigDelta": list(BIG * unit), "SmallDelta": 0.008}))
    with expect("which is in ms", unit == 1000):
        gtab = sc.read_gradients("dwi.nii.gz")
    assert kinds(gtab) == KINDS
    assert np.allclose(gtab.tau, BIG - 0.008 / 3)
    run("subsample dwi.nii.gz -n 6 --effort 0.05 -o half")
    kept = truth.volumes_in("half.nii.gz")
    assert len(kept) == 14
    assert json.loads(Path("half.json").read_text())["BigDelta"] == list(BIG[kept] * unit)


@allow("s/m2", AXES_UNCONVERTED)
def test_camino_mdt_and_dipy_give_the_same_shells():
    write_scheme("t.scheme", TWICE.bvecs, TWICE.bvals, BIG)
    rows = np.column_stack([TWICE.bvecs, BIG, BIG * 0 + 0.008, TWICE.bvals * 1e6])
    np.savetxt("t.prtcl", rows, delimiter="\t", header="gx,gy,gz,Delta,delta,b", comments="#")
    in_dipy = gradient_table(TWICE.bvals, bvecs=TWICE.bvecs, big_delta=BIG, small_delta=0.008)
    for gtab in (sc.read_gradients("t.scheme"), sc.read_gradients("t.prtcl"), in_dipy):
        assert kinds(gtab) == KINDS
        assert np.allclose(gtab.big_delta, BIG)
        assert np.allclose(gtab.bvals, TWICE.bvals)


def test_two_directions_at_five_times_are_shells_and_no_grid():
    big = np.repeat([0.02, 0.03, 0.04, 0.05, 0.06], 2)
    write_scheme("t.scheme", np.tile(np.eye(3)[:2], (5, 1)), 5e4 * big, big)
    assert [len(s.indices) for s in sc.find_shells(sc.read_gradients("t.scheme"))] == [2] * 5


def test_a_table_without_an_image_keeps_its_times_in_a_sidecar():
    gtab = gradient_table(TWICE.bvals, bvecs=TWICE.bvecs, big_delta=BIG, small_delta=0.008)
    sc.write_gradients(gtab, "t")
    assert np.array_equal(sc.read_gradients("t.bvec").big_delta, BIG)


def test_convert_adds_timings_for_a_stejskal_tanner_scheme(capsys):
    sc.write_gradients(TWICE, "t")
    run("convert t.bvec --big-delta 0.043 --small-delta 0.011 --echo-time 0.089 -o pulses.scheme")
    assert "STEJSKALTANNER" in Path("pulses.scheme").read_text().splitlines()[0]
    strength, big, small, echo = np.loadtxt("pulses.scheme", skiprows=1)[:, 3:].T
    assert np.allclose((GAMMA * small * strength) ** 2 * (big - small / 3), TWICE.bvals * 1e6)
    assert (set(big), set(small), set(echo)) == ({0.043}, {0.011}, {0.089})
    run("convert t.bvec --big-delta 0.043 -o other.scheme", 2)
    assert "--small-delta and --echo-time" in capsys.readouterr().err
    run("convert pulses.scheme --big-delta 0.02 -o other.scheme", 2)
    assert "states another diffusion time" in capsys.readouterr().err


def test_convert_rounds_b_to_named_values(capsys):
    bvals = np.r_[5, np.linspace(1030, 1070, 12), np.linspace(2080, 2160, 12)]
    sc.write_gradients(gradient_table(bvals, bvecs=TWICE.bvecs[1:]), "t")
    run("convert t.bvec --round-to 2000 1000 -o round")
    assert np.loadtxt("round.bval").tolist() == [0] + [1000] * 12 + [2000] * 12
    run("convert t.bvec --round-to 1000 -o far", 2)
    assert "no value near b=2120" in capsys.readouterr().err
