"""Studies with several protocols, and with each participant's own bad volumes."""

import json
import os
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import phantom
import pytest
import truth
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation
from studies import B0S, TABLE, add, group, kept, participant, result, rows, statuses, study

import dipy_sc as sc
from dipy_sc.cli import main
from dipy_sc.interfaces import SubsampleDWI, init_study_wf

pytestmark = pytest.mark.filterwarnings("ignore::dipy_sc.SchemeWarning")


def site(counts, bvals, n_b0, seed):
    gtab = truth.random_table(counts, n_b0, seed)
    return gradient_table(np.array([0, *bvals])[gtab.bvals.astype(int) // 1000], bvecs=gtab.bvecs)


A = site([20, 20], [1000, 2000], 4, 1)
B = site([16], [1050], 2, 2)
C = site([18, 30], [995, 3000], 3, 3)


def changed(gtab, bvals=None, signs=1):
    return gradient_table(gtab.bvals if bvals is None else bvals, bvecs=gtab.bvecs * signs)


@pytest.fixture
def sites():
    for name, gtab in {"a": A, "b": B, "c": C}.items():
        for k in range(3):
            add(f"sub-{name}{k}", gtab, EchoTime=0.09)


def survey(capsys):
    capsys.readouterr()
    assert main("assess bids --json".split()) == 0
    return json.loads(capsys.readouterr().out)


def label(scan):
    return scan.partition("/")[0].removeprefix("sub-")


def test_each_scan_is_judged_within_its_protocol_in_the_survey_and_the_report(sites, here, capsys):
    add("sub-a3", changed(A, signs=[1, -1, 1]), EchoTime=0.09)
    add("sub-a4", sc.take(A, range(33)), EchoTime=0.09)
    add("sub-b3", B, EchoTime=0.12)
    add("sub-c3", changed(C, np.where(C.bvals == 3000, 2500, C.bvals)), EchoTime=0.09)
    add("sub-c4", changed(C, np.where(C.bvals == 995, 990, C.bvals)), EchoTime=0.091)
    words = {"a3": "mirrored", "a4": "33 of 44", "b3": "120 ms, not 90", "c3": "other b-values"}
    before, found = truth.contents(here), survey(capsys)
    assert truth.contents(here) == before
    protocols = [list(map(label, each["scans"])) for each in found["protocols"]]
    assert protocols == [[f"{s}{k}" for k in range(n)] for s, n in (("a", 5), ("c", 5), ("b", 4))]
    differences = {label(scan): text for scan, text in found["differences"].items()}
    assert differences.keys() == words.keys()
    assert all(words[name] in differences[name] for name in words)
    assert "most" not in " ".join(differences.values())

    assert study() == 0
    for row in rows():
        assert label(row["scan"]) in protocols[int(row["protocol"]) - 1]
        assert differences.get(label(row["scan"]), "") in row["differences"]
        if label(row["scan"]) not in words:
            assert not any(word in row["differences"] for word in ("acquired", "kept", "table"))


def test_a_survey_needs_no_voxels_and_names_what_it_cannot_read(sites, capsys):
    image = Path("bids/sub-a0/dwi/sub-a0_dwi.nii.gz")
    image.unlink()
    image.symlink_to("not fetched")
    Path("bids/sub-b0/dwi/sub-b0_dwi.bval").write_text("0 1000")
    found = survey(capsys)
    assert [len(each["scans"]) for each in found["protocols"]] == [3, 3, 2]
    assert list(map(label, found["differences"])) == ["b0"]
    assert [(each["bval"], each["count"]) for each in found["common"]] == [(0, 2), (1000, 16)]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_mirroring_is_judged_in_one_storage_order_whatever_the_tilt(order, capsys):
    def write(name, bvecs, axes, degrees):
        affine = np.eye(4)
        affine[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix() @ axes
        gtab = gradient_table(B.bvals, bvecs=bvecs)
        truth.write_scan(Path(f"bids/sub-{name}/dwi/sub-{name}_dwi"), gtab, affine)

    usual, other = np.diag([-1, 1, 1]), np.diag([-1, -1, 1])[:, order]
    for name, degrees in enumerate((-25, 0, 25)):
        write(name, B.bvecs, usual, degrees)
    # The determinant of the other order is positive, so FSL negates its first axis.
    write("right", B.bvecs @ usual @ other * [-1, 1, 1], other, 25)
    write("copied", B.bvecs, other, 0)
    assert list(map(label, survey(capsys)["differences"])) == ["copied"]
    assert study() == 0
    assert [label(row["scan"]) for row in rows() if "mirrored" in row["differences"]] == ["copied"]


def test_of_two_scans_that_mirror_each_other_both_are_named(capsys):
    add("sub-01", B)
    add("sub-02", changed(B, signs=[1, -1, 1]))
    (text,) = survey(capsys)["differences"].values()
    assert "mirrored" in text
    assert "and those of sub-01" in text


def test_the_group_level_says_that_it_cannot_check_images(capsys):
    add("sub-01", B)
    assert participant("01") == 0
    assert main("study bids out group --check".split()) == 0
    assert "--check belongs to the participant level" in capsys.readouterr().err


def counts(name, gtab):
    bvals = gtab.bvals[kept(f"sub-{name}")]
    return int(np.sum(bvals == 0)), int(np.sum(abs(bvals - 1000) < 99)), len(bvals)


def test_common_counts_follow_the_exclusions_and_agree_between_jobs(sites, capsys):
    bad = [*np.flatnonzero(A.bvals == 1000)[:7], *np.flatnonzero(A.bvals == 0)[:3]]
    Path("qc.tsv").write_text(f"participant_id\texclude\nsub-a1\t{' '.join(map(str, bad))}\n")
    for name in ("c0", "a1", "b0,b1,b2,a0,a2,c1,c2"):
        assert participant(name, "-n common --exclude-from qc.tsv") == 0
    capsys.readouterr()
    assert group() == 0
    printed = capsys.readouterr().out
    assert "1 b0 + 13 at b=1000" in printed
    assert "sub-a1_dwi.nii.gz; leaving that scan out would allow 16" in printed
    assert {counts(*each) for each in (("a0", A), ("a1", A), ("b0", B), ("c0", C))} == {(1, 13, 14)}
    assert not set(kept("sub-a1")) & set(bad)
    assert [row["n_excluded"] for row in rows()[:3]] == ["0", "10", "0"]

    Path("qc.tsv").write_text("participant_id\texclude\n")
    assert participant("b0", "-n common --exclude-from qc.tsv") == 0
    assert counts("b0", B) == (2, 16, 18)
    assert group() == 1
    assert statuses().count("outdated") == 8


def test_without_a_common_shell_the_protocols_are_listed(sites, capsys):
    add("sub-d0", site([20], [1500], 1, 4))
    assert study("-n common") == 2
    assert capsys.readouterr().err.count("Protocol ") == 4
    assert not Path("out").exists()
    assert study("-n 1000:12") == 0
    assert "kept b=1500 in place of b=1000" in rows()[-1]["differences"]


def exclude(**volumes):
    lines = [f"sub-{name}\t{' '.join(map(str, each))}\n" for name, each in volumes.items()]
    Path("qc.tsv").write_text("participant_id\texclude\n" + "".join(lines))
    return "-n common --exclude-from qc.tsv"


@pytest.mark.parametrize("more", ["", "--same-indices"])
def test_a_scan_without_a_b0_fails_and_does_not_limit_the_common_counts(more):
    for name in "012":
        add(f"sub-{name}", B)
    add("sub-3", sc.take(B, np.flatnonzero(B.bvals)))
    assert study(f"{exclude(**{'1': np.flatnonzero(B.bvals == 0)})} {more}") == 1
    assert statuses() == ["ok", "failed", "ok", "failed"]
    assert "every b0 is excluded" in rows()[1]["message"]
    assert "it has no b0" in rows()[3]["message"]
    assert counts("0", B) == (2, 16, 18)


def test_common_counts_leave_out_all_that_the_shared_indices_avoid(sites, capsys):
    weighted, b0s = np.flatnonzero(B.bvals), np.flatnonzero(B.bvals == 0)
    options = exclude(b0=weighted[:3], b1=weighted[3:6], b2=b0s[:1])
    assert study(f"{options} --same-indices --per-protocol") == 0
    assert counts("a0", A) == counts("b0", B) == (1, 10, 11)
    assert study(f"{exclude(b0=b0s[:1], b1=b0s[1:])} --same-indices --per-protocol") == 1
    assert statuses() == ["ok"] * 3 + ["failed"] * 3 + ["ok"] * 3


def test_common_counts_name_each_dropped_shell_and_the_scans_that_lack_it(capsys):
    for name, gtab in {"0": B, "1": A, "2": A}.items():
        add(f"sub-{name}", gtab)
    assert study("-n common") == 0
    assert "b=2000 is dropped: not in sub-0/dwi/sub-0_dwi.nii.gz;" in capsys.readouterr().out


def test_common_counts_leave_the_b0s_to_an_explicit_option(capsys):
    add("sub-a", A)
    add("sub-b", B)
    assert study("-n common --b0s all") == 0
    assert (counts("a", A)[0], counts("b", B)[0]) == (4, 2)
    assert "In common: 16 at" in capsys.readouterr().out
    assert study("-n common") == 2
    assert study("-n common --force") == 0
    assert counts("a", A)[0] == 2


def test_a_shell_is_common_if_one_b_is_within_a_tenth_of_all(capsys):
    for bval in (950, 1000, 1090):
        add(f"sub-{bval}", site([16], [bval], 2, 2))
    assert study("-n common") == 0
    assert "In common: 2 b0 + 16 at b=1000." in capsys.readouterr().out
    add("sub-1200", site([16], [1200], 2, 2))
    assert study("-n common") == 2
    assert "not in sub-1200/" in capsys.readouterr().err


def test_two_shells_a_fifth_apart_are_not_common(capsys):
    for bval in (1000, 1200):
        add(f"sub-{bval}", site([16], [bval], 2, 2))
    assert study("-n common") == 2
    assert "no shell is in every scan" in capsys.readouterr().err


def write_map(path, shares, n_volumes=30):
    outliers = np.arange(20) < 20 * np.array([shares.get(k, 0) for k in range(n_volumes)])[:, None]
    header = "One row per scan, one column per slice. Outlier: 1, Non-outlier: 0"
    np.savetxt(path, outliers, "%d", header=header, comments="")


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        ("participant_id\texclude\nsub-01\t3, 5-7\nsub-02\tn/a\n", "utf-8"),
        ('Participant_ID,notes,Exclude,\r\n1,"moved, a lot","3,5-7",\r\n,,,\r\n', "utf-8-sig"),
        ("QC of May\nexclude;participant_id\n3 5 - 7;01\n", "utf-16"),
        ("filename\texclude\nsub-01_dwi.nii.gz\t3.0\ndwi/sub-01_dwi\t5-7\n", "utf-8"),
        ("filename\texclude\nsub-01/dwi/sub-01_dwi.nii.gz\tbad.txt\n", "utf-8"),
        ("participant_id\texclude\nsub-01\teddy.eddy_outlier_map\n", "utf-8"),
    ],
)
def test_the_table_reads_as_spreadsheets_save_it(text, codec):
    for name in ("sub-01", "sub-02"):
        add(name)
    add("sub-01_dir-PA", B0S)
    Path("qc").mkdir()
    Path("qc/qc.tsv").write_bytes(text.encode(codec))
    Path("qc/bad.txt").write_text("3\n5-7\n")
    write_map("qc/eddy.eddy_outlier_map", {3: 0.15, 5: 1, 6: 0.5, 7: 0.5, 9: 0.1})
    assert study("--exclude-from qc/qc.tsv -n all") == 0
    assert kept("sub-01") == sorted(set(range(30)) - {3, 5, 6, 7})
    assert kept("sub-02") == list(range(30))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("sub-09\t3", "line 2: sub-09 matches no scan"),
        ("sub-01\t3-Oct", "looks like a date"),
        ("sub-01\tmissing.txt", "neither volume numbers nor a file"),
        ("sub-01\t3\t4", "more cells"),
        ("sub-02\t3", "has 2 scans"),
    ],
)
def test_a_faulty_row_stops_the_study_before_anything_is_written(row, words, capsys):
    for name in ("sub-01", "sub-02_run-1", "sub-02_run-2"):
        add(name)
    Path("qc.tsv").write_text(f"participant_id\texclude\n{row}\n")
    assert study("--exclude-from qc.tsv") == 2
    assert words in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize("more", ["", "--same-indices --per-protocol"])
