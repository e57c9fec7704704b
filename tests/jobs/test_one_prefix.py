"""Whatever was written before, the files under an output's prefix belong together."""

import json
import resource
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import truth

import dipy_sc as sc
from dipy_sc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dipy_sc.SchemeWarning")

# Scan k has the values 100 k + volume in its voxels. Only "a" has a sidecar and a phase image.
TABLES = {name: truth.random_table([14], 2, seed) for seed, name in enumerate("abm")}
BVECS = np.vstack([np.resize(gtab.bvecs, (100, 3)) for gtab in TABLES.values()])
TIMES = np.tile([0.06, 0.09], 8)


def run(line, status=0):
    assert main(line.split()) == status


def write_mif(path, gtab, values, more=""):
    rows = np.column_stack([gtab.bvecs * [-1, 1, 1], gtab.bvals])
    header = f"mrtrix image\n{more}dim: 2,2,2,{len(rows)}\nvox: 1,1,1,1\nlayout: +0,+1,+2,+3\n"
    header += "transform: 1,0,0,0\ntransform: 0,1,0,0\ntransform: 0,0,1,0\ndatatype: Int16LE\n"
    header += "".join(f"dw_scheme: {','.join(map(str, row))}\n" for row in rows)
    data = np.repeat(values, 8).astype("<i2").tobytes()
    Path(path).write_bytes((header + "file: . 4096\nEND\n").encode().ljust(4096, b"\0") + data)


@pytest.fixture(autouse=True)
def scans(here):
    for number, name in enumerate("ab"):
        image = nib.load(truth.write_scan(here / name, TABLES[name]))
        data = np.asarray(image.dataobj) + 100 * number
        nib.save(nib.Nifti1Image(data.astype(np.int16), np.eye(4)), f"{name}.nii.gz")
    Path("phase.nii.gz").write_bytes(Path("a.nii.gz").read_bytes())
    Path("a.json").write_text(json.dumps({"EchoTime": list(TIMES), "PhaseEncodingDirection": "j"}))
    write_mif("m.mif", TABLES["m"], 200 + np.arange(16))
    Path("out").mkdir()


def values_in(image):
    if ".nii" in image.name:
        return np.array(truth.volumes_in(image))
    count = len(sc.read_gradients(image).bvals)
    data = image.with_suffix(".dat") if image.suffix == ".mih" else image
    with nib.openers.Opener(data) as file:
        return np.frombuffer(file.read()[-16 * count :], "<i2")[::8]


def axes_of(gtab):
    """Absolute components do not depend on the frame of a format."""
    return np.abs(gtab.bvecs[~gtab.b0s_mask])


def assert_belong_together(folder):
    names = {path.name.removeprefix("o"): path for path in folder.iterdir()}
    images = [names[e] for e in (".nii.gz", ".nii", ".mif", ".mif.gz", ".mih") if e in names]
    tables = [names[e] for e in (".bvec", ".b", ".dvs", ".scheme") if e in names]
    read = [sc.read_gradients(path, b_max=1000) for path in tables]
    assert len(images) <= 1
    for gtab in read[1:]:
        assert np.allclose(axes_of(gtab), axes_of(read[0]), atol=1e-4)
    for values in map(values_in, images):
        assert np.allclose(
            np.abs(BVECS[values[BVECS[values].any(axis=1)]]), axes_of(read[0]), atol=1e-4
        )
        if "_indices.txt" in names:
            assert np.array_equal(np.loadtxt(names["_indices.txt"], ndmin=1), values % 100)
        if "_phase.nii.gz" in names:
            assert np.array_equal(values_in(names["_phase.nii.gz"]), values)
        if ".json" in names:
            assert (values < 100).all()
            assert (json.loads(names[".json"].read_text())["EchoTime"] == TIMES[values]).all()
        if ".echotime" in names:
            assert (values < 100).all()
            assert np.array_equal(np.loadtxt(names[".echotime"], ndmin=1), TIMES[values])
    if "_indices.txt" in names:
        assert len(np.loadtxt(names["_indices.txt"], ndmin=1)) == len(read[0].bvals)


