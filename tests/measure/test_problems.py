"""Only what spoils a fit is a problem, and everything else is a note."""

import numpy as np
import pytest
import truth
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation

import dipy_sc as sc

U = sc.generate(30, n_b0=0).bvecs
DENSE = sc.generate(90, n_b0=0).bvecs
DUAL = truth.unit(np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0.0]]))
ANGLES = np.linspace(0, np.pi, 30, endpoint=False)
RING = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])


def turned(u, seed, degrees=None):
    if degrees is None:
        return Rotation.random(random_state=seed).apply(u)
    return Rotation.from_rotvec(np.radians(degrees) * truth.random_directions(len(u), seed)).apply(
        u
    )


BAD = {
    "only 5 different": [np.tile(U[:5], (6, 1))],
    "in a plane": [RING],
    "of a plane": [truth.unit(RING + 0.1 * truth.random_directions(30))],
    "in a cone": [DENSE[np.abs(DENSE[:, 2]) > np.cos(np.radians(50))]],
    "leave a hole": [DENSE[np.abs(DENSE[:, 2]) < np.cos(np.radians(35))]],
    "b=2000 lie in a plane": [U, RING],
    # All six lie on one cone, where a tensor has a component that they cannot see.
    "ill-conditioned tensor fit": [
        truth.unit(
            np.column_stack(
                [2 * RING[::5, 0] ** 2 - 1, 2 * RING[::5, 0] * RING[::5, 1], np.full(6, 0.45)]
            )
        )
    ],
}
ORDINARY = {
    "half the sphere": [U * np.sign(U[:, 2:])],
    "too few directions in the shell at b=1000": [np.eye(3), U],
    "repeated": [np.tile(DUAL, (4, 1))],
    "6 at b=1000": [U],
    "2 at b=1000": [DUAL],
    "at b=1000": [turned(np.tile(DUAL, (5, 1)), 0, 2)],  # averages, after motion correction
}


@pytest.mark.parametrize("words", BAD)
@pytest.mark.parametrize("seed", range(3))
def test_a_bad_table_has_one_problem_that_names_it(words, seed):
    quality = sc.assess(truth.table_of(*(turned(u, seed) for u in BAD[words])))
    (problem,) = quality.problems
    assert words in problem
    assert str(quality).startswith(f"The gradient table has 1 problem.\nProblem: {problem}")


@pytest.mark.parametrize("words", ORDINARY)
def test_an_ordinary_table_has_only_notes(words):
    quality = sc.assess(truth.table_of(*ORDINARY[words]))
    assert quality.problems == []
    assert any(words in note for note in quality.notes)
    assert quality.to_dict()["notes"] == quality.notes


def test_a_note_appears_once_for_all_shells():
    half = U * np.sign(U[:, 2:])
    quality = sc.assess(truth.table_of(half, half, half))
    assert all("half_sphere" in shell.verdicts for shell in quality.shells)
    assert sum("--slm=linear" in note for note in quality.notes) == 1


def test_ill_conditioning_is_a_problem_only_at_an_order_that_was_asked_for():
    u = DENSE[:45]
    u = np.vstack([u[:44], turned(u[:1], 0, 1)])
    gtab = truth.table_of(u)
    assert truth.noise(u, 8) > 10 > truth.noise(u, 6)
    assert sc.assess(gtab).problems == sc.assess(gtab, sh_order_max=6).problems == []
    assert "order 8 is ill-conditioned" in sc.assess(gtab, sh_order_max=8).problems[0]
    assert "needs" in sc.assess(gtab, sh_order_max=10).problems[0]


def test_an_image_needs_a_b0_and_its_table_is_all_that_is_examined(here):
    gtab = gradient_table(np.full(30, 1000), bvecs=U)
    assert sc.assess(gtab).problems == []
    quality = sc.assess(sc.read_gradients(truth.write_scan(here / "dwi", gtab)))
    assert "no b0" in quality.problems[0]
    assert "not compared with the image; `dipy-sc check`" in str(quality).splitlines()[0]


@pytest.mark.filterwarnings("ignore::dipy_sc.SchemeWarning")
def test_real_tables_have_no_problem(tables):
    paths = [path for path in tables.glob("fsl/*.bvec") if "zero_vectors" not in path.name]
    assert len(paths) > 8
    for path in paths:
        assert sc.assess(sc.read_gradients(path, allow_trace=True)).problems == [], path


@pytest.mark.parametrize("window", [1, 7, 500])
def test_the_peak_load(window):
    gtab = truth.random_table([20, 20], n_b0=3)
    loads = gtab.bvals[:, None] * gtab.bvecs**2 / 2000
    expected = max(loads[k : k + window].mean(axis=0).max() for k in range(max(44 - window, 1)))
    assert sc.assess(gtab, window=window).peak_load == pytest.approx(expected)
