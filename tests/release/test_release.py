"""Programs written against a release keep working, and what it wrote keeps opening.

The files in each stored_* folder were written by that version, and the folder's README has the
commands. Never update them.
"""

import csv
import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import truth
import warned
from dipy.core.gradients import GradientTable
from release.surface import surface

import dipy_sc as sc
from dipy_sc.cli import main

HERE = Path(__file__).parent
RAW_IMAGE = "bids/sub-01/dwi/sub-01_dwi.nii.gz"
RAW_TABLE = "bids/sub-01/dwi/sub-01_dwi.bvec"
every_release = pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
since_0_2 = pytest.mark.parametrize("release", ["0.2", "0.3"])
since_0_3 = pytest.mark.parametrize("release", ["0.3"])
# The default objective was corrected; docs/upgrading.md says how to get the earlier one.
CORRECTED = [
    *(f"dipy_sc.{job}(objective)" for job in ("generate", "subsample", "split")),
    *(f"{node}.inputs.objective" for node in ("GenerateScheme", "SubsampleDWI", "SplitDWI")),
]
# `minutes` may stand in for the number of volumes, which comes before the model.
OPTIONAL_SINCE_0_3 = {
    "dipy_sc.plan(n_volumes)": "position 0, None",
    "dipy_sc.plan(model)": "position 1, None",
    "dipy-sc plan argument 0": "any",
    "PlanScheme.inputs.n_volumes": "Int, <undefined>",
}
PREVIEW = {"dipy-sc generate -o": "one value", "dipy-sc generate --output": "one value"}


@pytest.fixture
def stored(here, release):
    """The release's folder, after copying it to the working directory."""
    shutil.copytree(HERE / f"stored_{release}", here, dirs_exist_ok=True)
    for record in here.glob("derivative/logs/**/*_record*.json"):  # git keeps no file times
        modified = json.loads(record.read_text())["modified"]
        os.utime(RAW_IMAGE, ns=(modified, modified))
    return HERE / f"stored_{release}"


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines(), delimiter="\t"))


def surface_of(release):
    """The recorded surface, with the changes that were made on purpose since."""
    released = json.loads((HERE / f"surface_{release}.json").read_text()) | PREVIEW
    if release != "0.1":
        return released | OPTIONAL_SINCE_0_3
    for name in CORRECTED:
        released[name] = released[name].replace("'separation'", "'auto'")
    for name in ("dipy-sc take -i", "dipy-sc take --indices"):  # `exclude` may stand in for them
        released[name] = released[name].removesuffix(", required")
    for function in ("take", "take_volumes", "io.take_volumes"):
        name = f"dipy_sc.{function}(indices)"
        released[name] = released[name].replace("required", "None")
    return released


@every_release
def test_every_function_flag_and_field_is_as_it_was(release):
    released, now = surface_of(release), surface()
    assert {name: now.get(name) for name in released} == released
    new = {name: form for name, form in now.items() if name not in released}
    owners = {name for name, form in released.items() if form == "public"}
    assert [
        n for n, form in new.items() if "required" in form and n.partition("(")[0] in owners
    ] == []


@every_release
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
@warned.allow(warned.AXES_UNCONVERTED, warned.B_MAX_UNUSED)
def test_tables_open(stored, name):
    bvals, bvecs = np.loadtxt("scheme.bval"), np.loadtxt("scheme.bvec").T
    gtab = sc.read_gradients(name, b_max=2000)
    assert np.allclose(gtab.bvals, bvals, atol=0.1)
    assert np.allclose(gtab.bvecs[bvals > 0], bvecs[bvals > 0], atol=2e-6)


@every_release
def test_indices_select_the_same_volumes(stored):
    assert main(["take", RAW_IMAGE, "-i", "small_indices.txt", "-o", "x"]) == 0
    assert truth.volumes_in("x.nii.gz") == truth.volumes_in("small.nii.gz")
    assert Path("x.bvec").read_bytes() == Path("small.bvec").read_bytes()


@since_0_2
def test_every_row_of_a_bank_applies_and_has_its_recorded_quality(stored, capsys):
    subsets, rows = np.loadtxt("bank_subsets.txt", dtype=int), rows_of("bank_quality.tsv")
    assert len(subsets) == 4
    for indices, row in zip(subsets, rows, strict=True):
        line = f"take {RAW_IMAGE} -i bank_subsets.txt --row {row['row']} -o x --force --json"
        assert main(line.split()) == 0
        assert truth.volumes_in("x.nii.gz") == indices.tolist()
        objective = json.loads(capsys.readouterr().out)["objective"]
        assert objective == pytest.approx(float(row["objective"]), abs=0.01)


def flat(value, path=""):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from flat(value[key], f"{path}/{key}")
    else:
        yield path, value


# In 0.2's scan the best subset is unique and proved, so a change in the search cannot change it.
SUBSAMPLE = f"subsample {RAW_IMAGE} -n 7 --objective separation -o small --force"
EVALUATE = (
    f"evaluate signal.nii.gz --bvec {RAW_TABLE} --mask mask.nii.gz --model dti "
    "--subsets small_indices.txt --max-error fa=0.5"
)


def with_corrected_advice(text):
    """The releases told the owner of an acquired scan to change its signs before scanning."""
    advice = "keep the vectors as they are, and run FSL's eddy with --slm=linear"
    return text.replace("before scanning, balance the signs", advice)


