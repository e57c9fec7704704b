"""Whatever a job returns is the input at its indices, with nothing lost."""

import copy

import numpy as np
import truth
from dipy.core.gradients import gradient_table
from hypothesis import given
from hypothesis import strategies as st
from warned import allow

import dipy_sc as sc

COUNTS = st.lists(st.integers(2, 12), min_size=1, max_size=3)
FIELDS = ("bvals", "bvecs", "gradients", "b0s_mask", "btens", "big_delta")
VARYING_DELTA = "nearly every volume has another Delta"


def rich_table(counts, n_b0, seed):
    plain = truth.random_table(counts, n_b0, seed)
    timings = {"big_delta": np.linspace(0.02, 0.04, len(plain.bvals)), "small_delta": 0.01}
    return gradient_table(plain.bvals, bvecs=plain.bvecs, btens="PTE", b0_threshold=20, **timings)


@allow(VARYING_DELTA, r"part \d has no b0", r"part \d at .* is ill-conditioned at SH order 2")
@given(COUNTS, st.integers(0, 4), st.integers(0, 99))
def test_selections_are_the_input_at_their_indices(counts, n_b0, seed):
    gtab = rich_table(counts, n_b0, seed)
    before, everything = copy.deepcopy(gtab), list(range(len(gtab.bvals)))
    parts = sc.split(gtab, 2, effort=0.05)
    ordered = [
        sc.reorder(gtab, effort=0.05, objective=goal) for goal in ("separation", "duty_cycle")
    ]
    for result in [sc.subsample(gtab, 2, effort=0.05), *parts, *ordered]:
        for name in FIELDS:
            assert np.array_equal(getattr(result.gtab, name), getattr(before, name)[result.indices])
        assert (result.gtab.b0_threshold, result.gtab.small_delta) == (20, 0.01)
    assert sorted([*parts[0].indices, *parts[1].indices]) == everything
    assert all(sorted(result.indices) == everything for result in ordered)
    assert all(np.array_equal(getattr(gtab, name), getattr(before, name)) for name in FIELDS)


@allow(VARYING_DELTA)
@given(COUNTS, st.integers(0, 99))
def test_signs_and_rotation_keep_every_angle(counts, seed):
    gtab = rich_table(counts, 1, seed)
    weighted = ~gtab.b0s_mask
    for changed in (sc.balance_signs(gtab, effort=0.1), sc.rotate(gtab, effort=0.02)):
        assert np.allclose(
            truth.angles(changed.bvecs[weighted]), truth.angles(gtab.bvecs[weighted])
        )
        assert np.array_equal(changed.bvals, gtab.bvals)
        rebuilt = gradient_table(changed.bvals, bvecs=changed.bvecs, btens="PTE")
        assert np.allclose(changed.btens, rebuilt.btens, atol=1e-4)
        assert np.allclose(changed.gradients, rebuilt.gradients)