def random_job(rng):
    scan = rng.choice(["a.nii.gz", "b.nii.gz", "m.mif", "b.bvec"])
    indices = " ".join(map(str, rng.permutation(16)[: rng.choice([8, 16])]))
    job = rng.choice(
        [
            f"take {scan} -i {indices}",
            f"take {scan} -i {indices}",
            f"take a.nii.gz -i {indices} --companion phase.nii.gz",
            f"convert {scan}",
            "join b.nii.gz b.nii.gz",
            f"generate {rng.choice([7, 15])}",
        ]
    )
    suffix = rng.choice(["", "", ".nii", ".mif.gz", ".mih"])
    formats = rng.choice(["", "", "--format mrtrix", "--format fsl dvs", "--format camino"])
    return f"{job} -o out/o{suffix} {formats} {rng.choice(['', '--force'], p=[0.15, 0.85])}"


@pytest.mark.parametrize("seed", range(12))
def test_random_sequences_of_jobs_leave_one_result_or_change_nothing(seed):
    rng, folder, n_done = np.random.default_rng(seed), Path("out"), 0
    for _ in range(25):
        if rng.random() < 0.2:  # the user follows the advice, and clears the prefix
            for path in list(folder.iterdir()):
                path.unlink()
        before, line = truth.contents(folder), random_job(rng)
        if main(line.split()):
            assert truth.contents(folder) == before, line
        else:
            n_done += 1
            assert_belong_together(folder)
    assert n_done >= 3


def test_an_old_sidecar_is_not_adopted(capsys):
    run("take a.nii.gz -i 0-7 -o o")
    run("take b.nii.gz -i 0-7 -o o --force", 2)
    assert "o.json" in (message := capsys.readouterr().err)
    assert "o.echotime" in message
    for name in ("o.json", "o.echotime"):
        Path(name).unlink()
    run("take b.nii.gz -i 0-7 -o o --force")


def test_a_converted_table_does_not_adopt_old_timings(capsys):
    Path("b.json").write_text(json.dumps({"BigDelta": list(TIMES / 2), "SmallDelta": 0.008}))
    run("convert b.nii.gz -o o")
    run("convert b.nii.gz -o o --force")
    run("convert o.bvec -o o.b")
    for name in ("b.bval", "b.bvec"):
        Path("out", name).write_bytes(Path(name).read_bytes())
    run("convert out/b.bvec -o o --force", 2)
    assert "o.json would be mistaken" in capsys.readouterr().err
    run("convert out/b.bvec -o b --force")  # this sidecar describes the image beside it


@pytest.mark.parametrize("scan", ["b.nii.gz", "b.bvec"])
@pytest.mark.parametrize(("name", "left"), [("mrtrix", "o.b"), ("camino", "o.scheme")])
def test_a_table_that_keeps_the_old_axes_is_named(scan, name, left, capsys):
    run(f"convert b.nii.gz -o o --format fsl {name}")
    run(f"convert {scan} -o o --force")
    assert "differ from the new" not in capsys.readouterr().err
    run(f"convert {scan} --flip y -o o --force")
    assert f"the vectors in {left} differ" in capsys.readouterr().err


def test_an_input_with_other_axes_than_the_output_beside_it_is_named(capsys):
    run("convert b.nii.gz -o b.b")
    run("convert m.mif -o m --format fsl mrtrix")
    assert "differ from the new" not in capsys.readouterr().err
    run("convert b.nii.gz --permute y x z -o b.b --force")
    assert "the vectors in b.bvec differ" in capsys.readouterr().err


def test_a_program_may_write_its_table_and_then_its_own_image():
    sc.write_gradients(sc.take(TABLES["b"], range(8)), "o")
    sc.take_volumes("b.nii.gz", "o.nii.gz", range(8))
    with pytest.warns(sc.SchemeWarning, match="had another gradient table"):
        sc.write_gradients(TABLES["b"], "o", overwrite=True)
    assert len(np.loadtxt("o.bval")) == 16


