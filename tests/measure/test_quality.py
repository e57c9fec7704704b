import json
import re

import numpy as np
import pytest
import truth

import dipy_sc as sc


def test_figures_equal_plain_numpy():
    gtab = truth.random_table([20, 30], n_b0=2)
    shells, quality = truth.shells_of(gtab), sc.assess(gtab, weight=0.3, shell_weights="equal")
    assert (quality.n_volumes, quality.n_b0) == (52, 2)
    assert quality.objective == pytest.approx(truth.blend(shells, 0.3, shares=[1, 1]))
    sets = [*shells, gtab.bvecs[~gtab.b0s_mask]]
    for found, u in zip([*quality.shells, quality.combined], sets, strict=True):
        assert found.count == len(u)
        assert found.separation == pytest.approx(truth.separation(u))
        assert found.energy == pytest.approx(truth.axis_energy(u), rel=1e-3)
        assert found.order_score == pytest.approx(truth.order_score(u))
        assert found.mean_vector == pytest.approx(np.linalg.norm(u.mean(axis=0)))
    assert quality.order_score == pytest.approx(
        np.array(list(map(truth.order_score, sets))) @ [0.15, 0.15, 0.7]
    )
    assert quality.shells[1].sh_noise == pytest.approx(
        {k: np.mean(1 / truth.sh_spectrum(shells[1], k)) for k in (2, 4, 6)}
    )


def test_condition_numbers_agree_with_dirstat(mrtrix, tmp_path):
    u = truth.random_directions(70)
    np.savetxt(tmp_path / "u.txt", u)
    theirs = np.array(
        re.search(r"condition numbers.*\[(.*)\]", mrtrix("dirstat", tmp_path / "u.txt"))[1].split(),
        float,
    )
    ours = sc.assess(truth.table_of(u)).shells[0].sh_condition
    assert list(ours.values()) == pytest.approx(theirs, rel=1e-4)


def spoiled(code):
    u = sc.generate(40, n_b0=0).bvecs
    return {
        "too_few": u[:5],
        "repeated": np.vstack([u, -u]),
        "half_sphere": u * np.sign(u[:, :1]),
        "large_gap": u[np.abs(u[:, 2]) < 0.7],
        "ill_conditioned": truth.unit(u * [1, 1, 0]),
    }[code]


@pytest.mark.parametrize(
    "code", ["too_few", "repeated", "half_sphere", "large_gap", "ill_conditioned"]
)
def test_verdicts(code):
    quality = sc.assess(truth.table_of(spoiled(code)))
    assert code in quality.shells[0].verdicts
    assert bool(quality.problems) == (code not in ("repeated", "half_sphere"))


def test_shared_directions_are_no_fault():
    u = sc.generate(40, n_b0=0).bvecs
    assert not any(shell.verdicts for shell in sc.assess(truth.table_of(u, u)).shells)


def test_format_version_1_keeps_its_keys():
    report = json.loads(
        json.dumps(sc.assess(truth.random_table([1, 6])).to_dict(), allow_nan=False)
    )
    assert report["format_version"] == 1
    assert set(report) >= {"n_volumes", "n_b0", "shells", "combined", "objective", "order_score"}
    assert set(report["combined"]) >= {
        "bval",
        "count",
        "separation",
        "bound",
        "largest_gap",
        "energy",
        "order_score",
        "mean_vector",
        "sh_condition",
        "sh_noise",
        "verdicts",
    }
    assert report["shells"][0]["separation"] is None
    assert list(report["shells"][1]["sh_noise"]) == ["2"]
