import json
import shlex

import numpy as np
import pytest
import truth
import warned
from dipy.core.gradients import gradient_table

import dipy_sc as sc
from dipy_sc.cli import main
from dipy_sc.cli._parser import OPTIONS
from dipy_sc.io._gradients.read_options import WRITABLE_FORMATS

TABLE = truth.random_table([10, 12], n_b0=4)


@pytest.fixture
def run(here, capsys):
    truth.write_scan(here / "dwi", TABLE)

    def run(line, status=0):
        found = main(shlex.split(line))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def assert_paired(prefix):
    """Every volume of the output has the vector and b that it had in the input."""
    indices = truth.volumes_in(f"{prefix}.nii.gz")
    assert np.loadtxt(f"{prefix}_indices.txt").tolist() == indices
    assert np.array_equal(np.loadtxt(f"{prefix}.bval"), np.loadtxt("dwi.bval")[indices])
    assert np.array_equal(
        np.loadtxt(f"{prefix}.bvec"), np.nan_to_num(np.loadtxt("dwi.bvec"))[:, indices]
    )
    return indices


def test_generate_equals_python_and_tells_the_operator_what_to_enter(run):
    out = run("generate 7 9 --bvals 1000 2000 --n-b0 2 --seed 3 -o s --format fsl siemens").out
    expected = sc.generate([7, 9], [1000, 2000], n_b0=2, rng=3)
    assert np.array_equal(np.loadtxt("s.bvec").T, expected.bvecs)
    assert "18 directions and b = 2000" in out
    assert "an optimisation for this request" in out
    assert "catalogue" in run("generate 30 -o c").out


def test_subsample_keeps_the_input_s_own_numbers_and_sidecar(run, here):
    bvecs = np.where(TABLE.b0s_mask[:, None], np.nan, 1.004 * TABLE.bvecs)
    np.savetxt("dwi.bvec", bvecs.T)
    np.savetxt("dwi.bval", TABLE.bvals + 5)
    (here / "dwi.json").write_text('{"EchoTime":  0.09}')
    report = json.loads(run("subsample dwi.nii.gz -n 2000:6 --b0s 2 -o small --json").out)
    assert (
        assert_paired("small")
        == report["indices"]
        == sc.subsample(TABLE, {2000: 6}, b0s=2).indices.tolist()
    )
    assert (here / "small.json").read_text() == '{"EchoTime":  0.09}'


def test_split_and_reorder_cut_images_and_companions_alike(run, here):
    truth.write_scan(here / "phase", TABLE)
    np.savetxt("index.txt", [np.arange(26)], "%d")
    run("split dwi.nii.gz --parts 4,5 6,7 -o p --companion phase.nii.gz index.txt --plot p.png")
    run("reorder dwi.nii.gz -o r --companion phase.nii.gz index.txt")
    for prefix in ("p_part1", "p_part2", "r"):
        indices = assert_paired(prefix)
        assert truth.volumes_in(f"{prefix}_phase.nii.gz") == indices
        assert (here / f"{prefix}_index.txt").read_text() == " ".join(map(str, indices)) + "\n"
    assert (here / "p_part2.png").read_bytes().startswith(b"\x89PNG")


def test_take_applies_saved_indices_and_notices_another_protocol(run, here):
    run("subsample dwi.nii.gz -n 6 -o small")
    assert "differs" not in run("take dwi.nii.gz --indices small_indices.txt -o again").err
    assert assert_paired("again") == assert_paired("small")
    truth.write_scan(here / "other", truth.random_table([10, 12], n_b0=4, seed=5))
    assert "differs" in run("take other.nii.gz --indices small_indices.txt -o o").err
    (here / "other.bvec").unlink()
    run("take other.nii.gz --indices 3,1 -o bare")
    assert truth.volumes_in("bare.nii.gz") == [3, 1]


@pytest.mark.parametrize("command", ["subsample -n 9", "reorder", "convert"])
def test_a_dropped_trace_leaves_the_indices_of_the_original_image(run, command):
    trace = np.flatnonzero(TABLE.bvals == 1000)[0]
    np.savetxt("dwi.bvec", np.where(np.arange(26) == trace, 0, TABLE.bvecs.T))
    name, _, more = command.partition(" ")
    assert f"volume {trace} " in run(f"{name} dwi.nii.gz {more} -o x", status=2).err
    run(f"{name} dwi.nii.gz {more} -o x --drop-trace")
    assert trace not in truth.volumes_in("x.nii.gz")
    assert np.array_equal(np.loadtxt("x.bval"), TABLE.bvals[truth.volumes_in("x.nii.gz")])


@pytest.mark.parametrize("name", sorted({*WRITABLE_FORMATS} - {"directions"}))  # it has no b
@warned.allow(warned.AXES_UNCONVERTED, warned.B_MAX_UNUSED)
def test_every_command_takes_every_format(run, name):
    (*_, path) = sc.write_gradients(
        sc.generate(10, [1000, 2000], n_b0=2, effort=0.1), "in", format=name
    )
    for k, command in enumerate(
        [
            "subsample -n 6",
            "split --parts 2",
            "reorder",
            "balance",
            "rotate",
            "convert",
            "take -i 0 1 2",
        ]
    ):
        effort = "--effort 0.05" * (k < 5)
        report = json.loads(run(f"{command} {effort} --b-max 2000 -o out{k} --json {path}").out)
        written = report.get("parts", [report])[0]
        table = next(file for file in written["files"] if file.endswith((".bvec", ".b")))
        assert len(sc.read_gradients(table, b_max=2000).bvals) == written["n_volumes"]
    assert json.loads(run(f"assess {path} --b-max 2000 --json").out)["n_volumes"] == 22


