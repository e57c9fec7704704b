"""Plans, judged by trying the alternatives."""

import json
from pathlib import Path

import numpy as np
import pytest
import truth
from warned import expect

import dipy_sc as sc
import nipype_interfaces as nodes
from dipy_sc.cli import main

QUICK = {"effort": 0.05}
PLAIN = {"ordered": False, "balanced": False, **QUICK}
SCAN = sc.generate(30, [1000, 2000, 3000], n_b0=9, **PLAIN)


def variance_ratio(gtab, usual, model):
    own, other = (sc.precision(each, model).sd for each in (gtab, usual))
    return np.mean([(own[name] / other[name]) ** 2 for name in own])


def test_no_other_count_of_b0s_is_better_for_the_tensor():
    plan, usual = sc.plan(40, "dti", b_max=1000, **QUICK), sc.generate(39, **PLAIN)
    ratios = [
        variance_ratio(sc.generate(40 - n, n_b0=n, **PLAIN), usual, "dti") for n in range(1, 15)
    ]
    assert variance_ratio(plan.gtab, usual, "dti") < 1.01 * min(ratios) < 0.6
    assert (plan.n_b0, plan.n_dirs) == (plan.gtab.b0s_mask.sum(), {1000: 40 - plan.n_b0})


def test_a_kurtosis_plan_beats_the_usual_protocol_by_plain_numpy():
    plan = sc.plan(61, "dki", b_max=2000, metrics="MK", **QUICK)
    assert {shell.bval: len(shell.indices) for shell in sc.find_shells(plan.gtab)} == plan.n_dirs
    usual = sc.generate(30, [1000, 2000], **PLAIN)
    assert truth.mean_kurtosis_sd(plan.gtab) < 0.9 * truth.mean_kurtosis_sd(usual)
    assert plan.precision == sc.precision(plan.gtab, "dki")


def test_metrics_tissue_and_b_values_shape_the_plan():
    for_md, for_fa = (sc.plan(50, "dti", b_max=1000, metrics=[m], **QUICK) for m in ("md", "fa"))
    assert for_md.precision.sd["md"] < for_fa.precision.sd["md"]
    assert for_md.precision.sd["fa"] > for_fa.precision.sd["fa"]
    fast = sc.plan(30, "dti", b_max=2000, metrics="md", tissue=[2.5e-3 * np.eye(3)], **QUICK)
    assert list(fast.n_dirs) == [pytest.approx(1.28 / 2.5e-3, abs=50)]  # Jones et al. 1999
    assert list(sc.plan(70, "dki", bvals=[2500, 500, 1500], **QUICK).n_dirs) == [500, 1500, 2500]


@pytest.mark.parametrize(("n", "model"), [(7, "dti"), (8, "dti"), (22, "dki"), (25, "dki")])
def test_the_smallest_plans_support_their_model_and_name_their_cap(n, model):
    with pytest.warns(sc.SchemeWarning, match="b was limited to"):
        plan = sc.plan(n, model, **QUICK)
    assert len(plan.gtab.bvals) == n
    with expect("shells over b=1500 were left out", when=model == "dti"):
        assert len(sc.plan(n, model, within=SCAN, **QUICK).indices) == n


def test_a_looser_cap_never_gives_a_worse_plan():
    low, high = (sc.plan(31, "dti", b_max=b, metrics="fa", **QUICK) for b in (2000, 10000))
    assert high.precision.sd["fa"] <= low.precision.sd["fa"]


