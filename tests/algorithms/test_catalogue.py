import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import truth

import dipy_sc as sc
from benchmarks import records
from dipy_sc.algorithms import _catalogue
from dipy_sc.cli import main
from tools import build_catalogue

SCORES = Path(__file__).with_name("catalogue_scores.csv")


def scores(entries):
    found = {}
    for name, u in entries.items():
        counts = list(map(int, name.split("+")))
        assert u.shape == (sum(counts), 3)
        found[name] = truth.blend(np.split(u, np.cumsum(counts)[:-1]))
    return found


def test_every_entry_scores_at_least_what_was_released():
    released = {name: float(score) for name, score in csv.reader(SCORES.read_text().splitlines())}
    found = scores(_catalogue.entries())
    assert set(found) == set(build_catalogue.NAMES)
    found |= {f"capped {name}": s for name, s in scores(_catalogue.entries(capped=True)).items()}
    assert set(released) <= set(found)
    assert [name for name in released if found[name] < released[name]] == []
    assert _catalogue.PATH.stat().st_size < 2_000_000


def test_every_default_scheme_is_within_its_caps():
    for name, u in _catalogue.entries(capped=True).items():
        for shell in np.split(u, np.cumsum(list(map(int, name.split("+"))))[:-1]):
            order = max(k for k in (0, 2, 4, 6, 8) if (k + 1) * (k + 2) / 2 <= len(shell))
            noise = truth.noise(shell, order)
            assert noise <= 1.6, name
            assert noise <= 1.1 or build_catalogue.capped_goal(name).score(u) > 0, name


def test_both_objectives_have_their_entry():
    default, widest = (
        sc.generate(28, [1000, 2000, 3000], objective=name) for name in ("auto", "separation")
    )
    assert default.source == widest.source == "catalogue"
    assert 21 < truth.blend(truth.shells_of(default)) < truth.blend(truth.shells_of(widest))


def test_single_shells_hold_every_record():
    found = scores(_catalogue.entries())
    lead = np.array([found[str(n)] - best for n, best in records.best_known().items()])
    assert len(lead) == 98
    assert lead.min() >= -2e-6
    assert np.sum(lead > 1e-5) >= 19


def test_an_entry_keeps_its_precision_in_a_file():
    assert main("generate 55 --objective separation --n-b0 0 -o lines".split()) == 0
    written = truth.separation(np.loadtxt("lines.bvec").T)
    assert written == pytest.approx(truth.separation(_catalogue.entries()["55"]), abs=1e-12)


def test_shells_may_be_asked_for_in_any_order():
    gtab = sc.generate([60, 15, 6, 15], [1000, 2000, 3000, 4000], ordered=False)
    assert gtab.source == "catalogue"
    assert list(map(len, truth.shells_of(gtab))) == [60, 15, 6, 15]
    assert truth.blend(truth.shells_of(gtab)) > 19.78


@pytest.mark.parametrize(
    "option",
    [
        {"weight": 0.7},
        {"shell_weights": [1, 2, 3]},
        {"antipodal": False},
        {"objective": "fit"},
        {"method": "search"},
        {"fixed": truth.table_of(np.eye(3))},
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_that_shapes_the_result_means_a_search(option):
    assert sc.generate(5, [1000, 2000, 3000], effort=0.1, **option).source == "search"


def test_the_builder_resumes_and_never_loses_ground(tmp_path):
    copy = Path(shutil.copy(_catalogue.PATH, tmp_path))
    before = build_catalogue.load(copy)
    for _ in range(3):
        build_catalogue.main(
            ["--minutes", "0", "--effort", "0.01", "--only", "54", "--file", str(copy)]
        )
    after = build_catalogue.load(copy)
    assert after["runs 54"] == before["runs 54"] + 3
    assert truth.separation(after["54"]) >= truth.separation(before["54"]) - 1e-12
    assert np.array_equal(after["55"], before["55"])
