"""dipy-sc beside dipy, MRtrix and scilpy, in one run.

    [SCILPY_PYTHON=/path/to/python] python -m benchmarks.peers [picture.png]

scilpy pins many packages, so it is run in an environment of its own.
"""

import io
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from dipy.core.gradients import generate_bvecs
from matplotlib.figure import Figure

import dipy_sc as sc
from benchmarks.common import (
    bvals_for,
    electrostatic,
    generate,
    noise,
    noise_text,
    polar_energy,
    powder_error,
    print_table,
    separation,
    table_of,
    timed,
    warm_up,
)

PERMUTATIONS = 1_000_000  # for dirflip and dirsplit, whose default of 1e8 takes minutes
SCHEMES = {"60": [60], "28 x 3": [28] * 3, "6+15+15+60": [6, 15, 15, 60], "90 x 3": [90] * 3}
DOT = {"linestyle": "none", "markersize": 9}
STYLES = {
    "dipy-sc catalogue": DOT | {"color": "#0072B2", "marker": "+", "markersize": 18},
    "dipy-sc search": DOT | {"color": "#0072B2", "marker": "o"},
    "dipy-sc, separation": DOT | {"color": "#56B4E9", "marker": "o", "markersize": 6},
    "dipy": DOT | {"color": "#009E73", "marker": "^"},
    "MRtrix": DOT | {"color": "#D55E00", "marker": "s"},
    "scilpy": DOT | {"color": "#CC79A7", "marker": "D", "markersize": 7},
}
SCILPY = """
import sys, time, numpy as np
from scilpy.gradients.gen_gradient_sampling import generate_gradient_sampling
np.random.seed(0)
start = time.perf_counter()
u, shell = generate_gradient_sampling(list(map(int, sys.argv[1:])), verbose=0)
np.savetxt("out.txt", np.column_stack([u, shell, np.full(len(u), time.perf_counter() - start)]))
"""


class Absent(Exception):
    pass


def run(program, *words, u=None):
    """Run a program in a scratch folder with `u` in in.txt; return the tables that it wrote."""
    folders = [os.environ["PATH"], "/usr/lib/mrtrix3/bin"]  # Debian keeps dirsplit off the PATH
    search = os.pathsep.join(folders)
    if not program or shutil.which(program, path=search) is None:
        raise Absent
    with tempfile.TemporaryDirectory() as name:
        for slow in ("dirflip", "dirsplit"):  # also where gen_scheme calls them
            shim = Path(name, slow)
            real = shutil.which(slow, path=search)
            shim.write_text(f'#!/bin/sh\nexec {real} "$@" -permutations {PERMUTATIONS}\n')
            shim.chmod(0o755)
        if u is not None:
            np.savetxt(Path(name, "in.txt"), u)
        command = [program, *map(str, words)]
        subprocess.run(
            command,
            cwd=name,
            env=os.environ | {"PATH": name + os.pathsep + search},
            check=True,
            capture_output=True,
        )
        found = sorted(set(Path(name).glob("*.txt")) - {Path(name, "in.txt")})
        return {
            path.stem: np.loadtxt(io.StringIO(path.read_text().replace(",", " "))) for path in found
        }


def by_column(table):
    """The shells of rows x, y, z, shell."""
    weighted = table[table[:, :3].any(axis=1)]
    return table_of(*(weighted[weighted[:, 3] == k, :3] for k in np.unique(weighted[:, 3])))


def mrtrix_generate(counts):
    if len(counts) == 1:
        return table_of(run("dirgen", counts[0], "out.txt", "-cartesian")["out"])
    pairs = np.column_stack([bvals_for(counts), counts]).ravel()
    return by_column(run("gen_scheme", 1, *pairs)["dw_scheme"])


def dipy_generate(counts, seed=0):
    return table_of(generate_bvecs(counts[0], rng=np.random.default_rng(seed)))


def scilpy_generate(counts):
    table = run(os.environ.get("SCILPY_PYTHON"), "-c", SCILPY, *counts)["out"]
    return by_column(table), table[0, 4]


def generators(counts):
    """Each gives a table and the seconds. Ours leave out ordering and signs."""

    def ours(**options):
        return partial(timed, partial(generate, counts, ordered=False, balanced=False, **options))

    tools = {
        "dipy-sc catalogue": ours(),
        "dipy-sc search": ours(method="search"),
        "dipy-sc, separation": ours(method="search", objective="separation"),
        "MRtrix": partial(timed, partial(mrtrix_generate, counts)),
        "scilpy": partial(scilpy_generate, counts),
    }
    if len(counts) == 1:
        tools["dipy"] = partial(timed, partial(dipy_generate, counts))
    return tools


def attempt(tool):
    """A tool's result and seconds; None if it is not installed."""
    try:
        return tool()
    except Absent:
        return None


def design_rows(panels):
    for (name, counts), axes in zip(SCHEMES.items(), panels, strict=True):
        cells = dict.fromkeys(STYLES, "")
        for tool, call in generators(counts).items():
            if (outcome := attempt(call)) is None:
                cells[tool] = "absent"
                continue
            gtab, seconds = outcome
            angle, error = separation(gtab), powder_error(gtab)
            cells[tool] = f"{angle:.2f}; {error:.2f}; {noise_text(noise(gtab))}; {seconds:.1f} s"
            axes.plot(error, angle, label=tool, **STYLES[tool])
        axes.set(title=name, xscale="log", xlim=(0.02, 5), ylabel="separation, degrees")
        axes.set_xticks([0.03, 0.1, 0.3, 1, 3], ["0.03", "0.1", "0.3", "1", "3"])
        axes.set_xlabel("powder error, % (lower is better)")
        axes.margins(y=0.15)
        yield name, *cells.values()


def other_rows():
    """From one electrostatic set of 60."""
    u = electrostatic(60).bvecs[1:]
    gtab = table_of(u, n_b0=0)

    def mrtrix(program, *outputs):
        tables = run(program, "in.txt", *outputs, "-cartesian", u=u).values()
        return [table_of(table) for table in tables]

    def row(name, show, *tools):
        outcomes = [attempt(partial(timed, tool)) for tool in tools]
        return name, *("absent" if o is None else f"{show(*o[0])}; {o[1]:.1f} s" for o in outcomes)

    yield row(
        "split 60 in two: mean separation; noise",
        lambda *parts: f"{separation(*parts):.2f}; {noise_text(noise(*parts))}",
        lambda: [part.gtab for part in sc.split(gtab, 2)],
        partial(mrtrix, "dirsplit", "a.txt", "b.txt"),
    )
    yield row(
        "order 60: order score",
        lambda ordered: f"{sc.assess(ordered).order_score:.3f}",
        lambda: [sc.reorder(gtab).gtab],
        partial(mrtrix, "dirorder", "out.txt"),
    )
    yield row(
        "signs of 60: energy, lower is better",
        lambda balanced: f"{polar_energy(balanced):.1f}",
        lambda: [sc.balance_signs(gtab)],
        partial(mrtrix, "dirflip", "out.txt"),
    )


if __name__ == "__main__":
    warm_up()
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    panels = figure.subplots(1, len(SCHEMES))
    print_table(
        "Designs: separation; powder error; noise; time", ["scheme", *STYLES], design_rows(panels)
    )
    print_table("Other jobs", ["job", "dipy-sc", "MRtrix"], other_rows())
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=len(STYLES), frameon=False)
    for path in sys.argv[1:]:
        figure.savefig(path, dpi=100)
