import numpy as np
import pytest
import truth
from seeds import over_seeds
from warned import UNCAPPED_FIT, allow, expect

import dipy_sc as sc
from dipy_sc.schemes._method_options import DISCRETE_METHODS


@over_seeds
def test_two_shuffled_sets_are_recovered(rng):
    first, second = sc.algorithms.tessellation(3), sc.generate(60, n_b0=0).bvecs
    order = np.random.default_rng(0).permutation(141)
    with pytest.warns(sc.SchemeWarning, match="no b0"):
        parts = sc.split(
            truth.table_of(np.vstack([first, second])[order], n_b0=0), [81, 60], rng=rng
        )
    assert sorted(order[parts[0].indices]) == list(range(81))


@over_seeds
@pytest.mark.parametrize("sizes", [[4, 4], [3, 2], [3, 3, 2]])
def test_one_shell_equals_brute_force(sizes, rng):
    u = truth.random_directions(8)
    best = max(
        truth.blend([u[p] for p in pick]) for pick in truth.choices([range(8)] * len(sizes), sizes)
    )
    parts = sc.split(truth.table_of(u, n_b0=3), sizes, rng=rng)
    assert truth.blend([truth.shells_of(part.gtab)[0] for part in parts]) == pytest.approx(best)
    assert all(part.proven and part.bound >= part.quality.objective for part in parts)


@allow(UNCAPPED_FIT)
@pytest.mark.parametrize(
    "options",
    [*({"method": m} for m in DISCRETE_METHODS), {"objective": "fit"}, {"shell_weights": [1, 3]}],
    ids=str,
)
def test_parts_are_disjoint_and_of_the_sizes_asked(options):
    gtab = truth.random_table([12, 14], n_b0=6)
    parts = sc.split(gtab, [[6, 7], 3, {2000: 2}], effort=0.05, **options)
    assert [list(map(len, truth.shells_of(part.gtab))) for part in parts] == [[6, 7], [3, 3], [2]]
    assert [part.gtab.b0s_mask.sum() for part in parts] == [3, 2, 1]
    assert len(set().union(*(part.indices for part in parts))) == 6 + 21


def test_equal_parts_share_out_the_remainders():
    parts = sc.split(truth.random_table([7, 7, 1], n_b0=3), 3, effort=0.1)
    assert [len(part.indices) for part in parts] == [6, 6, 6]


@over_seeds
def test_fit_gives_parts_with_less_noise(rng):
    gtab = sc.generate(58, n_b0=2)

    def worst(objective):
        with expect(UNCAPPED_FIT, when=objective == "separation"):
            parts = sc.split(gtab, 2, objective=objective, rng=rng)
        return max(
            np.mean(1 / truth.sh_spectrum(part.gtab.bvecs[~part.gtab.b0s_mask], 6))
            for part in parts
        )

    assert worst("fit") < worst("separation") / 2


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([6, 5], "sum of the parts asks for 11"),
        (11, "11 parts of 10"),
        (0, "parts"),
        ([], "0 parts"),
        (1.5, "parts"),
        ([3, 0], "part 2"),
    ],
)
def test_bad_input(parts, message):
    with pytest.raises(sc.SchemeError, match=message):
        sc.split(truth.random_table([10]), parts)
