"""The search and MILP against brute force, on each kind of discrete problem."""

import multiprocessing

import numpy as np
import pulp
import pytest
import truth
from seeds import over_seeds

import dipy_sc as sc
from dipy_sc import algorithms as alg

KINDS = {
    "one from one": ([range(11)], [5]),
    "several from several": ([range(6), range(6, 12)], [3, 4]),
    "several from one": ([range(8), range(8)], [3, 2]),
    "all of one": ([range(8), range(8)], [5, 3]),
}


def points_of(flavour, seed):
    if flavour == "ties":
        return np.random.default_rng(seed).permutation(alg.tessellation(2))[:12]
    points = truth.random_directions(12, seed)
    if flavour == "repeats":
        points[[1, 6, 7]] = points[0], points[2], -points[3]
    return points


@pytest.mark.parametrize(
    ("seed", "antipodal", "weight"), [(0, True, 0.5), (1, False, 0.5), (2, True, 1), (3, True, 0.2)]
)
@pytest.mark.parametrize("flavour", ["random", "ties", "repeats"])
@pytest.mark.parametrize("kind", KINDS)
def test_search_and_milp_equal_brute_force(kind, flavour, seed, antipodal, weight):
    (pools, counts), points = KINDS[kind], points_of(flavour, seed)
    best = max(
        truth.blend([points[p] for p in pick], weight, antipodal)
        for pick in truth.choices(pools, counts)
    )
    offered = points[pools[0]] if pools[0] == pools[-1] else [points[pool] for pool in pools]
    options = {"weight": weight, "antipodal": antipodal}
    poor = alg.isc(counts, offered, effort=1e-9, **options)
    searched, solved = alg.search(counts, offered, rng=seed, **options), alg.milp(poor, **options)
    for code in (searched, solved):
        assert truth.blend(code.shells, weight, antipodal) == pytest.approx(best, abs=1e-6)
        assert code.bound >= best - 1e-6
        rows = [pools[shell][index] for shell, index in zip(code.labels, code.indices, strict=True)]
        assert len(set(rows)) == sum(counts)
        assert np.allclose(points[rows], code.directions)
    assert solved.proven
    assert solved.bound == pytest.approx(best, abs=1e-6)


@over_seeds
@pytest.mark.parametrize("seed", range(6))
def test_ties_go_to_the_lowest_energy(seed, rng):
    u = points_of("ties" if seed % 2 else "random", seed)
    picks = [u[pick] for (pick,) in truth.choices([range(12)], [8])]
    widest = max(map(truth.separation, picks))
    lowest = min(truth.axis_energy(v) for v in picks if truth.separation(v) > widest - 1e-7)
    assert truth.axis_energy(alg.search(8, u, rng=rng).directions) == pytest.approx(lowest)


def test_a_solve_that_is_cut_off_is_not_proved_and_its_bound_holds():
    offered = [truth.random_directions(30, seed) for seed in range(3)]
    start = alg.isc(12, offered)
    cut = alg.milp(start, effort=1e-3)
    assert not cut.proven
    assert start.objective <= cut.objective < cut.bound
    assert alg.search(12, offered).objective <= cut.bound


def test_the_work_limit_does_not_depend_on_the_clock():
    start = alg.isc(8, [truth.random_directions(20, seed) for seed in range(2)])
    first, second = (alg.milp(start, effort=0.02) for _ in range(2))
    assert (first.bound, first.indices.tolist()) == (second.bound, second.indices.tolist())


@over_seeds
@pytest.mark.parametrize("counts", [[5], [4, 3]])
def test_every_installed_solver_agrees(counts, rng):
    offered = truth.random_directions(10)
    best = alg.search(counts, offered, rng=rng).objective
    for solver in [*pulp.listSolvers(onlyAvailable=True), pulp.HiGHS(msg=False)]:
        code = alg.milp(alg.isc(counts, offered, effort=1e-9), solver=solver)
        assert code.proven, solver
        assert code.objective == pytest.approx(best, abs=1e-6)


def test_a_solver_s_own_node_limit_ends_in_a_result_without_a_proof():
    offered = [truth.random_directions(40, seed) for seed in range(2)]
    start = alg.isc([14, 14], offered, effort=1e-9)
    cut = alg.milp(start, solver=pulp.HiGHS(msg=False, mip_max_nodes=1))
    assert not cut.proven
    assert start.objective <= cut.objective <= cut.bound
    assert alg.search([14, 14], offered).objective <= cut.bound


def solve_one():
    return alg.milp(8, truth.random_directions(20)).proven, alg.cnlo(
        truth.random_directions(55), effort=0.02
    ).objective


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_solves_after_its_parent():
    in_parent = solve_one()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(solve_one).get(timeout=120) == in_parent


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alg.milp(5, solver="NO_SUCH"), "not available"),
        (lambda: alg.milp(5, alg.tessellation(7)), 'use method="search"'),
        (
            lambda: alg.milp(2, np.eye(3), start=truth.random_directions(2)),
            "chosen from the candidates",
        ),
        (lambda: alg.isc(4, np.eye(3)), "4 directions from 3"),
        (lambda: alg.imoc([1, 1], [np.eye(3)] * 3), "3 sets for 2 shells"),
        (lambda: alg.one_opt(np.zeros((3, 3))), "row 0 of start"),
        (lambda: alg.cnlo(np.ones((4, 2))), r"shape \(n, 3\)"),
        (lambda: alg.cnlo(truth.random_directions(1001)), "at most 1000"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sc.SchemeError, match=message):
        call()
