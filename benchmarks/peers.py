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
from pathlib import Path

import numpy as np
from dipy.core.gradients import generate_bvecs
from matplotlib.figure import Figure

import dipy_sc as sc
from benchmarks.common import bvals_for, generate, print_table, shells, timed, warm_up
from dipy_sc.algorithms._electrostatic import electrostatic
from tests import truth

PERMUTATIONS = 1_000_000  # for dirflip and dirsplit, whose default of 1e8 takes minutes
SCHEMES = {"60": [60], "28 x 3": [28] * 3, "6+15+15+60": [6, 15, 15, 60], "90 x 3": [90] * 3}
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
    return [
        table[table[:, 3] == level, :3]
        for level in np.unique(table[:, 3])
        if table[table[:, 3] == level, :3].any()
    ]


def mrtrix_generate(counts):
    if len(counts) == 1:
        return [run("dirgen", counts[0], "out.txt", "-cartesian")["out"]]
    pairs = np.column_stack([bvals_for(counts), counts]).ravel()
    return by_column(run("gen_scheme", 1, *pairs)["dw_scheme"])


def scilpy_generate(counts):
    table = run(os.environ.get("SCILPY_PYTHON"), "-c", SCILPY, *counts)["out"]
    return by_column(table), table[0, 4]


def generators(counts):
    """Each gives the shells and the seconds. Ours leave out ordering and signs."""

    def ours(**options):
        return lambda: timed(
            lambda: shells(generate(counts, ordered=False, balanced=False, **options))
        )

    tools = {"dipy-sc catalogue": ours(), "dipy-sc search": ours(method="search")}
    tools["dipy-sc search, effort 0.1"] = ours(method="search", effort=0.1)
    if len(counts) == 1:
        tools["dipy"] = lambda: timed(
            lambda: [generate_bvecs(counts[0], rng=np.random.default_rng(0))]
        )
    tools["MRtrix"] = lambda: timed(lambda: mrtrix_generate(counts))
    tools["scilpy"] = lambda: scilpy_generate(counts)
    return tools


def jobs():
    for name, counts in SCHEMES.items():
        yield f"generate {name}", "objective", truth.blend, generators(counts)
    u = electrostatic(60, np.random.default_rng(0), np.zeros(1, bool))
    gtab = truth.table_of(u, n_b0=0)
    for name, score_name, score, ours, theirs in [
        (
            "split 60 in two",
            "mean separation",
            lambda parts: np.mean(list(map(truth.separation, parts))),
            lambda: [part.gtab.bvecs for part in sc.split(gtab, 2)],
            lambda: run("dirsplit", "in.txt", "a.txt", "b.txt", "-cartesian", u=u).values(),
        ),
        (
            "order 60",
            "order score",
            truth.order_score,
            lambda: sc.reorder(gtab).gtab.bvecs,
            lambda: run("dirorder", "in.txt", "out.txt", "-cartesian", u=u)["out"],
        ),
        (
            "signs of 60",
            "energy, lower is better",
            truth.polar_energy,
            lambda: sc.balance_signs(gtab).bvecs,
            lambda: run("dirflip", "in.txt", "out.txt", "-cartesian", u=u)["out"],
        ),
    ]:
        yield (
            name,
            score_name,
            score,
            {
                "dipy-sc search": lambda call=ours: timed(call),
                "MRtrix": lambda call=theirs: timed(call),
            },
        )


STYLES = {
    "dipy-sc catalogue": ("#0072B2", "*"),
    "dipy-sc search": ("#0072B2", "o"),
    "dipy-sc search, effort 0.1": ("#56B4E9", "o"),
    "dipy": ("#009E73", "^"),
    "MRtrix": ("#D55E00", "s"),
    "scilpy": ("#CC79A7", "D"),
}


def rows(panels):
    for (name, score_name, score, tools), axes in zip(jobs(), panels, strict=False):
        cells = dict.fromkeys(STYLES, "")
        for tool, call in tools.items():
            try:
                result, seconds = call()
            except Absent:
                cells[tool] = "absent"
                continue
            cells[tool] = (
                f"{score(result):.{3 if score(result) < 1 else 2}f} in "
                f"{seconds:.{3 if seconds < 0.1 else 1}f} s"
            )
            colour, marker = STYLES[tool]
            axes.semilogx(seconds, score(result), marker, color=colour, markersize=9, label=tool)
        axes.set(title=name, xlabel="seconds", ylabel=score_name)
        axes.margins(0.15)
        axes.xaxis.set_minor_formatter("")
        yield f"{name}: {score_name}", *cells.values()


if __name__ == "__main__":
    warm_up()
    figure = Figure(figsize=(12, 6), layout="constrained")
    panels = figure.subplots(2, 4).ravel()
    print_table("Beside other tools", ["job", *STYLES], rows(panels))
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    panels[-1].set_axis_off()
    for path in sys.argv[1:]:
        figure.savefig(path, dpi=100)
