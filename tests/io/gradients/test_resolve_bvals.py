"""Units, lengths and b0s: what the file decides is read and told, and every remedy works."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from dipy.io import read_bvals_bvecs

import dipy_sc as sc
from dipy_sc.cli import main

PROTOCOLS = [(1000, 3000), (700, 2200)]
every_protocol = pytest.mark.parametrize("levels", PROTOCOLS, ids=str)
U = np.vstack([np.zeros((2, 3)), truth.random_directions(20)])
B0S = np.arange(22) < 2


def bvals_of(levels, b0=0):
    return np.repeat([b0, *levels], [2, 8, 12]).astype(float)


def fsl(bvals, lengths=1, form="%.8g", u=U):
    np.savetxt("a.bval", [bvals], form)
    np.savetxt("a.bvec", u.T * lengths)
    return "a.bvec"


def rows(name, *columns, header=""):
    np.savetxt(name, np.column_stack(columns), "%.9g", header=header, comments="")
    return name


def scaled(lengths):
    return U * np.asarray(lengths)[..., None]


def amplitudes(b):
    return np.sqrt(b / b.max())


def one(b):
    return np.where(B0S, 0, b.max())


# From the true b-values to a file, and a word of what we say about it.
DECIDED = {
    "lengths follow b": (lambda b: fsl(b, 0.61 * amplitudes(b)), "b was kept"),
    "lengths as amplitudes with jitter": (
        lambda b: fsl(b, amplitudes(b) * (1 + 0.03 * np.cos(np.arange(22)))),
        "b was kept",
    ),
    "lengths a half": (lambda b: fsl(b, 0.5), "b was kept"),
    "lengths are b, beside a bval": (lambda b: fsl(b, b), "b was kept"),
    "lengths are b, in four columns": (lambda b: rows("a.txt", scaled(b), b), "b was kept"),
    "lengths follow b, for DSI Studio": (lambda b: rows("a.txt", b, scaled(amplitudes(b))), "kept"),
    "length is b": (lambda b: rows("a.csv", scaled(b)), "taken as its b"),
    "length is b, in three rows": (lambda b: rows("a.txt", scaled(b).T), "taken as its b"),
    "SI": (lambda b: fsl(1e6 * b), "s/m2"),
    "SI, in four columns": (lambda b: rows("a.b", U, 1e6 * b), "s/m2"),
    "ms in the header": (lambda b: rows("a.txt", U, b / 1e3, header="x y z b(ms/um2)"), "ms/um2"),
    "ms in a comment": (lambda b: rows("a.txt", b / 1e3, U, header="# b in ms/µm²"), "ms/um2"),
    "scaled, with zero rows": (
        lambda b: rows("a.b", scaled(amplitudes(b)), 0 * b + b.max()),
        "b0s",
    ),
}


def assert_loads_as(bvals, mrtrix=None):
    """What was written, as dipy and MRtrix see it."""
    written, vectors = read_bvals_bvecs("out.bval", "out.bvec")
    gtab = gradient_table(written, bvecs=vectors)
    assert np.allclose(gtab.bvals, bvals, atol=0.11)
    assert np.allclose(gtab.bvecs[2:], U[2:], atol=1e-5)
    if mrtrix is not None:
        truth.write_scan(Path("image"), gtab)
        printed = mrtrix("mrinfo", "image.nii.gz", "-fslgrad", "out.bvec", "out.bval", "-dwgrad")
        assert np.allclose(np.loadtxt(printed.splitlines())[:, 3], bvals, atol=0.11)


def take_all(name, more=""):
    return main(shlex.split(f"take {name} -i 0-21 -o out --format fsl --force {more}"))


@every_protocol
@pytest.mark.parametrize("case", DECIDED)
def test_what_the_file_decides_is_read_and_told(case, levels, capsys):
    write, word = DECIDED[case]
    name = write(bvals_of(levels))
    assert take_all(name) == 0
    assert word in capsys.readouterr().err
    assert_loads_as(bvals_of(levels))
    assert take_all(name, "--b-max 1") == 0  # it never replaces b-values that are there
    assert_loads_as(bvals_of(levels))


@pytest.mark.parametrize("length", [1.021, 0.98, 0.5])
def test_what_we_write_loads_in_dipy_and_mrtrix(length, mrtrix):
    assert take_all(fsl(bvals_of(PROTOCOLS[0]), length)) == 0
    assert_loads_as(bvals_of(PROTOCOLS[0]), mrtrix)


WITH_VECTORS = np.vstack([[[1, 0, 0], [0, 1, 0]], U[2:]])
UNEVEN = np.where(np.arange(22) == 7, 0.7, 1)

# From the true b-values to a file, and the b-values that each remedy stands for.
OPEN = {
    "lengths hold b": (
        lambda b: fsl(one(b), amplitudes(b)),
        {"--b-max": lambda b: b, "--lengths ignore": one},
    ),
    "lengths hold b, for Philips": (
        lambda b: rows("a.txt", b.max() * ~B0S, scaled(amplitudes(b))),
        {"--b-max": lambda b: b, "--lengths ignore": one},
    ),
    "one odd length": (lambda b: fsl(b, UNEVEN), {"--lengths ignore": lambda b: b}),
    "long vectors beside one b": (
        lambda b: fsl(one(b), b),
        {"--lengths b": lambda b: b, "--lengths ignore": one},
    ),
    "scaled as in MRtrix": (
        lambda b: rows("a.b", scaled(amplitudes(b)), b),
        {"--lengths ignore": lambda b: b},
    ),
    "ms": (
        lambda b: fsl(b / 1e3),
        {"--b-unit ms/um2": lambda b: b, "--b0-threshold 0": lambda b: b / 1e3},
    ),
    "ms with three decimals": (
        lambda b: fsl(b / 1e3, form="%.3f"),
        {"--b-unit ms/um2": lambda b: b, "--b-unit s/mm2": lambda b: b / 1e3},
    ),
}


def remedies_in(message):
    return re.findall(r"--(?:b-max|lengths|b-unit|b0-threshold) [\w/.]*\w", message)


@every_protocol
@pytest.mark.parametrize("case", OPEN)
def test_each_remedy_gives_the_reading_that_it_stands_for(case, levels, capsys):
    (write, readings), b = OPEN[case], bvals_of(levels)
    name = write(b)
    main(["assess", name])
    remedies = remedies_in(capsys.readouterr().err)
    assert len(remedies) == len(readings)
    for remedy in remedies:
        (expected,) = (true(b) for flag, true in readings.items() if remedy.startswith(flag))
        assert take_all(name, remedy) == 0
        assert_loads_as(expected)


def test_python_s_remedies_are_keywords():
    b = bvals_of(PROTOCOLS[0])
    with pytest.raises(sc.FormatError, match=r'pass lengths="ignore"; .* pass b_max=3000,'):
        sc.read_gradients(fsl(one(b), amplitudes(b)))
    assert np.allclose(sc.read_gradients("a.bvec", b_max=3000).bvals, b)
    assert np.allclose(sc.read_gradients("a.bvec", lengths="ignore").bvals, one(b))
    with pytest.warns(sc.SchemeWarning, match='every volume counts as a b0.* b_unit="ms/um2"'):
        all_b0s = sc.read_gradients(fsl(b / 1e3))
    with pytest.raises(sc.SchemeError, match='b_unit="ms/um2"'):
        sc.assess(all_b0s)
    with pytest.raises(sc.FormatError, match="leave out b_unit"):
        sc.read_gradients(fsl(b), b_unit="ms/um2")


@pytest.mark.parametrize("order", ["x y z b", "b x y z"])
def test_four_columns_of_small_numbers(order, capsys):
    b = bvals_of((700, 1500))
    name = rows("a.txt", *((U, b / 1e3) if order == "x y z b" else (b / 1e3, U)))
    assert main(["assess", name]) == 2
    (remedy,) = remedies_in(capsys.readouterr().err)
    assert take_all(name, remedy) == 0
    assert_loads_as(b)


def test_options_go_to_the_file_that_has_use_for_them():
    b = bvals_of(PROTOCOLS[0])
    rows("other.txt", U[:9], b[:9] / 1e3)
    assert main(f"subsample {fsl(b)} --like other.txt --b-unit ms/um2 -o x".split()) == 0
    assert np.loadtxt("x_indices.txt").tolist() == list(range(9))


@every_protocol
@pytest.mark.parametrize("b0", [55, 65, 150])
def test_volumes_far_below_the_shells_without_a_direction_are_b0s(levels, b0, capsys):
    with pytest.warns(sc.SchemeWarning, match="taken as b0s"):
        gtab = sc.read_gradients(fsl(bvals_of(levels, b0)))
    assert gtab.b0s_mask.tolist() == B0S.tolist()
    assert gtab.bvals[0] == b0
    assert take_all("a.bvec", "--drop-trace") == 0
    assert_loads_as(bvals_of(levels))


def test_a_trace_at_a_shell_s_b_is_no_b0_but_a_lower_one_may_be(capsys):
    assert main(["assess", fsl(bvals_of((1000, 3000), 1000))]) == 2
    assert not remedies_in(capsys.readouterr().err)
    assert main(["assess", fsl(bvals_of((700, 3000), 300))]) == 2
    (remedy,) = remedies_in(capsys.readouterr().err)
    assert take_all("a.bvec", remedy) == 0
    assert_loads_as(bvals_of((700, 3000)))


@pytest.mark.parametrize("b0", [60, 99.5])
@pytest.mark.parametrize("command", ["assess", "subsample -n 6 -o x"])
def test_b0s_with_a_vector_above_the_threshold_are_pointed_out(b0, command, capsys):
    name = fsl(bvals_of(PROTOCOLS[0], b0), u=WITH_VECTORS)
    assert "b0_threshold" in sc.assess(sc.read_gradients(name)).shells[0].verdicts["no_b0"]
    main([*command.split(), "--", name])
    (remedy,) = remedies_in("".join(capsys.readouterr()))
    assert main(f"assess {name} {remedy}".split()) == 0
    assert "volumes: 2 b0" in capsys.readouterr().out


@pytest.mark.parametrize(("b0", "low"), [(0, 42), (5, 25), (0, 50)])
def test_a_shell_under_the_threshold_is_pointed_out(b0, low, capsys):
    name = fsl(bvals_of((low, 3000), b0), u=WITH_VECTORS)
    assert main(["assess", name]) == 0
    (remedy,) = remedies_in(capsys.readouterr().err)
    assert main(f"assess {name} {remedy}".split()) == 0
    printed = capsys.readouterr()
    assert "volumes: 2 b0" in printed.out
    assert not printed.err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bvals", "u"),
    [
        (bvals_of((5, 1000), 5), WITH_VECTORS),
        (bvals_of((5, 5), 5), WITH_VECTORS),
        (bvals_of((1000, 3000), 18.881), U),
    ],
)
def test_ordinary_b0s_get_no_word(bvals, u):
    assert sc.read_gradients(fsl(bvals, u=u)).b0s_mask.tolist() == (bvals < 50).tolist()


@pytest.mark.parametrize("count", [30, 12, 8])
@pytest.mark.parametrize(("low", "high"), [(700, 830), (2400, 3000)])
def test_a_wide_shell_is_one_shell(count, low, high):
    spread = np.linspace(low, high, count) + 0.002 * low * np.cos(np.arange(count))
    spread[count // 2 :] += 0.02 * low
    gtab = gradient_table(np.append(spread, [6000] * 6), bvecs=truth.random_directions(count + 6))
    assert [len(shell.indices) for shell in sc.find_shells(gtab)] == [count, 6]


@pytest.mark.parametrize(("radius", "b_max"), [(36, 7000), (49, 10000)])
def test_a_q_space_grid_is_still_not_shelled(radius, b_max):
    grid = np.stack(np.mgrid[-7:8, -7:8, 0:8], axis=-1).reshape(-1, 3)
    grid = grid[((grid**2).sum(axis=1) <= radius) & grid.any(axis=1)]
    gtab = gradient_table(b_max * (grid**2).sum(axis=1) / radius, bvecs=truth.unit(grid))
    with pytest.raises(sc.SchemeError, match=r"not shelled.* Cartesian grid"):
        sc.find_shells(gtab)
    assert len(sc.find_shells(gtab, tolerance=50)) == len(np.unique(gtab.bvals))
