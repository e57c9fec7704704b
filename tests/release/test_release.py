"""Programs written against version 0.1 keep working, and what it wrote keeps opening.

The files in stored_0.1 were written by that version; its README has the commands.
Never update them.
"""

import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import truth
from dipy.core.gradients import GradientTable
from release.surface import surface

import dipy_sc as sc
from dipy_sc.cli import main

HERE = Path(__file__).parent
STORED = HERE / "stored_0.1"
BVALS, BVECS = np.loadtxt(STORED / "scheme.bval"), np.loadtxt(STORED / "scheme.bvec").T
# The default objective was corrected; docs/upgrading.md says how to get the earlier one.
CORRECTED = [
    *(f"dipy_sc.{job}(objective)" for job in ("generate", "subsample", "split")),
    *(f"{node}.inputs.objective" for node in ("GenerateScheme", "SubsampleDWI", "SplitDWI")),
]


@pytest.fixture
def stored(here):
    shutil.copytree(STORED, here, dirs_exist_ok=True)


def test_every_function_flag_and_field_is_as_it_was():
    released, now = json.loads((HERE / "surface_0.1.json").read_text()), surface()
    for name in CORRECTED:
        released[name] = released[name].replace("'separation'", "'auto'")
    for name in ("dipy-sc take -i", "dipy-sc take --indices"):  # `exclude` may stand in for them
        released[name] = released[name].removesuffix(", required")
    for function in ("take", "take_volumes", "io.take_volumes"):
        name = f"dipy_sc.{function}(indices)"
        released[name] = released[name].replace("required", "None")
    assert {name: now.get(name) for name in released} == released
    new = {name: form for name, form in now.items() if name not in released}
    owners = {name for name, form in released.items() if form == "public"}
    assert [
        n for n, form in new.items() if "required" in form and n.partition("(")[0] in owners
    ] == []


@pytest.mark.parametrize(
    "name",
    [
        "scheme.bvec",
        "scheme.b",
        "scheme.dvs",
        "scheme.dat",
        "scheme.scheme",
        "scheme_b_table.txt",
        "scheme_dti_vectors_input.txt",
    ],
)
def test_tables_open(name):
    gtab = sc.read_gradients(STORED / name, b_max=2000)
    assert np.allclose(gtab.bvals, BVALS, atol=0.1)
    assert np.allclose(gtab.bvecs[BVALS > 0], BVECS[BVALS > 0], atol=2e-6)


def test_indices_cut_the_same_volumes(stored):
    assert (
        main(["take", "bids/sub-01/dwi/sub-01_dwi.nii.gz", "-i", "small_indices.txt", "-o", "x"])
        == 0
    )
    assert truth.volumes_in("x.nii.gz") == truth.volumes_in("small.nii.gz")
    assert Path("x.bvec").read_bytes() == Path("small.bvec").read_bytes()


def flat(value, path=""):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from flat(value[key], f"{path}/{key}")
    else:
        yield path, value


def test_a_json_report_has_every_key_with_its_meaning(stored, capsys):
    line = "subsample bids/sub-01/dwi/sub-01_dwi.nii.gz -n 7 -o small --json --force"
    assert main([*line.split(), "--objective", "separation"]) == 0
    now = dict(flat(json.loads(capsys.readouterr().out)))
    released = dict(flat(json.loads(Path("report.json").read_text())))
    assert {key: now.get(key) for key in released} == pytest.approx(released)


def test_a_derivative_is_continued_and_stays_as_it_was(stored):
    before = truth.contents(Path("derivative/sub-01"))
    truth.write_scan(Path("bids/sub-02/dwi/sub-02_dwi"), sc.read_gradients("scheme.bvec"))
    assert main(["study", "bids", "derivative", "-n", "7", "--plugin", "Linear"]) == 0
    assert truth.contents(Path("derivative/sub-01")) == before
    old, new = (
        list(
            csv.DictReader(
                Path(folder, "derivative/quality.tsv").read_text().splitlines(), delimiter="\t"
            )
        )
        for folder in (STORED, ".")
    )
    assert old[0].items() <= new[0].items()
    assert new[1]["objective"] == old[0]["objective"]


def test_what_users_see_on_a_table_stays_readable(here):
    Path("grad.b").write_text("0 0 0 0 a\n1 0 0 1000 b\n0 1 0 1000 c\n0 0 0 1000 d\n")
    Path("pulses.scheme").write_text("VERSION: STEJSKALTANNER\n1 0 0 0.04 0.04 0.02 0.09\n")
    read, timed = sc.read_gradients("grad.b", allow_trace=True), sc.read_gradients("pulses.scheme")
    assert read.trace_mask.tolist() == [False, False, False, True]
    assert sc.take(read, [2, 0]).trace_mask.tolist() == [False, False]
    assert sc.take(read, [2, 0]).extra_columns.tolist() == [["c"], ["a"]]
    assert (timed.big_delta.tolist(), timed.small_delta.tolist()) == ([0.04], [0.02])
    assert sc.rotate(sc.subsample(sc.generate(12), 6).gtab).source == "catalogue"
    assert type(read) is GradientTable
    assert b"dipy_sc." not in pickle.dumps(read)  # so that it opens wherever dipy does
