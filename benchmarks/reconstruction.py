"""Does the scheme change the fit? Simulated crossings, and subsets of a real scan.

    [SCILPY_PYTHON=/path/to/python] python -m benchmarks.reconstruction [rotations]

Every simulated figure is followed by its standard error.
"""

import sys
import warnings
from functools import cache, partial

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.reconst.dti import TensorModel
from dipy.reconst.forecast import ForecastModel, rho_matrix
from dipy.reconst.shore import ShoreModel, shore_matrix
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import dipy_sc as sc
from benchmarks import peers
from benchmarks.common import electrostatic, generate, print_table, table_of

ALONG, ACROSS = 1.7e-3, 0.2e-3  # mm2/s, as in the paper
FIBRES = np.array([[1, 0, 0], [0.5, np.sqrt(0.75), 0]])  # 60 degrees apart
SNR = 30
OBJECTIVES = ("auto", "separation", "fit")
RANDOM_SUBSETS = 100
INVARIANCE_SCHEMES = {"30": [30], "60": [60], "28 x 3": [28] * 3, "90 x 3": [90] * 3}
ORIENTATIONS = 5000


def signals(gtab, fibres):
    """(rotations, volumes) for two equal tensors."""
    return np.exp(-gtab.bvals * (ACROSS + (ALONG - ACROSS) * (fibres @ gtab.bvecs.T) ** 2)).mean(
        axis=1
    )


@cache
def dense_axes():
    """Axes about a degree apart, the neighbours of each, and FORECAST's harmonics there."""
    axes = sc.algorithms.tessellation(7)
    neighbours = KDTree(np.vstack([axes, -axes])).query(axes, k=7)[1][:, 1:] % len(axes)
    return axes, neighbours, rho_matrix(8, axes)


def peak_errors(gtab, data, fibres):
    """For each rotation, the mean angle from a fibre to the nearer of the two highest peaks."""
    axes, neighbours, harmonics = dense_axes()
    model = ForecastModel(gtab, sh_order_max=8, dec_alg="CSD")
    for signal, pair in zip(data, fibres, strict=True):
        odf = harmonics @ model.fit(signal).sh_coeff
        high = np.flatnonzero(odf > 0.3 * odf.max())
        tops = high[odf[high] >= odf[neighbours[high]].max(axis=1)]
        peaks = axes[tops[np.argsort(-odf[tops])[:2]]]
        yield np.degrees(np.arccos(np.minimum(np.abs(pair @ peaks.T).max(axis=1), 1))).mean()


def signal_errors(gtab, data, fibres):
    """Root mean square error on three dense shells, in percent of the signal's."""
    dense, model = (
        table_of(*[sc.algorithms.tessellation(4)] * 3, n_b0=0),
        ShoreModel(gtab, radial_order=8, zeta=700, lambdaN=1e-8, lambdaL=1e-8),
    )
    predicted = model.fit(data).shore_coeff @ shore_matrix(8, 700, dense).T
    true = signals(dense, fibres)
    return 100 * np.linalg.norm(predicted - true, axis=1) / np.linalg.norm(true, axis=1)


def with_error(value, error):
    digits = max(2, -int(np.floor(np.log10(error))))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def mean_with_error(values):
    return with_error(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))


def spread_with_error(values):
    resampled = np.random.default_rng(0).choice(values, (200, len(values))).std(axis=1)
    return with_error(np.std(values), resampled.std())


@cache
def schemes(k):
    return {
        **{name: generate([k] * 3, objective=name) for name in OBJECTIVES},
        "the paper's method": generate([k] * 3, method="imoc+1opt+cnlo"),
        "electrostatic": electrostatic(k, 3),
    }