def test_a_name_in_another_letter_case_is_another_output(capsys):
    if Path("A.json").exists():
        pytest.skip("this file system ignores letter case")
    run("take b.nii.gz -i 0-7 -o A")
    run("take A.nii.gz -i 0-6 -o o")
    assert not Path("o.json").exists()
    assert "left behind" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("take b.nii.gz -i 0-7 --companion phase.nii.gz", "take twin.nii.gz -i 0-7"),
        ("join b.nii.gz b.nii.gz --companion phase.nii.gz phase.nii.gz", "take b.nii.gz -i 0-7"),
    ],
)
def test_an_old_companion_is_named_and_kept(first, second, here, capsys):
    truth.write_scan(here / "twin", TABLES["b"])
    run(f"{first} -o o")
    run(f"{first.partition(' --companion')[0]} -o o --force")
    assert "earlier result" not in capsys.readouterr().err
    run(f"{second} -o o --force")
    assert "o_phase.nii.gz may have the volumes of the earlier" in capsys.readouterr().err
    assert Path("o_phase.nii.gz").exists()


def test_an_old_companion_with_other_volumes_is_refused(capsys):
    run("take a.nii.gz -i 0-7 --companion phase.nii.gz -o o")
    run("take a.nii.gz -i 1-8 -o o --force", 2)
    assert "o_phase.nii.gz would be mistaken" in capsys.readouterr().err


def test_an_old_companion_is_named_if_only_the_sidecar_changes(capsys):
    Path("b.json").write_text('{"PhaseEncodingDirection": "j"}')
    run("take b.nii.gz -i 0-7 --companion phase.nii.gz -o o")
    Path("b.json").write_text('{"PhaseEncodingDirection": "j-"}')
    run("take b.nii.gz -i 0-7 -o o --force")
    assert "o_phase.nii.gz may have" in capsys.readouterr().err


def test_an_old_figure_and_page_are_named(capsys):
    run("generate 12 -o g")
    for name in ("g.png", "g.html"):
        Path(name).touch()
    run("generate 12 -o g --force")
    assert "earlier result" not in capsys.readouterr().err
    run("generate 30 -o g --force")
    assert "g.png, g.html may show the earlier result" in capsys.readouterr().err
    run("generate 12 -o g --force --html g.html")
    assert "g.png may show the earlier result" in capsys.readouterr().err


def test_our_own_json_report_may_have_the_prefix_s_name(capsys):
    run("take b.nii.gz -i 0-7 -o o --json")
    Path("o.json").write_text(capsys.readouterr().out)
    run("take b.nii.gz -i 1-8 -o o --force")


def test_no_image_stays_beside_another_table(capsys):
    run("take m.mif -i 0-7 -o m.mif.gz --force", 2)
    assert "remove" not in capsys.readouterr().err  # it is the input
    run("take b.nii.gz -i 0-7 -o o")
    for gtab in (sc.generate(7), sc.generate(20)):
        with pytest.raises(sc.FormatError, match=r"o\.nii\.gz would be mistaken"):
            sc.write_gradients(gtab, "o", overwrite=True)


def test_a_program_may_write_its_own_image_and_then_its_table():
    for indices in (range(8), range(8, 16)):
        sc.take_volumes("b.nii.gz", "o.nii.gz", indices, overwrite=True)
        sc.write_gradients(sc.take(TABLES["b"], indices), "o", overwrite=True)
    assert np.allclose(np.loadtxt("o.bvec").T, TABLES["b"].bvecs[8:])


def test_a_table_may_gain_further_formats():
    for name in ("fsl", "dvs", "mrtrix", "directions", "philips", "ge"):
        run(f"generate 12 -o s --format {name}")
    run("convert s.dvs --b-max 1000 -o s.scheme")
    run("generate 13 -o s --force", 2)


def test_evaluate_writes_no_table_beside_an_earlier_image(small_64d, capsys):
    line = f"evaluate {small_64d[0]} --model dti -n 20 --effort 0.05 -o e --force"
    run(line)
    run(f"take {small_64d[0]} -i e_20_random_indices.txt -o e_20_subsample --force")
    run(line, 2)
    assert "e_20_subsample.nii would be mistaken" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "left"),
    [
        ("split b.nii.gz --parts {}", "o_part3.nii.gz"),
        ("subsets b.nii.gz -n 7 --images --count {}", "o_subset2.nii.gz"),
        ("nested b.nii.gz --sizes 7 1{}", "o_13.nii.gz"),
    ],
)
def test_the_rest_of_an_earlier_series_is_named(line, left, capsys):
    run(f"{line.format(3)} --effort 0.05 -o o")
    assert "earlier result" not in capsys.readouterr().err
    run(f"{line.format(2)} --effort 0.05 -o o --force")
    assert left in capsys.readouterr().err


