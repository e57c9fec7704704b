"""A command prints its answer first, and little else unless it is asked to."""

import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table

import dipy_sc as sc
from dipy_sc.cli import main

QUICK = "--effort 0.05"


@pytest.fixture
def run(here, capsys):
    truth.write_scan(here / "dwi", sc.generate([15, 30], [1000, 2500], n_b0=3))

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr().out.splitlines()

    return run


@pytest.mark.parametrize(
    ("line", "answer", "most"),
    [
        ("generate 28 28 28 -b 1000 2000 3000 -o o", "Designed 85 volumes", 8),
        (f"subsample dwi.nii.gz --fraction 0.5 -o o {QUICK}", "Kept 26 of 48 volumes", 8),
        (f"reorder dwi.nii.gz -o o {QUICK}", "Reordered 48 volumes: the order score", 8),
        (f"plan 40 --model dki --b-max 2000 -o o --format dvs fsl {QUICK}", "Plan for DKI", 12),
        (f"split dwi.nii.gz --parts 3 -o o {QUICK}", "Chose 3 disjoint parts", 12),
        ("join dwi.nii.gz dwi.nii.gz -o o", "Joined the runs into 96 volumes", 2),
    ],
)
def test_the_answer_is_first_and_the_files_are_last(run, line, answer, most):
    brief = run(line)
    assert brief[0].startswith(answer)
    assert len(brief) <= most
    assert [each.startswith("Wrote o") for each in brief] == [False] * (len(brief) - 1) + [True]
    verbose = run(f"{line} --force --verbose")
    assert verbose[0] == brief[0]
    assert any("largest gap" in each for each in verbose)
    assert {f"Wrote {path}" for path in Path().glob("o*")} <= set(verbose)


def test_evaluate_answers_first_however_many_subsets_it_has(run, small_64d):
    subsets = [np.r_[0, np.random.default_rng(k).permutation(64)[:20] + 1] for k in range(30)]
    np.savetxt("many.txt", subsets, "%d")
    line = f"evaluate {small_64d[0]} --model dti --subsets many.txt --max-error fa=0.2"
    brief = run(line)
    assert "within the error limit" in brief[0]
    assert len(brief) <= 25 < len(run(f"{line} -v"))


def test_the_load_is_given_before_and_after_a_reordering_for_duty_cycle(run):
    line = f"reorder dwi.bvec --objective duty_cycle --window 6 -o o --force {QUICK}"
    printed = list(map(float, re.findall(r"\d\.\d+", run(line)[0])))
    report = json.loads("".join(run(f"{line} --json")))
    loads = [sc.assess(sc.read_gradients(f), window=6).peak_load for f in ("dwi.bvec", "o.bvec")]
    assert printed == pytest.approx(loads, abs=1e-3)
    assert [report["peak_load_before"], report["peak_load"]] == pytest.approx(loads)
    assert loads[1] < loads[0]


def test_a_search_that_is_cut_short_says_so(capsys, caplog):
    assert main("generate 20 30 -b 1000 2000 --effort 1000 --time-limit 0.2".split()) == 0
    assert capsys.readouterr().err.count("--time-limit cut the search short") == 1
    sc.generate(21, method="search", effort=1000, time_limit=0.2)
    assert "cut the search short" in caplog.text


@pytest.mark.parametrize(("signs", "warned"), [([1, -1, 1], True), ([-1, -1, -1], False)])
def test_compare_says_that_one_of_two_mirrored_tables_is_wrong(signs, warned):
    gtab = truth.random_table([20])
    found = sc.compare(gtab, gradient_table(gtab.bvals, bvecs=gtab.bvecs * signs))
    assert found.matches
    assert ("tractography" in str(found)) == warned


def test_a_plan_s_page_has_the_console_s_settings_and_a_sentence_for_a_paper(run):
    run(f"plan 40 --model dki -b 1000 2500 --runs 2 -o o --format dvs --html o.html {QUICK}")
    page = Path("o.html").read_text()
    assert page.count("Siemens: import the file") == 2
    (sentence,) = re.findall(r"A gradient scheme.*?dipy-sc builds", page)
    assert "for DKI" in sentence
    assert "2 runs" in sentence
    assert not set(sentence) & set(":[]{}_")


def test_results_have_a_short_repr(small_64d):
    gtab = sc.generate(12, [500 * k for k in range(1, 9)], effort=0.02)
    kept = sc.subsample(gtab, 6, effort=0.02)
    scan = sc.read_gradients(small_64d[0])
    found = sc.evaluate(
        scan, np.asarray(nib.load(small_64d[0]).dataobj), "dti", n_volumes=[30], effort=0.02
    )
    plan = sc.plan(40, "dki", b_max=2000, effort=0.02)
    results = [
        kept,
        kept.quality,
        kept.quality.combined,
        sc.find_shells(scan)[0],
        found,
        found.rows[0],
    ]
    results += [plan, plan.precision, sc.compare(gtab, scan), sc.algorithms.isc(20)]
    for result in results:
        assert repr(result).startswith(f"<{type(result).__name__} ")
        assert len(repr(result)) < 300
