import numba
import numpy as np
import pytest
import truth
from scipy.optimize import approx_fprime
from seeds import over_seeds

from dipy_sc.algorithms import search
from dipy_sc.algorithms._harmonics import basis
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._packing import condition_number, symmetry
from dipy_sc.algorithms._packing.energy import energy_and_gradient
from dipy_sc.algorithms._packing.model import build_model, initial_state, workspace_for
from dipy_sc.algorithms._packing.penalties import penalties_of

PRESSURE = 0.7


@numba.njit
def energy_of(model, workspace, state, gradient):
    return energy_and_gradient(model, workspace, state, PRESSURE, gradient)


def prepared(arrangement, objective):
    model = build_model(arrangement, objective)
    workspace = workspace_for(model, np.zeros(1, bool))
    workspace.objective_slope[:] = model.weight
    representatives = np.einsum(
        "kij,kj->ki", model.projector, truth.random_directions(len(model.representative))
    )
    return model, workspace, initial_state(model, truth.unit(representatives))


@pytest.mark.parametrize("antipodal", [True, False])
@pytest.mark.parametrize("counts", [[24, 24, 24], [61], [6, 30]])
def test_energy_equals_a_sum_over_all_pairs_under_every_symmetry(counts, antipodal):
    objective = Objective.blend(counts, antipodal=antipodal)
    drawn = symmetry.arrangements(objective, np.random.default_rng(0))
    assert len(drawn) > 5
    for arrangement in [
        symmetry.without_symmetry(objective.labels, np.ones(sum(counts), bool)),
        *drawn,
    ]:
        model, workspace, state = prepared(arrangement, objective)
        found = energy_of(model, workspace, state, np.empty_like(state))
        assert np.bincount(model.shell).tolist() == counts
        radii, overlaps = state[3 * len(model.representative) :] * model.radius_scale, 0
        for first, end, radius in model.terms:
            chords = 2 * np.sin(
                np.radians(truth.angles(workspace.points.T[first:end], antipodal)) / 2
            )
            overlaps += np.sum(np.maximum(radii[radius] - chords, 0) ** 2)
        assert found == pytest.approx(
            overlaps / np.bincount(model.orbit).max() - PRESSURE * model.weight @ radii
        )


@pytest.mark.parametrize("number", range(4))
def test_gradient_matches_finite_differences(number):
    objective = Objective.blend([15, 15, 15])
    model, workspace, state = prepared(
        symmetry.arrangements(objective, np.random.default_rng(1))[number], objective
    )
    spectra = np.tile(condition_number.normal_matrix_spectrum(4), (3, 1))
    weights, sizes = np.array([[1.0] * 3, [0] * 3]), np.full((2, 3), 45)
    workspace = workspace._replace(penalties=penalties_of(weights, -weights, sizes, spectra, 15))
    gradient, spare = np.empty_like(state), np.empty_like(state)
    energy_of(model, workspace, state, gradient)

    def confined(step):
        representatives = np.einsum(
            "kij,kj->ki", model.projector, step[: 3 * len(model.representative)].reshape(-1, 3)
        )
        return energy_of(
            model,
            workspace,
            state + np.append(representatives, step[representatives.size :]),
            spare,
        )

    assert np.allclose(gradient, approx_fprime(0 * state, confined, 1e-7), atol=2e-4)


def test_the_norm_of_the_moments_is_the_normal_matrix_s_distance_from_the_identity():
    u = truth.random_directions(40)
    moments = condition_number.normal_matrix_spectrum(6) * basis(u, 12).mean(axis=0)
    assert moments @ moments == pytest.approx(
        sum(np.sum((truth.sh_spectrum(u, k) - 1) ** 2) for k in (2, 4, 6))
    )


@over_seeds
@pytest.mark.parametrize(
    ("n", "antipodal", "best"),
    [
        (2, True, 90),
        (3, True, 90),
        (7, True, 54.7356),
        (16, True, 37.3774),
        (2, False, 180),
        (3, False, 120),
        (12, False, 63.4349),
        (14, False, 55.6706),
        (24, False, 43.6908),
    ],
)
def test_search_reaches_the_best_known(n, antipodal, best, rng):
    code = search(n, antipodal=antipodal, rng=rng)
    assert truth.separation(code.directions, antipodal) == pytest.approx(best, abs=2e-4)
    assert code.objective <= code.bound
