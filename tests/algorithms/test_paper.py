import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from dipy_sc import algorithms as alg
from dipy_sc.algorithms._objective import Objective
from dipy_sc.algorithms._paper import imoc
from dipy_sc.algorithms._paper.cnlo import DenseProblem
from dipy_sc.algorithms._problem import Problem


def test_the_cascade_reproduces_the_paper_at_28_x_3():
    built = alg.imoc([28] * 3)
    moved = alg.one_opt(built)
    slid = alg.cnlo(moved)
    assert truth.blend(alg.isc([28] * 3).shells) > 0.93 * 15.55
    assert truth.blend(built.shells) > 0.97 * 19.15
    assert built.objective <= moved.objective <= slid.objective
    assert truth.blend(slid.shells) > 0.99 * 20.42


@settings(max_examples=12)
@given(st.lists(st.integers(2, 9), min_size=1, max_size=3), st.booleans(), st.integers(0, 99))
def test_one_opt_and_cnlo_never_lose_ground(counts, antipodal, seed):
    start = [truth.random_directions(n, seed + k) for k, n in enumerate(counts)]
    moved = alg.one_opt(start, alg.tessellation(4, antipodal=antipodal), antipodal=antipodal)
    for before, after in zip(
        [*start, np.vstack(start)], [*moved.shells, moved.directions], strict=True
    ):
        assert truth.separation(after, antipodal) >= truth.separation(before, antipodal) - 1e-9
    slid = alg.cnlo(start, antipodal=antipodal, effort=0.05)
    assert (
        truth.blend(start, 0.5, antipodal)
        < truth.blend(slid.shells, 0.5, antipodal)
        <= slid.bound + 1e-9
    )


def test_one_opt_ends_where_no_single_move_gains():
    offered = truth.random_directions(80)
    code = alg.one_opt(offered[:10], offered)
    assert np.allclose(offered[code.indices], code.directions)
    for k in range(10):
        closeness = np.abs(offered @ np.delete(code.directions, k, axis=0).T).max(axis=1)
        assert closeness[code.indices[k]] == pytest.approx(closeness.min())


def test_a_subset_stays_a_subset_down_the_chain():
    offered = [truth.random_directions(30, seed) for seed in range(2)]
    code = alg.one_opt(alg.imoc([8, 5], offered))
    assert np.allclose(code.directions, np.array(offered)[code.labels, code.indices])


def test_cnlo_parts_repeated_directions():
    assert alg.cnlo(np.vstack([np.eye(3), np.eye(3)])).objective > 50


def test_cnlo_s_derivatives_match_finite_differences():
    objective, u = Objective.blend([4, 5]), truth.random_directions(9)
    problem = DenseProblem(u, objective.labels, objective, 0.1)
    x = np.append(u + 0.01 * truth.random_directions(9, 1), [0.5, 0.4, 0.3])
    for function, size in [
        (problem.inequalities, len(problem.pairs[0]) + 9),
        (problem.equalities, 9),
    ]:

        def values(x, function=function, size=size):
            function(result := np.empty(size), x, np.empty(0))
            return result

        function(np.empty(size), x, jacobian := np.full((size, len(x)), np.nan))
        assert np.allclose(jacobian, approx_fprime(x, values), atol=1e-6)


@pytest.mark.parametrize("antipodal", [True, False])
def test_imoc_s_accelerations_change_nothing(antipodal):
    """Each step takes a candidate with the largest overlap, counted the slow way."""
    objective, radius = Objective.blend([10], antipodal=antipodal), 0.45
    domain, _ = imoc._domain(Problem.of(truth.random_directions(900), [np.arange(900)], objective))
    chosen = np.full(10, -1)
    assert imoc._moc(
        domain,
        imoc._uncovered(domain),
        np.array([[radius]]),
        objective.counts,
        chosen,
        np.zeros(1, bool),
    )
    dots = domain.vectors.T @ domain.vectors
    near = (np.abs(dots) if antipodal else dots) > np.cos(radius)
    for step in range(1, 10):
        covered = near[chosen[:step]].any(axis=0)
        overlap = np.where(covered, -1, (near & covered).sum(axis=1))
        assert overlap[chosen[step]] == overlap.max()


def test_isc_orders_a_whole_set():
    u = truth.random_directions(25)
    code = alg.isc(25, u)
    assert sorted(code.indices) == list(range(25))
    assert truth.order_score(code.directions) > truth.order_score(u) + 0.2