def test_echo_times_get_a_file_if_they_vary_and_are_one_number_if_not():
    run("take a.nii.gz -i 0 2 4 -o even")
    run("take a.nii.gz -i 1 3 -o odd")
    assert json.loads(Path("odd.json").read_text())["EchoTime"] == 0.09
    assert not Path("odd.echotime").exists()
    run("join even.nii.gz odd.nii.gz -o both")
    assert np.loadtxt("both.echotime").tolist() == [0.06] * 3 + [0.09] * 2


def test_the_input_s_digits_are_kept():
    rows = np.column_stack([TABLES["b"].bvecs.round(3), TABLES["b"].bvals])
    np.savetxt("t.b", rows, "%.3f")
    np.savetxt("b.bvec", rows[:, :3].T, "%.3f")
    run("take t.b -i 3-12 -o taken")
    assert np.array_equal(np.loadtxt("taken.b"), rows[3:13])
    run("convert b.bvec --flip y -o flipped")
    assert np.array_equal(np.loadtxt("flipped.bvec").T, rows[:, :3] * [1, -1, 1])
    subset = sc.take(sc.read_gradients("b.bvec"), range(3, 13))
    assert np.array_equal(np.loadtxt(sc.write_gradients(subset, "py")[1]).T, rows[3:13, :3])
    subset.bvecs[:, 0] *= -1
    assert np.allclose(np.loadtxt(sc.write_gradients(subset, "edited")[1]).T, subset.bvecs)


def test_mrtrix_opens_every_image_that_is_written(mrtrix):
    for name in ("my scan.mih", "scan#2.mih"):
        assert main(["take", "m.mif", "-i", "0-7", "-o", f"out/{name}"]) == 2
    assert not list(Path("out").iterdir())
    write_mif("c.mif", TABLES["m"], np.arange(16), "# a note\n")
    run("take c.mif -i 0-7 -o out/c.mif.gz")
    assert mrtrix("mrinfo", "out/c.mif.gz", "-size").split()[3] == "8"


def test_a_key_in_another_letter_case_is_subsampled_too():
    Path("c.mif").write_bytes(Path("m.mif").read_bytes().replace(b"dw_scheme", b"DW_scheme"))
    run("take c.mif -i 9 3 -o o")
    assert np.allclose(sc.read_gradients("o.mif").bvecs, TABLES["m"].bvecs[[9, 3]])


def test_a_list_of_directions_has_no_b0s_and_says_so(capsys):
    run("generate 12 --n-b0 2 -o s --format directions fsl")
    assert "no b0s, so add 2" in capsys.readouterr().out
    assert np.allclose(
        np.loadtxt("s_directions.txt"), truth.shells_of(sc.read_gradients("s.bvec"))[0], atol=1e-6
    )
    run("generate 6 6 -b 1000 2000 -o two.txt --format directions")
    assert "--format fsl too" in (message := capsys.readouterr().err)
    assert "the b0s that the list omits" in message
    assert np.loadtxt("two.txt").shape == (12, 3)


def limited(kind, limit, words):
    command = [sys.executable, "-m", "dipy_sc", *words]
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(kind, (limit, limit)),
    )


def test_more_runs_than_open_files_are_joined():
    assert (
        limited(resource.RLIMIT_NOFILE, 32, ["join", *["b.nii.gz"] * 50, "-o", "o"]).returncode == 0
    )
    assert truth.volumes_in("o.nii.gz") == list(range(100, 116)) * 50


def test_a_limit_on_file_size_names_the_image():
    done = limited(resource.RLIMIT_FSIZE, 1500, "take a.nii.gz -i 0-15 -o out/o.nii".split())
    assert "cannot write out/o.nii" in done.stderr
    assert not list(Path("out").iterdir())