def test_within_chooses_volumes_of_the_scan():
    plan = sc.plan(50, "dki", within=SCAN, exclude=range(5), **QUICK)
    assert np.array_equal(plan.gtab.bvecs, SCAN.bvecs[plan.indices])
    assert plan.indices.min() >= 5
    assert variance_ratio(plan.gtab, sc.subsample(SCAN, 16, b0s=2, **QUICK).gtab, "dki") < 0.85
    assert plan.precision.whole.n_volumes == 99 - 5
    assert max(sc.plan(50, "dki", within=SCAN, b_max=2000, **QUICK).n_dirs) == 2000
    assert len(sc.plan(99, "dki", within=SCAN).indices) == 99
    with pytest.warns(sc.SchemeWarning, match="over b=1500"):
        assert list(sc.plan(30, "dti", within=SCAN, **QUICK).n_dirs) == [1000]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((21, "dki"), {}, "at least 22 volumes"),
        ((30, "dsi"), {}, "one of 'dti', 'dki'"),
        ((30, "dti"), {"metrics": "mk"}, "one of 'md', 'fa', 'ad', 'rd'"),
        ((30, "dti"), {"metrics": []}, "empty"),
        ((30, "dti"), {"snr": -1}, "above 0"),
        ((30, "dti"), {"b_max": 2}, "s/mm2"),
        ((30, "dki"), {"bvals": 1000}, "more shells"),
        ((30, "dki"), {"bvals": [1000, 3000], "b_max": 2000}, "to 2000"),
        ((24, "dki"), {"bvals": [500, 1000, 2000, 3000]}, "cannot be shared"),
        ((100, "dki"), {"within": SCAN}, "has 99 volumes"),
        ((30, "dki"), {"within": SCAN, "b_max": 1000}, "raise b_max"),
        ((30, "dki"), {"within": truth.random_table([40])}, "needs two shells"),
        ((30, "dti"), {"exclude": [1]}, "only with within"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(sc.SchemeError, match=message):
        sc.plan(*arguments, **options)


def test_the_command_and_the_node(here, capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    truth.write_scan(here / "dwi", SCAN)
    new = sc.plan(40, "dki", b_max=2000, **QUICK)
    report = run("plan 40 --model dki --b-max 2000 --effort 0.05 -o a --html a.html")
    assert np.allclose(np.loadtxt("a.bvec").T, new.gtab.bvecs)
    assert report["plan"]["n_dirs"] == list(new.n_dirs.values())
    assert "in one voxel, for DKI" in Path("a.html").read_text()
    assert "files" not in run("plan 20 --model dti --effort 0.05")
    assert len(sc.plot(new).axes) == len(sc.plot(new.gtab).axes) + 5

    cut = sc.plan(40, "dki", within=SCAN, **QUICK)
    run("plan 40 --model dki --within dwi.nii.gz --effort 0.05 -o b")
    node = nodes.PlanScheme(n_volumes=40, model="dki", within="dwi.nii.gz", **QUICK).run().outputs
    assert truth.volumes_in("b.nii.gz") == truth.volumes_in(node.out_file) == list(cut.indices)
    assert node.precision["sd"] == pytest.approx(cut.precision.sd)

    whole = sc.precision(SCAN, "dki", snr=20).sd
    assert run("assess dwi.bvec --model dki --snr 20")["precision"]["sd"] == pytest.approx(whole)
    half = run("subsample dwi.bvec -n 15 --model dki --snr 20 --effort 0.05 -o c")
    assert half["precision"]["whole"]["sd"] == pytest.approx(whole)
    assert "precision" not in run("subsample dwi.bvec -n 1000:15 --model dki --effort 0.05 -o d")
    assessed = nodes.AssessScheme(in_bvec="dwi.bvec", model="dki", snr=20).run().outputs
    assert assessed.precision["sd"] == pytest.approx(whole)


@pytest.mark.parametrize(
    ("counts", "bvals", "n_b0", "most"),
    [([50, 50], [1000, 2000], 5, 0.75), ([30, 60], [711, 2855], 9, 0.97)],
)
def test_a_noddi_plan_beats_published_protocols_by_plain_numpy(counts, bvals, n_b0, most):
    usual = sc.generate(counts, bvals, n_b0=n_b0)
    plan = sc.plan(len(usual.bvals), "noddi", b_max=bvals[-1], effort=0.05)
    assert np.mean(truth.noddi_variances(plan.gtab) / truth.noddi_variances(usual)) < most


@pytest.mark.parametrize("n_volumes", [52, 60, 105])
@pytest.mark.parametrize("options", [{"b_max": 2000}, {"b_max": 3000}, {"bvals": [900, 2500]}])
def test_a_csd_plan_has_45_directions_in_its_top_shell_and_a_low_shell(n_volumes, options):
    plan = sc.plan(n_volumes, "csd", effort=0.02, **options)
    (low, n_low), (_, n_top) = plan.n_dirs.items()
    assert (low <= 1200, n_low >= 6, n_top >= 45) == (True, True, True)
    assert len(plan.gtab.bvals) == n_volumes


def test_minutes_give_the_whole_volumes_that_fit_and_the_scan_time():
    plan = sc.plan(model="dti", minutes=2.5, tr=4.1, b_max=1000, effort=0.05)
    assert len(plan.gtab.bvals) == 36
    assert plan.minutes == pytest.approx(36 * 4.1 / 60)
    assert "2 min 28 s" in str(plan)
    assert len(sc.plan(model="dti", minutes=0.7, tr=2.8, b_max=1000, effort=0.05).gtab.bvals) == 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minutes": 8, "tr": 4000}, "milliseconds; give 4$"),
        ({"minutes": 2, "tr": 4}, "at least 52 volumes.*give 30; raise minutes to 3.5"),
        ({"minutes": 8}, "needs tr"),
        ({"minutes": 8, "tr": 4, "n_volumes": 100}, "either"),
        ({}, "either"),
        ({"minutes": 1e300, "tr": 1e-300}, "20,000"),
        ({"minutes": 8, "tr": 4, "model": None}, "model must be"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(sc.SchemeError, match=message):
        sc.plan(**{"model": "csd", "b_max": 3000} | options)
