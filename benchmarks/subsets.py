"""Many subsets: banks, draws and nested series, beside the choosers that people write themselves.

    python -m benchmarks.subsets [docs/pictures/curve.png]

The pool is an electrostatic set. With a path, it also draws FA error against the number of
directions, on a real scan that dipy ships.
"""

import sys
import tracemalloc
from functools import partial

import nibabel as nib
import numpy as np
from dipy.data import get_fnames
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import real_sh_descoteaux
from matplotlib.figure import Figure

import dipy_sc as sc
from benchmarks.common import (
    electrostatic,
    farthest_points,
    noise,
    noise_text,
    print_table,
    timed,
    unit_seconds,
)

COUNT, CANDIDATES = 500, 100  # subsets; and random ones, of which the filter keeps one


def at_random(u, size, rng):
    return rng.permutation(len(u))[:size]


def best_conditioned(u, size, rng):
    """At the highest order that the size supports, up to 8."""
    order = max(k for k in (2, 4, 6, 8) if (k + 1) * (k + 2) // 2 <= size)
    polar, azimuth = np.arccos(u[:, 2]), np.arctan2(u[:, 1], u[:, 0])
    design = real_sh_descoteaux(order, polar, azimuth, legacy=False)[0]
    drawn = np.array([at_random(u, size, rng) for _ in range(CANDIDATES)])
    return drawn[np.linalg.cond(design[drawn]).argmin()]


def farthest(u, size, rng):
    return farthest_points(u, size, int(rng.integers(len(u))))


def by_hand(choose, gtab, size, count=COUNT):
    rng, weighted = np.random.default_rng(0), np.flatnonzero(~gtab.b0s_mask)
    b0s, u = np.flatnonzero(gtab.b0s_mask), gtab.bvecs[weighted]
    return [np.sort(np.append(b0s, weighted[choose(u, size, rng)])) for _ in range(count)]


def drawn(gtab, size):
    rng = np.random.default_rng(0)
    return [sc.draw(gtab, size, rng=rng) for _ in range(COUNT)]


def bank(gtab, size, count=COUNT):
    return [each.indices for each in sc.subsets(gtab, size, count)]


CHOOSERS = {
    "`subsets`": bank,
    "`draw`": drawn,
    "random": partial(by_hand, at_random),
    f"best conditioned of {CANDIDATES}": partial(by_hand, best_conditioned),
    "farthest point": partial(by_hand, farthest),
}


def least_separation(gtab):
    return min(shell.separation for shell in sc.assess(gtab).shells)


def row(gtab, choose):
    found, seconds = timed(choose)
    tables = [sc.take(gtab, indices) for indices in found]
    separations, noises = list(map(least_separation, tables)), list(map(noise, tables))
    uses = np.bincount(np.concatenate(found), minlength=len(gtab.bvals))[~gtab.b0s_mask]
    return (
        len(set(map(tuple, found))),
        f"{np.median(separations):.1f}; {min(separations):.1f}",
        f"{noise_text(np.median(noises))}; {noise_text(max(noises))}",
        f"{uses.min() / uses.mean():.2f} to {uses.max() / uses.mean():.2f}",
        f"{seconds / unit_seconds():.2f} Y",
    )


def banks():
    gtab = electrostatic(90)
    for size in (15, 30, 45):
        for name, choose in CHOOSERS.items():
            yield f"{size} of 90", name, *row(gtab, partial(choose, gtab, size))
    three = electrostatic(90, 3)
    yield "30 x 3 of 90 x 3", "`subsets`", *row(three, partial(bank, three, 30))


def growth():
    for count in (500, 5000):
        call = partial(sc.subsets, electrostatic(90), 30, count)
        seconds = timed(call)[1]
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield f"{count:,}", f"{seconds / unit_seconds():.2f} Y", f"{peak / 1e6:.0f} MB"


def series():
    gtab, sizes = electrostatic(90), (15, 30, 60)

    def prefixes(**options):
        order = sc.reorder(gtab, **options).indices
        return [sc.take(gtab, order[: 1 + size]) for size in sizes]

    for name, choose in {
        "`nested`": lambda: [each.gtab for each in sc.nested(gtab, sizes)],
        "`reorder` with `stops`": partial(prefixes, stops=sizes),
        "`reorder` without": prefixes,
        "`subsample`, not nested": lambda: [sc.subsample(gtab, size).gtab for size in sizes],
    }.items():
        tables, seconds = timed(choose)
        cells = [f"{least_separation(each):.1f}; {noise_text(noise(each))}" for each in tables]
        yield name, *cells, f"{seconds / unit_seconds():.2f} Y"


def curve(path):
    image, bval, bvec = get_fnames(name="small_64D")
    gtab, data = sc.read_gradients(bvec, bval), nib.load(image).get_fdata()
    whole, sizes = TensorModel(gtab).fit(data).fa, [6, 8, 12, 16, 24, 32, 48]

    def error(indices):
        fa = TensorModel(sc.take(gtab, indices)).fit(data[..., indices]).fa
        return np.median(np.abs(fa - whole))

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot()
    for name, colour, choose in [
        ("random", "#D55E00", partial(by_hand, at_random, gtab, count=40)),
        (
            "subsets",
            "#0072B2",
            lambda n: [s.indices for s in sc.subsets(gtab, n, 40, sh_order_max=2)],
        ),
    ]:
        errors = [list(map(error, choose(size))) for size in sizes]
        low, middle, high = np.percentile(errors, [5, 50, 95], axis=1)
        axes.fill_between(sizes, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(sizes, middle, "o-", color=colour, label=f"{name}: median of 40, and 5 to 95%")
    errors = [error(each.indices) for each in sc.nested(gtab, sizes, sh_order_max=2)]
    axes.plot(sizes, errors, "s--", color="#333333", markersize=4, label="nested")
    axes.set(xlabel="directions kept, of 64", ylabel="median FA error against the whole scan")
    axes.set(xticks=sizes, ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    sc.reorder(electrostatic(90), stops=[6], effort=0.05)
    sc.subsample(electrostatic(90), 15, effort=0.05)
    print(f"Y = {unit_seconds():.2f} s")
    header = ["size", "chosen by", "different", "separation", "noise", "use", "time"]
    print_table(f"{COUNT} subsets; median and worst", header, banks())
    print_table("30 of 90", ["subsets", "time", "memory"], growth())
    print_table("Nested in 90; separation and noise", ["", "15", "30", "60", "time"], series())
    if len(sys.argv) > 1:
        curve(sys.argv[1])
