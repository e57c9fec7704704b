"""What each job gives at default effort, and how long it takes.

python -m benchmarks.jobs [design subsets others]
"""

import sys
from functools import partial

import numpy as np
from dipy.data import get_3shell_gtab, get_fnames

import dipy_sc as sc
from benchmarks.common import (
    electrostatic,
    generate,
    noise,
    noise_text,
    polar_energy,
    powder_error,
    print_table,
    random_table,
    separation,
    table_of,
    timed,
    unit_seconds,
    warm_up,
)

OBJECTIVES = ("auto", "separation", "fit")
DESIGNS = {
    "30": [30],
    "60": [60],
    "50+50": [50, 50],
    "30+60": [30, 60],
    "28 x 3": [28] * 3,
    "45 x 3": [45] * 3,
    "90 x 3": [90] * 3,
    "6+15+15+60": [6, 15, 15, 60],
}


def cell(gtabs, seconds, proven=False):
    angle = f"{separation(*gtabs):.2f}"
    if proven:
        angle += " (proven)"
    return f"{angle}; {noise_text(noise(*gtabs))}; {seconds / unit_seconds():.1f} Y"


def design():
    def row(counts):
        for objective in OBJECTIVES:
            gtab, seconds = timed(partial(generate, counts, method="search", objective=objective))
            angle, rest = cell([gtab], seconds).split("; ", 1)
            yield f"{angle}; {powder_error(gtab):.2f}; {rest}"

    rows = ((name, *row(counts)) for name, counts in DESIGNS.items())
    print_table("Designs: separation; powder error; noise; time", ["scheme", *OBJECTIVES], rows)


def subsets():
    def subsample(gtab, count):
        return lambda objective: [sc.subsample(gtab, count, objective=objective)]

    def halve(gtab):
        return lambda objective: sc.split(gtab, 2, objective=objective)

    def row(job):
        for objective in OBJECTIVES:
            parts, seconds = timed(partial(job, objective))
            yield cell([part.gtab for part in parts], seconds, parts[0].proven)

    real = sc.read_gradients(get_fnames(name="small_64D")[0])
    jobs = {
        **{f"90 to {n}": subsample(electrostatic(90), n) for n in (15, 30, 45, 60)},
        **{f"`small_64D` to {n}": subsample(real, n) for n in (28, 45)},
        **{f"90 x 3 to {n} x 3": subsample(electrostatic(90, 3), n) for n in (30, 45)},
        "64 x 3 on the same axes to 30 x 3": subsample(get_3shell_gtab(), 30),
        "2,700 random volumes to half": subsample(random_table([900] * 3), 450),
        "60 split in two": halve(electrostatic(60)),
        "30+30 split in two": halve(generate([30, 30])),
    }
    rows = ((name, *row(job)) for name, job in jobs.items())
    print_table("Subsets: separation; noise; time", ["job", *OBJECTIVES], rows)


def others():
    def row(name, call, score, before=None):
        result, seconds = timed(call)
        start = "" if before is None else f"{score(before):.3f}"
        return name, start, f"{score(result):.3f}", f"{seconds / unit_seconds():.2f} Y"

    def order_score(gtab):
        return sc.assess(gtab).order_score

    def reordered(gtab):
        return sc.reorder(gtab).gtab

    def rows():
        yield row("generate 90 x 3 from the catalogue", partial(generate, [90] * 3), separation)
        yield row("generate 1,000", partial(generate, [1000]), separation)
        for name, gtab in [("60", electrostatic(60)), ("90 x 3", electrostatic(90, 3))]:
            yield row(f"reorder {name}: order score", partial(reordered, gtab), order_score, gtab)
        u = electrostatic(60).bvecs[1:]
        upper = table_of(u * np.sign(u[:, 2:]))
        yield row("balance 60: energy", partial(sc.balance_signs, upper), polar_energy, upper)

    print_table("Other jobs", ["job", "before", "result", "time"], rows())


GROUPS = {group.__name__: group for group in (design, subsets, others)}

if __name__ == "__main__":
    warm_up()
    print(f"Y = {unit_seconds():.2f} s")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()
