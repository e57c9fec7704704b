"""The powder error and the weights that correct it, against simulated signals."""

import json
from pathlib import Path

import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table

import dipy_sc as sc
from dipy_sc.cli import main


@pytest.mark.parametrize("n", [1, 6, 30, 200])
def test_the_powder_error_is_the_spread_of_the_simulated_mean_signal(n):
    shells = truth.random_directions(n), truth.random_directions(12, 1)
    quality = sc.assess(truth.table_of(*shells))
    expected = list(map(truth.powder_error, shells))
    assert [shell.powder_error for shell in quality.shells] == pytest.approx(expected, rel=1e-8)
    assert quality.to_dict()["shells"][0]["powder_error"] == quality.shells[0].powder_error
    assert f"{expected[1]:.2f}%" in str(quality)
    assert quality.combined.powder_error is None


def check_weights(gtab, most_error):
    weights = sc.powder_weights(gtab)
    assert weights[gtab.b0s_mask] == pytest.approx(1 / max(gtab.b0s_mask.sum(), 1))
    for shell in sc.find_shells(gtab):
        own = weights[shell.indices]
        assert own.sum() == pytest.approx(1)
        assert truth.powder_error(gtab.bvecs[shell.indices], own) <= most_error
        assert len(own) * own @ own < 1.1


def test_weights_correct_interleaved_shells():
    check_weights(sc.generate(90, [1000, 2000, 3000], n_b0=5, objective="separation"), 0.05)


@pytest.mark.parametrize("name", ["hcp_ya_288_jittered", "crlf_65"])
def test_weights_correct_real_tables(tables, name):
    check_weights(sc.read_gradients(tables / f"fsl/{name}.bvec"), 0.05)


def test_a_repeated_direction_shares_one_weight():
    u = sc.generate(30, n_b0=0).bvecs
    weights = sc.powder_weights(truth.table_of(np.vstack([u, -u[:3]]), n_b0=0))
    assert weights[:3] == pytest.approx(weights[30:])
    assert weights[:3] == pytest.approx(1 / 60, rel=0.1)


def test_weights_that_amplify_noise_come_with_a_warning():
    u = truth.random_directions(60)
    with pytest.warns(sc.SchemeWarning, match="b=1000 cover the sphere unevenly"):
        sc.powder_weights(truth.table_of(u[np.abs(u[:, 2]) > 0.5]))


def test_spherical_b_tensors_get_equal_weights():
    u = np.vstack([sc.generate(30, n_b0=0).bvecs, truth.random_directions(10)])
    shapes = np.array(["LTE"] * 30 + ["STE"] * 10)
    weights = sc.powder_weights(gradient_table(np.full(40, 1000), bvecs=u, btens=shapes))
    assert weights[30:] == pytest.approx(0.1)
    assert weights[:30].sum() == pytest.approx(1)


def test_the_command_writes_a_weight_for_every_volume_and_none_for_a_trace(capsys):
    gtab = sc.generate(30, n_b0=2, objective="separation")
    np.savetxt("dwi.b", np.vstack([np.column_stack([gtab.bvecs, gtab.bvals]), [0, 0, 0, 1000]]))
    line = "assess dwi.b --drop-trace --powder-weights w.txt --html page.html --json".split()
    assert main(line) == 0
    report = json.loads(capsys.readouterr().out)
    assert np.loadtxt("w.txt") == pytest.approx([*sc.powder_weights(gtab), 0])
    assert "w.txt" in report["files"]
    assert f"<td>{report['shells'][0]['powder_error']:.2f}%</td>" in Path("page.html").read_text()
    Path("page.html").unlink()
    assert main(line) == 2
    assert "w.txt exists" in capsys.readouterr().err
    assert not Path("page.html").exists()


def test_the_node_writes_the_weights():
    from nipype_interfaces import AssessScheme

    gtab = sc.generate(30)
    sc.write_gradients(gtab, "dwi")
    outputs = AssessScheme(in_bvec="dwi.bvec", powder_weights=True).run().outputs
    assert np.loadtxt(outputs.out_powder_weights) == pytest.approx(sc.powder_weights(gtab))