@pytest.mark.parametrize(
    ("release", "line", "report"),
    [
        ("0.1", SUBSAMPLE, "report.json"),
        ("0.2", SUBSAMPLE, "report.json"),
        ("0.2", "assess scheme.bvec --model dti", "assessment.json"),
        ("0.3", SUBSAMPLE, "report.json"),
        ("0.3", "assess scheme.bvec --model dti", "assessment.json"),
        ("0.3", f"compare {RAW_TABLE} small.bvec", "comparison.json"),
        ("0.3", EVALUATE, "evaluation.json"),
    ],
    ids=lambda value: value.split()[0],
)
def test_a_json_report_has_every_key_with_its_meaning(stored, release, capsys, line, report):
    assert main([*line.split(), "--json"]) == int(line.startswith("compare"))
    now = dict(flat(json.loads(capsys.readouterr().out)))
    released = dict(flat(json.loads(with_corrected_advice(Path(report).read_text()))))
    # 0.2 predicted the precision of another estimator than dipy's, which was a fault.
    corrected = {key for key in released if key.startswith(("/precision/sd", "/precision/mean"))}
    corrected = corrected if release == "0.2" else set()
    for keys, share in ((released.keys() - corrected, None), (corrected, 0.1)):
        expected = {key: released[key] for key in keys}
        assert {key: now.get(key) for key in keys} == pytest.approx(expected, rel=share)


def add_subject(label):
    prefix = Path(f"bids/sub-{label}/dwi/sub-{label}_dwi")
    truth.write_scan(prefix, sc.read_gradients("bids/sub-01/dwi/sub-01_dwi.bvec"))


@every_release
def test_a_derivative_is_continued_and_stays_as_it_was(stored):
    before = truth.contents(Path("derivative/sub-01"))
    add_subject("02")
    assert main("study bids derivative -n 7 --plugin Linear".split()) == 0
    assert truth.contents(Path("derivative/sub-01")) == before
    old, new = rows_of(stored / "derivative/quality.tsv"), rows_of("derivative/quality.tsv")
    old[0]["verdicts"] = with_corrected_advice(old[0]["verdicts"])
    assert old[0].items() <= new[0].items()
    assert new[1]["objective"] == old[0]["objective"]


@pytest.fixture(params=["derivative", "derivative_same_indices"])
def derivative(stored, request):
    """A stored derivative, whose raw image is now unreadable but has its recorded size and time."""
    before = Path(RAW_IMAGE).stat()
    Path(RAW_IMAGE).write_bytes(bytes(before.st_size))
    os.utime(RAW_IMAGE, ns=(before.st_atime_ns, before.st_mtime_ns))
    return Path(request.param)


@since_0_2
def test_a_finished_scan_is_not_done_again(stored, derivative):
    add_subject("02")
    more = "--same-indices" if derivative.name.endswith("same_indices") else ""
    assert main(f"study bids {derivative} -n 7 --plugin Linear {more}".split()) == 0
    for folder in (derivative / "sub-01", derivative / "logs/dipy-sc/sub-01"):
        assert truth.contents(folder) == truth.contents(stored / folder) != {}
    assert [row["status"] for row in rows_of(derivative / "quality.tsv")] == ["ok", "ok"]


@since_0_2
def test_the_group_level_reports_from_the_stored_records(stored, derivative):
    (derivative / "quality.tsv").unlink()
    assert main(["study", "bids", str(derivative), "group"]) == 0
    (old,), (new,) = (rows_of(root / derivative / "quality.tsv") for root in (stored, Path()))
    assert old.items() <= new.items()
    assert "1 scan: 1 subsampled" in (derivative / "quality.html").read_text("utf-8")


@since_0_2
def test_a_new_subject_gets_the_stored_shared_choice(stored):
    out = Path("derivative_same_indices")
    path = out / "logs/dipy-sc/same_indices.json"
    (choice,) = json.loads(path.read_text())["choices"]
    add_subject("00")  # it sorts first, so a new choice would name it as the reference
    assert main(f"study bids {out} -n 7 --same-indices --plugin Linear".split()) == 0
    assert json.loads(path.read_text())["choices"] == [choice]
    image = out / "sub-00/dwi/sub-00_desc-subsampled_dwi.nii.gz"
    assert truth.volumes_in(image) == choice["indices"]


@since_0_3
def test_a_dataset_made_as_raw_is_continued_and_stays_as_it_was(stored):
    add_subject("02")
    assert main("study bids raw -n 7 --as-raw --plugin Linear".split()) == 0
    assert truth.contents(Path("raw/sub-01")) == truth.contents(stored / "raw/sub-01")
    assert [row["status"] for row in rows_of("raw/quality.tsv")] == ["ok", "ok"]


@since_0_3
def test_shapes_and_echo_times_open_from_their_files_and_from_a_pickle(stored):
    kinds = ["linear, TE 80", "planar, TE 120"]
    for gtab in (sc.read_gradients("kinds.bvec"), pickle.loads(Path("kinds.pickle").read_bytes())):
        found = [(shell.bval, shell.kind, len(shell.indices)) for shell in sc.find_shells(gtab)]
        assert found == [(bval, kind, 12) for bval in (1000, 2000) for kind in kinds]


@warned.allow(warned.AXES_UNCONVERTED)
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