def test_changing_a_row_redoes_only_the_scans_that_it_affects(sites, more):
    def records():
        return {p.name[4:6]: p.stat().st_mtime_ns for p in Path("out").rglob("*_record*")}

    Path("qc.tsv").write_text("participant_id\texclude\nsub-a0\t1\n")
    assert study(f"--exclude-from qc.tsv {more}") == 0
    before, volume = records(), kept("sub-b1")[3]
    Path("qc.tsv").write_text(f"participant_id\texclude\nsub-a0\t1\nsub-b1\t{volume}\n")
    assert study(f"--exclude-from qc.tsv {more}") == 0
    redone = {name for name, time in records().items() if time != before[name]}
    assert redone == ({"b0", "b1", "b2"} if more else {"b1"})
    assert volume not in kept("sub-b1")
    assert (kept("sub-b0") == kept("sub-b1")) == bool(more)


def test_every_job_s_exclude_takes_those_files(here, capsys):
    truth.write_scan(here / "dwi", TABLE)
    write_map("map", {3: 0.5, 9: 0.25})
    Path("o_indices.txt").write_text("20-22\n")
    assert main("take dwi.nii.gz --exclude map o_indices.txt 0 -o a".split()) == 0
    assert set(range(30)) - set(truth.volumes_in("a.nii.gz")) == {0, 3, 9, 20, 21, 22}
    assert (
        main("subsample dwi.nii.gz -n all --exclude map --outlier-threshold 0.3 -o b".split()) == 0
    )
    assert set(range(30)) - set(truth.volumes_in("b.nii.gz")) == {3}
    outputs = (
        SubsampleDWI(in_file=here / "dwi.nii.gz", n_dirs="all", in_exclude=here / "map")
        .run()
        .outputs
    )
    assert set(range(30)) - set(outputs.indices) == {3, 9}
    assert main("take dwi.nii.gz --exclude o_indices.txt -o o --force".split()) == 2
    write_map("short", {}, 29)
    assert main("take dwi.nii.gz --exclude short -o c".split()) == 2
    assert "29, for 30 volumes" in capsys.readouterr().err


