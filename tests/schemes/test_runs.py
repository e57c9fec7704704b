"""Runs that are each ready to scan, from Python, the commands and the nodes."""

import json
from pathlib import Path

import numpy as np
import pytest
import truth

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

DESIGN = sc.generate([25, 40], [1000, 2500], n_b0=5, effort=0.1)


def axes_of(*gtabs):
    """Each weighted volume's b u u', in a fixed order."""
    rows = [(g.bvals * g.bvecs.T[:, None] * g.bvecs.T).reshape(9, -1).T[~g.b0s_mask] for g in gtabs]
    return np.sort(np.vstack(rows) @ np.arange(1, 10))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("n_runs", [1, 2, 3])
def test_each_run_is_ready_to_scan_and_together_they_are_the_design(n_runs, seed):
    runs = sc.split_runs(DESIGN, n_runs, effort=0.2, rng=seed)
    assert np.allclose(axes_of(*runs), axes_of(DESIGN))
    assert sum(run.b0s_mask.sum() for run in runs) == 5
    assert np.ptp([len(run.bvals) for run in runs]) <= 1
    for run in runs:
        assert run.b0s_mask[0]
        low = run.bvals[~run.b0s_mask] == 1000
        assert np.abs(np.cumsum(low) - low.mean() * np.arange(1, len(low) + 1)).max() <= 1
        for u, whole in zip(truth.shells_of(run), (25, 40), strict=True):
            assert abs(len(u) - whole / n_runs) < 1
            assert np.linalg.norm(u.mean(axis=0)) < 0.15
            assert truth.order_score(u) > truth.order_score(u[np.argsort(u[:, 0] ** 2)])


def test_b0s_are_added_where_there_are_too_few():
    with pytest.warns(sc.SchemeWarning, match="2 b0 volume.*added"):
        runs = sc.split_runs(sc.generate(18), 3, effort=0.1)
    assert [run.bvals.tolist() for run in runs] == [[0] + [1000] * 6] * 3


@pytest.mark.parametrize(
    ("gtab", "n_runs", "message"),
    [
        (DESIGN, 26, "b=1000 has only 25"),
        (DESIGN, 0, "n_runs"),
        (DESIGN, 1.5, "n_runs"),
        (sc.generate(12, n_b0=0), 2, "n_b0=2"),
    ],
)
def test_bad_input(gtab, n_runs, message):
    with pytest.raises(sc.SchemeError, match=message):
        sc.split_runs(gtab, n_runs)


@pytest.mark.parametrize(
    ("more", "b0s"), [("", [0]), ("--n-b0 4", [0, 8]), ("--b0-every 6", [0, 6, 12])]
)
def test_generate_writes_every_format_for_each_run(here, more, b0s):
    line = "generate 12 16 --bvals 1000 2000 --effort 0.05 --runs 2 -o s --format fsl siemens"
    assert main([*line.split(), *more.split(), "--plot", "s.png"]) == 0
    names = [f"s_run{k}.{ending}" for k in (1, 2) for ending in ("bval", "bvec", "dvs")]
    assert sorted(path.name for path in here.iterdir()) == ["s.png", *names]
    for k in (1, 2):
        run = sc.read_gradients(f"s_run{k}.dvs", b_max=2000)
        assert np.flatnonzero(run.b0s_mask).tolist() == b0s
        assert np.allclose(run.bvals, np.loadtxt(f"s_run{k}.bval"), atol=0.1)


def test_a_plan_in_runs_fills_the_time_and_reports_it(capsys):
    line = "plan --minutes 3 --tr 4 --model noddi --b-max 2500 --effort 0.05 --runs 2 -o p"
    assert main([*line.split(), "--json", "--html", "p.html"]) == 0
    report = json.loads(capsys.readouterr().out)
    sizes = [len(np.loadtxt(f"p_run{k}.bval")) for k in (1, 2)]
    assert sorted(sizes) == [22, 23]
    assert [run["minutes"] for run in report["runs"]] == pytest.approx(np.array(sizes) / 15)
    assert report["plan"]["minutes"] == 3
    assert "3 min 00 s" in Path("p.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("generate 3 400 --bvals 500 1000 --effort 1e5 --runs 4", "b=500 has only 3"),
        ("generate 30 --runs 2 --n-b0 0", "--n-b0 2"),
        ("generate 30 --runs 2 --both-signs", "leave out --both-signs"),
        ("generate 30 --runs 2 --no-balanced", "leave out --no-balanced"),
        ("generate 30 --runs 0", "--runs"),
        ("plan 60 --model noddi --b-max 2500 --runs 25 --effort 1e5", "--runs asks for 25"),
        ("plan 60 --model noddi --b-max 2500 --runs 999999999", "--runs asks for"),
        ("plan 30 --model dti --within x.bvec --runs 2", "new scan"),
    ],
)
def test_impossible_runs_get_one_message_at_once(here, line, message, capsys):
    assert main([*line.split(), "-o", "s"]) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert not list(here.iterdir())


@pytest.mark.parametrize(
    ("output", "hint"), [("a.dvs", True), ("a --format ge", True), ("a", False)]
)
def test_split_points_to_runs_for_a_scanner_format(output, hint, capsys):
    sc.write_gradients(DESIGN, "s.bvec")
    assert main(f"split s.bvec --parts 2 --effort 0.05 -o {output}".split()) == 0
    assert ("--runs" in capsys.readouterr().err) == hint


def test_a_run_left_by_an_earlier_design_is_not_mixed_with_new_ones(here, capsys):
    line = "generate 12 --effort 0.05 -o s.dvs --force --runs"
    assert main([*line.split(), "3"]) == 0
    before = (here / "s_run1.dvs").read_text()
    assert main([*line.split(), "2"]) == 2
    assert "s_run3.dvs would be mistaken for a further run" in capsys.readouterr().err
    assert (here / "s_run1.dvs").read_text() == before


def test_the_node_lists_each_run_s_files():
    node = nodes.GenerateScheme(n_dirs=[20], runs=2, effort=0.05, formats=["siemens"])
    outputs = node.run().outputs
    assert [np.loadtxt(path).shape for path in outputs.out_bvecs] == [(3, 11)] * 2
    assert [Path(path).suffix for path in outputs.out_tables] == [".dvs", ".dvs", ".b", ".b"]
    assert not outputs.out_bvec


def test_the_figure_shows_each_volume_s_b():
    (axes,) = [each for each in sc.plot(DESIGN).axes if each.get_xlabel() == "volume number"]
    points = np.vstack([line.get_xydata() for line in axes.lines])
    assert np.array_equal(points[np.argsort(points[:, 0]), 1], DESIGN.bvals)
