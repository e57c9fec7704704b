"""The paper's Figure 2 and Table III, by our implementations, beside the printed figures.

    python -m benchmarks.paper [picture.png]

Printed figures are from Cheng, Shen, Yap and Basser, IEEE TMI 37(1):185-199, 2018.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import print_table, table_of, timed, warm_up
from dipy_sc import algorithms as alg
from dipy_sc import assess

METHODS = {
    "ISC, 81 axes": lambda counts: alg.isc(counts, alg.tessellation(3)),
    "IMOC, 81 axes": lambda counts: alg.imoc(counts, alg.tessellation(3)),
    "ISC": alg.isc,
    "MILP, 321 axes": alg.milp,
    "IMOC": alg.imoc,
    "IMOC + 1-Opt": lambda counts: alg.one_opt(alg.imoc(counts)),
    "IMOC + 1-Opt + CNLO": lambda counts: alg.cnlo(alg.one_opt(alg.imoc(counts))),
}
# Figure 2, left: the separation of 5, 10, ... 80 directions.
ONE_SHELL = {
    "ISC, 81 axes": "47.58 35.09 29.49 18.70 18 18 18 16.41 16.41" + " 15.86" * 7,
    "IMOC, 81 axes": "58.28 42.42 31.72 30.48 18.70 18.70 18.70 18 18 18" + " 15.86" * 6,
    "ISC": (
        "54.72 36.10 28.82 27.58 24.73 19.34 18.68 18.22 "
        "18.09 17.68 16.14 15.03 14.61 13.33 13.10 12.84"  # 45 to 80
    ),
    "IMOC": (
        "62.84 45.50 37.39 31.89 28.01 26.15 24.10 22.40 "
        "21.25 20.16 19.08 18.21 17.66 16.97 16.44 15.84"  # 45 to 80
    ),
    "IMOC + 1-Opt": (
        "63.06 46.12 37.39 31.89 28.13 26.15 24.12 22.43 "
        "21.25 20.16 19.08 18.22 17.70 16.97 16.44 15.84"  # 45 to 80
    ),
    "IMOC + 1-Opt + CNLO": (
        "63.43 46.67 38.03 32.71 29.12 26.82 24.79 23.24 "
        "22.05 20.88 19.80 19.16 18.28 17.70 16.97 16.48"  # 45 to 80
    ),
}
# Figure 2, right: for 5, 10, ... 25 directions on three shells, their mean, then all together.
THREE_SHELLS = {
    "ISC, 81 axes": "44.53 32.70 20.86 18 16.76  18 15.86 15.86 15.86 15.86",
    "IMOC, 81 axes": "55.43 31.72 30.48 26.57 18.16  31.72 18 18 15.86 15.86",
    "ISC": "46.11 40.83 25.27 24.16 20.62  22.5 16.55 10.91 10.90 10.90",
    "IMOC": "55.06 38.82 32.19 27.81 25.66  31.53 22.33 18.51 16.02 14.78",
    "IMOC + 1-Opt": "58.25 39.99 32.87 27.90 25.72  33.02 23.20 19.11 16.03 14.85",
    "IMOC + 1-Opt + CNLO": "61.40 44.58 36.74 29.22 27.42  32.93 23.75 20.05 16.65 15.51",
}
# Table III at 28 x 3 and at 90 x 3: each shell, all together, and the time.
TABLE = {
    "ISC": ("21.3, 19.3, 21.1; 10.5 in 0.3 s", "10.4, 9.7, 10.4; 4.6 in 0.6 s"),
    "MILP, 321 axes": ("23.8, 23.8, 24.3; 13.3 in 10 min", "13.3, 13.5, 13.3; 7.9 in 10 min"),
    "IMOC": ("24.3, 24.3, 24.3; 14.0 in 10.5 s", "13.5, 13.5, 13.5; 7.8 in 7.8 s"),
    "IMOC + 1-Opt": ("24.3, 24.4, 24.3; 14.0 in 12.8 s", "13.6, 13.5, 13.5; 7.8 in 29.6 s"),
    "IMOC + 1-Opt + CNLO": ("26.1, 26.3, 26.9; 14.4 in 39.7 s", "14.6, 14.6, 14.7; 8.4 in 31 min"),
}
COLOURS = ("#56B4E9", "#E69F00", "#0072B2", "#D55E00", "#CC79A7", "#009E73")


def separations(code):
    quality = assess(table_of(*code.shells))
    return [figures.separation for figures in (*quality.shells, quality.combined)]


def table_rows():
    for column, k in enumerate((28, 90)):
        for name, printed in TABLE.items():
            code, seconds = timed(lambda name=name, k=k: METHODS[name]([k] * 3))
            *each, together = separations(code)
            ours = (
                ", ".join(f"{angle:.1f}" for angle in each) + f"; {together:.1f} in {seconds:.1f} s"
            )
            yield f"{k} x 3", name, ours, printed[column]


def figure_rows(panels):
    """Draws ours as lines and the printed figures as marks; yields ours as a share of them."""
    for name, colour in zip(ONE_SHELL, COLOURS, strict=True):
        one = [separations(METHODS[name]([k]))[0] for k in range(5, 81, 5)]
        three = np.array([separations(METHODS[name]([k] * 3)) for k in range(5, 26, 5)])
        printed = np.split(
            np.array(f"{ONE_SHELL[name]} {THREE_SHELLS[name]}".split(), float), [16, 21]
        )
        shares = []
        for axes, ours, theirs in zip(
            panels, (one, three[:, :3].mean(axis=1), three[:, 3]), printed, strict=True
        ):
            sizes, share = 5 * np.arange(1, len(ours) + 1), 100 * (ours / theirs)
            axes.plot(sizes, ours, color=colour, label=name)
            axes.plot(sizes, theirs, "o", color=colour, mfc="none")
            shares.append(f"{share.mean():.0f}% ({share.min():.0f} to {share.max():.0f})")
        yield name, *shares


if __name__ == "__main__":
    warm_up()
    print_table(
        "Table III: each shell; all together", ["scheme", "method", "ours", "printed"], table_rows()
    )
    figure = Figure(figsize=(12, 4.5), layout="constrained")
    panels, titles = (
        figure.subplots(1, 3, width_ratios=[2, 1, 1]),
        ["one shell", "three shells, mean", "three shells, together"],
    )
    print_table(
        "Figure 2: ours as a share of the printed, mean and range",
        ["method", *titles],
        figure_rows(panels),
    )
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="directions in a shell", ylabel="separation, degrees")
    panels[0].legend(title="lines: dipy-sc; circles: the paper", frameon=False)
    for path in sys.argv[1:]:
        figure.savefig(path, dpi=100)