def test_a_scan_whose_exclusions_leave_a_hole_is_flagged():
    gtab = sc.generate(40)
    for k in range(4):
        add(f"sub-0{k}", gtab)
    bad = np.argsort(-np.abs(gtab.bvecs[:, 2]))[:14]
    Path("qc.tsv").write_text(f"participant_id\texclude\nsub-02\t{','.join(map(str, bad))}\n")
    assert study("--exclude-from qc.tsv -n 20") == 0
    assert ["noise" in row["differences"] for row in rows()] == [False, False, True, False]
    expected = truth.noise(truth.shells_of(sc.take(gtab, kept("sub-02")))[0], 4)
    assert float(rows()[2]["noise_amplification"]) == pytest.approx(expected, abs=1e-3)
    assert "<td>14</td>" in Path("out/quality.html").read_text()


def test_the_workflow_has_the_same_options_and_checks_each_image(here):
    gtab = sc.generate(14)
    for name, signs in (("sub-01", 1), ("sub-02", [1, -1, 1])):
        nib.save(phantom.image(gtab), add(name, changed(gtab, signs=signs)))
    Path("qc.tsv").write_text("participant_id\texclude\nsub-01\t3\n")
    options = {"same_indices": True, "per_protocol": True, "check": True, "effort": 0.1}
    workflow = init_study_wf("bids", "out", "common", exclude_from="qc.tsv", **options)
    workflow.base_dir = here / "work"
    workflow.run()
    verdicts = [(row["orientation"], row["pairing"], row["bvals"]) for row in rows()]
    assert verdicts == [("ok", "ok", "ok"), ("wrong", "ok", "ok")]
    assert "--flip y" in rows()[1]["differences"]
    assert list(np.loadtxt(result("sub-02", "_indices.txt"))) == sorted(set(range(15)) - {3})


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_that_is_no_utf_8_gets_a_report():
    for name in ("sub-01", "sub-02", "sub-03"):
        add(name)
    add(os.fsdecode(b"sub-m\xfcller"), changed(TABLE, signs=[1, -1, 1]))
    assert study() == 0
    assert "sub-m?ller" in Path("out/quality.html").read_text()
