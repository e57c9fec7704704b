"""The exact finish, against packings whose optimum is known in closed form or from scipy."""

import numpy as np
import pytest
import truth
from scipy.optimize import minimize

from dipy_sc.algorithms import search, tessellation
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing.design_problem import DesignProblem
from dipy_sc.algorithms._packing.interior_point import interior_point

GO_ON = np.zeros(1, bool)
ICOSAHEDRON = np.degrees(np.arctan(2))


def shaken(u, size=1e-4):
    return truth.unit(u + size * truth.random_directions(len(u)))


def finished(goal, u, stop=GO_ON):
    return interior_point(goal.asymmetric_model, u, goal.movable, 100, stop)


@pytest.mark.parametrize(
    ("n", "antipodal", "best"),
    [
        (4, True, np.arccos(1 / 3)),
        (6, True, np.arctan(2)),
        (7, True, np.arccos(3**-0.5)),
        (16, True, np.arccos(np.sqrt((5 + 2 * np.sqrt(5)) / 15))),
        (8, False, np.arccos(1 / (1 + 2 * np.sqrt(2)))),
        (9, False, np.arccos(1 / 3)),
    ],
)
def test_the_search_ends_exactly_at_a_known_optimum(n, antipodal, best):
    found = truth.separation(search(n, antipodal=antipodal).directions, antipodal)
    assert found == pytest.approx(np.degrees(best), abs=1e-9)


def test_fixed_directions_stay_and_the_others_find_their_places():
    template = tessellation(1)
    start = np.vstack([template[:2], shaken(template[2:])])
    template[2:] = np.nan
    u = finished(DesignProblem(Objective.blend([6]), template), start)
    assert np.array_equal(u[:2], start[:2])
    assert truth.separation(start) < ICOSAHEDRON - 1e-3
    assert truth.separation(u) == pytest.approx(ICOSAHEDRON, abs=1e-9)


@pytest.mark.parametrize("counts", [[4, 7], [5, 5, 5]])
def test_slsqp_finds_nothing_more_on_several_shells(counts):
    start = shaken(search(counts, effort=0.3).directions, 1e-5)
    n, labels = sum(counts), np.repeat(np.arange(len(counts)), counts)
    i, j = np.triu_indices(n, 1)
    own = labels[i] == labels[j]
    weights = np.append(np.array(counts) / n, 1) / 2

    def blend(u):
        return truth.blend([u[labels == shell] for shell in range(len(counts))])

    def gaps(x):
        angles, radii = np.radians(truth.angles(x[: 3 * n].reshape(n, 3))), x[3 * n :]
        return np.append(angles - radii[-1], angles[own] - radii[labels[i[own]]])

    solved = minimize(
        lambda x: -weights @ x[3 * n :],
        np.append(start, np.full(len(weights), np.radians(truth.separation(start)))),
        method="SLSQP",
        constraints={"type": "ineq", "fun": gaps},
        tol=1e-13,
    )
    theirs = blend(truth.unit(solved.x[: 3 * n].reshape(n, 3)))
    assert theirs > blend(start) + 1e-5
    assert blend(finished(DesignProblem(Objective.blend(counts)), start)) > theirs - 1e-7


def test_a_stop_or_a_repeated_direction_leaves_the_start():
    goal, start = DesignProblem(Objective.blend([6])), shaken(tessellation(1))
    assert np.array_equal(finished(goal, start, np.ones(1, bool)), start)
    start[1] = start[0]
    assert np.array_equal(finished(goal, start), start)


@pytest.mark.parametrize("seed", range(5))
def test_a_start_far_from_any_optimum_is_never_made_worse(seed):
    goal, start = DesignProblem(Objective.blend([9, 11])), truth.random_directions(20, seed)
    u = goal.finished(goal.packing(start), 100, GO_ON).points
    assert truth.blend(np.split(u, [9])) >= truth.blend(np.split(start, [9])) - 1e-12
