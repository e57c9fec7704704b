"""The default objective: the widest separation at which every fit stays under its cap on noise."""

import numpy as np
import pytest
import truth
from seeds import over_seeds
from warned import ILL_CONDITIONED, UNCAPPED_FIT, allow, expect

import dipy_sc as sc

SAME_AXES = sc.algorithms.tessellation(3)


def designed(counts):
    bvals = 1000 * np.arange(1, len(counts) + 1)
    return truth.shells_of(sc.generate(counts, bvals, effort=0.05, ordered=False))


def acquisition(kind, rng):
    """Two or three shells, and how many of each to keep."""
    sizes = rng.integers(20, 46, size=rng.integers(2, 4)).tolist()
    if kind == "staggered":
        shells = designed(sizes)
    elif kind == "unstaggered":
        shells = designed(sizes[:1]) * len(sizes)
    elif kind == "nested":
        (largest,) = designed([max(sizes)])
        shells = [largest[rng.permutation(len(largest))[:n]] for n in sizes]
    else:
        shells = [np.vstack([u, -u]) for u in designed([n // 2 + 6 for n in sizes])]
    share = rng.uniform(0.33, 0.6)
    counts = [round(share * len(u)) for u in shells]
    counts[-1] = max(counts[-1], 16)
    return truth.table_of(*shells, n_b0=3), counts


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["staggered", "unstaggered", "nested", "repeated"])
def test_kurtosis_is_never_much_noisier_than_from_a_random_subset(kind, seed):
    rng = np.random.default_rng(seed)
    gtab, counts = acquisition(kind, rng)
    shells = truth.shells_of(gtab)

    def at_random():
        kept = [rng.permutation(u)[:n] for u, n in zip(shells, counts, strict=True)]
        return truth.mean_kurtosis_sd(truth.table_of(*kept, n_b0=3))

    median = np.median([at_random() for _ in range(21)])
    assert truth.mean_kurtosis_sd(sc.subsample(gtab, counts).gtab) <= 1.05 * median


@over_seeds
def test_separation_alone_gives_each_shell_its_own_part_of_the_sphere(tables, rng):
    gtab = sc.read_gradients(tables / "fsl/unstaggered_103.bvec")
    with expect(UNCAPPED_FIT):
        widest = sc.subsample(gtab, [15, 30], objective="separation", rng=rng)
    default = sc.subsample(gtab, [15, 30], rng=rng)
    assert truth.mean_kurtosis_sd(default.gtab) < truth.mean_kurtosis_sd(widest.gtab) / 1.7
    assert 15.4 < default.quality.objective < widest.quality.objective <= default.bound
    assert not default.proven


@pytest.mark.parametrize("max_noise", [1, 1.1, 1.5])
@pytest.mark.parametrize("seed", range(4))
def test_one_shell_equals_brute_force(seed, max_noise):
    u = truth.random_directions(13, seed)
    subsets = [u[pick] for (pick,) in truth.choices([range(13)], [6])]
    noises = np.array([truth.noise(subset, 2) for subset in subsets])
    angles = np.array(list(map(truth.separation, subsets)))
    best = angles[noises <= max_noise * noises.min()].max()
    result = sc.subsample(truth.table_of(u, n_b0=0), 6, max_noise=max_noise, rng=seed)
    assert truth.noise(result.gtab.bvecs, 2) <= max_noise * noises.min() + 1e-9
    assert truth.separation(result.gtab.bvecs) == pytest.approx(best)
    assert result.proven == (best == pytest.approx(angles.max()))
    assert result.bound >= angles.max() - 1e-6


def test_kept_volumes_stay_under_a_cap():
    gtab = truth.table_of(SAME_AXES, SAME_AXES)
    result = sc.subsample(gtab, 15, keep=[1, 2, 3, 82], effort=0.2)
    assert {1, 2, 3, 82} <= set(result.indices)
    assert all(truth.noise(u, 4) < 2 for u in truth.shells_of(result.gtab))


def test_a_lower_order_leaves_more_separation(small_64d):
    gtab = sc.read_gradients(small_64d[2])
    high, low = (sc.subsample(gtab, 45, sh_order_max=k).gtab.bvecs[1:] for k in (8, 2))
    assert truth.separation(low) > truth.separation(high)
    assert truth.noise(high, 8) < truth.noise(low, 8)


@over_seeds
@pytest.mark.filterwarnings("error")
def test_a_generated_scheme_splits_into_parts_that_fit(rng):
    for part in sc.split(sc.generate([30, 30], [1000, 2000], n_b0=2), 2, rng=rng):
        for u in truth.shells_of(part.gtab):
            spectrum = truth.sh_spectrum(u, 4)
            assert np.sqrt(spectrum[-1] / spectrum[0]) < 10


@over_seeds
def test_directions_in_a_plane_are_not_refused(rng):
    turns = np.linspace(0, np.pi, 30, endpoint=False)
    flat = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    with expect(ILL_CONDITIONED):
        result = sc.subsample(truth.table_of(flat, n_b0=0), 15, rng=rng)
    assert truth.separation(result.gtab.bvecs) == pytest.approx(12)


@over_seeds
def test_a_designed_scheme_gives_up_little_separation_for_its_fit(rng):
    options = {"method": "search", "ordered": False, "max_powder_error": np.inf}
    shells = truth.shells_of(sc.generate(28, [1000, 2000, 3000], rng=rng, **options))
    assert truth.blend(shells) > 20.8
    assert max(truth.noise(u, 6) for u in shells) <= 1.6


@over_seeds
def test_a_tighter_cap_gives_less_noise_and_less_separation(rng):
    tight, loose = (
        sc.generate(15, max_noise=most, max_powder_error=np.inf, n_b0=0, effort=0.3, rng=rng).bvecs
        for most in (1.02, 1e9)
    )
    assert truth.noise(tight, 4) < truth.noise(loose, 4) / 1.02
    assert 35 < truth.separation(tight) < truth.separation(loose)


@over_seeds
def test_a_looser_cap_never_loses_to_the_catalogue(rng):
    default, loose = (
        truth.blend(
            truth.shells_of(sc.generate(15, [1000, 2000, 3000], effort=0.02, rng=rng, **options))
        )
        for options in ({}, {"max_noise": 1.11})
    )
    assert loose >= default - 1e-6


@allow(UNCAPPED_FIT)
@pytest.mark.parametrize(
    "options",
    [{"method": "imoc"}, {"method": "milp", "effort": 0.01}, {"antipodal": False}],
    ids=str,
)
def test_what_knows_no_cap_maximises_separation(options):
    gtab = truth.random_table([24])
    default, widest = (
        sc.subsample(gtab, 15, objective=name, **options) for name in ("auto", "separation")
    )
    assert np.array_equal(default.indices, widest.indices)


@pytest.mark.parametrize(
    "job",
    [
        lambda **k: sc.generate(20, **k),
        lambda **k: sc.subsample(truth.random_table([30]), 20, **k),
        lambda **k: sc.split(truth.random_table([40]), 2, **k),
    ],
    ids=["generate", "subsample", "split"],
)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"max_noise": bad}, "max_noise") for bad in (0.9, np.nan, "1.2", None)),
        ({"max_noise": 2, "objective": "fit"}, 'only with objective="auto"'),
        ({"max_noise": 2, "method": "isc"}, "no effect with method 'isc'"),
        ({"sh_order_max": 2, "objective": "separation"}, "no effect with objective="),
        ({"sh_order_max": 2, "antipodal": False}, "no effect with antipodal"),
        ({"sh_order_max": 6}, "needs 28 .* supports order 4"),
    ],
)
def test_bad_input(job, options, message):
    with pytest.raises(sc.SchemeError, match=message):
        job(**options)