def test_an_image_relates_the_frames_both_ways(run):
    assert "vectors were not converted" in run("convert dwi.bvec -o plain.b").err
    assert not run("convert dwi.bvec --image dwi.nii.gz -o world.b").err
    assert np.allclose(np.loadtxt("world.b")[:, :3], TABLE.bvecs * [-1, 1, 1])
    run("subsample dwi.nii.gz --bvec world.b -n 6 -o small")
    indices = truth.volumes_in("small.nii.gz")
    assert np.allclose(np.loadtxt("small.bvec").T, TABLE.bvecs[indices])
    assert np.allclose(np.loadtxt("small.b"), np.loadtxt("world.b")[indices])


def test_further_columns_are_not_lost_in_a_format_without_them(run):
    np.savetxt("more.txt", np.column_stack([TABLE.bvecs, TABLE.bvals, np.arange(26)]))
    run("reorder more.txt -o r --format fsl")
    assert np.array_equal(np.loadtxt("r_columns.txt"), np.loadtxt("r_indices.txt"))


def test_like_goes_by_world_axes_between_two_images(run, here):
    run("subsample dwi.nii.gz -n 6 -o ref")
    flipped = gradient_table(TABLE.bvals, bvecs=TABLE.bvecs * [-1, -1, 1])
    truth.write_scan(here / "lps", flipped, np.diag([-1.0, -1, 1, 1]))
    run("subsample lps.nii.gz --like ref.nii.gz -o same")
    assert truth.volumes_in("same.nii.gz") == truth.volumes_in("ref.nii.gz")


def test_fixed_and_like_take_files_without_b_values(run):
    run("subsample dwi.bvec -n 2000:6 -o ref --format fsl siemens")
    np.savetxt("list.txt", np.loadtxt("ref.bvec").T)
    for k, file in enumerate(["ref.dvs --b-max 2000", "list.txt --bvals 2000"]):
        run(f"subsample dwi.bvec -o same{k} --like {file}")
        assert np.array_equal(np.loadtxt(f"same{k}_indices.txt"), np.loadtxt("ref_indices.txt"))
        run(f"generate 3 -o more{k} --fixed {file}")
        assert len(np.loadtxt(f"more{k}.bval")) == 14


def test_fixed_and_like(run):
    run("generate 1000:4 --fixed dwi.bvec -o more")
    assert np.allclose(np.loadtxt("more.bvec").T[:26], TABLE.bvecs)
    run("subsample more.bvec --like dwi.nii.gz -o back")
    assert np.loadtxt("back_indices.txt").tolist() == list(range(27))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("generate 2.5 -o x", "whole number"),
        ("generate 6 6 -o x", "--bvals must give 2 b-value"),
        ("generate 9999 -o x", "5,000"),
        ("generate 6 --n-b0 -1 -o x", "--n-b0 must be"),
        ("generate 6 -o x --format bruker", "'siemens'"),
        ("generate 6 -o x.txt", "give --format"),
        ("generate 6 -o x/", "folder"),
        ("generate 6 -o x --plot x.bmp", ".png"),
        ("generate 6 -o dwi", "dwi.nii.gz would be mistaken"),
        ("subsample dwi.nii.gz -n 11 -o x", "only 10"),
        ("subsample dwi.nii.gz -n 5 -o dwi --force", "is an input"),
        (
            "subsample dwi.nii.gz -n 5 -o x --bvec short.bvec",
            "has 6 volumes, but dwi.nii.gz has 26",
        ),
        ("subsample dwi.nii.gz -n 5 -o x --companion short.bval", "each of 26"),
        ("subsample dwi.nii.gz -n 5 -o x --format fsl philips", "first row"),
        ("subsample cut.nii.gz --bvec dwi.bvec -n 5 -o x", "damaged"),
        ("subsample b_max.bvec -n 5 -o x", "cannot read b_max.bvec"),
        ("split dwi.nii.gz --parts 6 6 -o x", "sum of the parts"),
        ("balance dwi.nii.gz -o x", "corrupt"),
        ("rotate dwi.nii.gz -o x", "corrupt"),
        ("take dwi.nii.gz -i 26 -o x", "0 to 25"),
        ("assess dwi.bvec --html dwi.nii.gz --force", "must end in .html"),
        ("reorder dwi.bvec -o cut --force", "cut.nii.gz would be mistaken"),
        ("reorder dwi.nii.gz -o short --format mrtrix --force", "short.bvec would be mistaken"),
        ("reorder dwi.nii.gz -o cut.nii --force", "cut.nii.gz would be mistaken"),
        ("study . out -n 5", "no scans"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(run, here, line, message):
    truth.write_scan(here / "short", truth.random_table([5]))
    (here / "cut.nii.gz").write_bytes((here / "dwi.nii.gz").read_bytes()[:-9])
    before = truth.contents(here)
    printed = run(line, status=2)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert truth.contents(here) == before


@pytest.mark.parametrize("command", OPTIONS)
def test_help_has_examples(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"examples:\n  dipy-sc {command} " in capsys.readouterr().out