def simulation_rows(snr, rotations):
    fibres = FIBRES @ Rotation.random(rotations, 0).as_matrix()
    for k in (28, 90):
        for name, gtab in schemes(k).items():
            data = signals(gtab, fibres)
            noise = np.random.default_rng(1).normal(size=(2, *data.shape)) / snr
            data = np.where(gtab.b0s_mask, 1, np.hypot(data + noise[0], noise[1]))
            errors = (
                list(peak_errors(gtab, data, fibres)),
                signal_errors(gtab, data, fibres),
            )
            yield (
                f"{k} x 3",
                name,
                *(show(e) for e in errors for show in (mean_with_error, spread_with_error)),
            )


def orientation_dependence(gtab):
    """Return the SD over orientations, in percent of the mean, of four noise-free estimates."""
    turns = Rotation.random(ORIENTATIONS, 0).as_matrix()
    top = gradient_table(3000.0 * ~gtab.b0s_mask, bvecs=gtab.bvecs)
    fibre, last = signals(top, FIBRES[:1] @ turns), sc.find_shells(gtab)[-1].indices
    fit = TensorModel(gtab).fit(signals(gtab, FIBRES @ turns))
    weighted = fibre[:, last] @ sc.powder_weights(gtab)[last]
    figures = fibre[:, last].mean(axis=1), weighted, fit.md, fit.fa
    return [100 * each.std() / each.mean() for each in figures]


def invariance_rows():
    for name, counts in INVARIANCE_SCHEMES.items():
        designs = {
            "dipy-sc": partial(generate, counts),
            "dipy-sc, separation": partial(generate, counts, objective="separation"),
            "MRtrix": partial(peers.mrtrix_generate, counts),
            "scilpy": lambda counts=counts: peers.scilpy_generate(counts)[0],
        }
        for tool, design in designs.items():
            if (gtab := peers.attempt(design)) is None:
                yield name, tool, *["absent"] * 4
            else:
                yield name, tool, *(f"{each:.3f}" for each in orientation_dependence(gtab))
        if len(counts) == 1:
            # dipy stops after a fixed number of iterations, so one seed can be far from typical.
            runs = [orientation_dependence(peers.dipy_generate(counts, seed)) for seed in range(9)]
            yield name, "dipy, median of 9 seeds", *(f"{m:.3f}" for m in np.median(runs, axis=0))


def real_rows():
    image = get_fnames(name="small_64D")[0]
    gtab, data = sc.read_gradients(image), nib.load(image).get_fdata().reshape(-1, 65)
    rng = np.random.default_rng(0)
    anisotropic = TensorModel(gtab).fit(data).fa > 0.3
    for k in (6, 12, 20, 30):
        subsets = {name: sc.subsample(gtab, k, objective=name).indices for name in OBJECTIVES}
        subsets["the first"] = np.arange(k + 1)
        draws = [np.append(0, 1 + rng.choice(64, k, replace=False)) for _ in range(RANDOM_SUBSETS)]
        found = sc.evaluate(
            gtab, data, "dti", mask=anisotropic, subsets=[*subsets.values(), *draws]
        )
        errors = np.array([[row.error["fa"], row.error["angle"]] for row in found.rows])
        for name, (fa, angle) in zip(subsets, errors, strict=False):
            yield k, name, f"{fa:.3f}", f"{angle:.1f}"
        fa, angle = errors[len(subsets) :].T
        yield (
            k,
            "random",
            f"{fa.mean():.3f} ± {fa.std():.3f}",
            f"{angle.mean():.1f} ± {angle.std():.1f}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", PendingDeprecationWarning)
    print_table(
        "Dependence on orientation, %",
        ["scheme", "directions by", "powder average", "weighted", "MD", "FA"],
        invariance_rows(),
    )
    header = [
        "scheme",
        "directions by",
        "peak error, degrees",
        "its spread",
        "signal error, %",
        "its spread",
    ]
    for title, snr in [
        ("Crossing fibres without noise", np.inf),
        (f"Crossing fibres at SNR {SNR}", SNR),
    ]:
        print_table(title, header, simulation_rows(snr, int(sys.argv[1]) if sys.argv[1:] else 1000))
    print_table(
        "A real scan",
        ["directions", "chosen by", "FA error", "direction error, degrees"],
        real_rows(),
    )
