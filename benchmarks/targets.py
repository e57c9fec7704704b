"""Quality and time of each job at default effort, beside its target.

python -m benchmarks.targets [generate subsample paper protocol fit catalogue]
"""

import sys
from dataclasses import dataclass

import numpy as np

import dipy_sc as sc
from benchmarks.common import (
    TABLES,
    generate,
    objective,
    print_table,
    shells,
    timed,
    unit_seconds,
    warm_up,
)
from dipy_sc.algorithms._catalogue import entries
from tests import truth


@dataclass
class Case:
    """`judge` turns the result of `call` into text and whether the quality target is met."""

    name: str
    target: str
    within: float
    call: object
    judge: object


def at_least(name, target, within, call, score=objective, digits=3):
    def judge(result):
        return f"{score(result):.{digits}f}", score(result) >= target

    return Case(name, f"at least {target:g}", within, call, judge)


def at_most(name, target, within, call, score):
    return Case(
        name, f"at most {target:g}", within, call, lambda r: (f"{score(r):.3f}", score(r) <= target)
    )


def directions(name):
    return truth.unit(np.loadtxt(TABLES / "directions" / f"{name}.txt"))


def electrostatic(n):
    return truth.table_of(directions(f"electrostatic_{n:03}"), n_b0=0)


def hcp_design(levels=(1, 2, 3)):
    return truth.table_of(*(directions(f"hcp_design_b{k}000") for k in levels), n_b0=0)


def real(name="hcp_ya_288_jittered"):
    return sc.read_gradients(TABLES / "fsl" / f"{name}.bvec")


def generate_cases():
    def searched(counts, **options):
        return lambda: generate(counts, method="search", **options)

    def ahead_of_scilpy(gtab):
        each = list(map(truth.separation, shells(gtab)))
        text = f"{objective(gtab):.3f}; " + ", ".join(f"{angle:.1f}" for angle in each)
        return text, objective(gtab) >= 19.78 and (np.array(each) > [59.9, 34.7, 33.7, 15.9]).all()

    yield at_least("28 x 3, ordered and balanced", 20.95, 1, searched([28] * 3))
    yield at_least("90 x 3, ordered and balanced, 18 b0s", 11.90, 3, searched([90] * 3, n_b0=18))
    yield at_least("60, ordered and balanced", 19.15, 1, searched([60]))
    target = "at least 19.78; 59.9, 34.7, 33.7, 15.9"
    yield Case(
        "6+15+15+60, ordered and balanced", target, 1, searched([6, 15, 15, 60]), ahead_of_scilpy
    )
    for name, counts, target, within in [
        ("28 x 3", [28] * 3, 21.03, 1),
        ("90 x 3", [90] * 3, 11.95, 2),
        ("1000", [1000], 4.76, 5),
    ]:
        yield at_least(f"{name}, not ordered", target, within, searched(counts, ordered=False))
    for n, best in [(12, 63.4349), (14, 55.6706), (24, 43.6908)]:
        call = searched([n], antipodal=False, n_b0=0)
        yield at_least(
            f"{n} points, antipodal=False",
            round(best - 0.002, 4),
            1,
            call,
            lambda g: truth.separation(g.bvecs, False),
            4,
        )


def subsample_cases():
    def parts_score(parts):
        return truth.blend([part.gtab.bvecs for part in parts])

    axes, many = (
        truth.table_of(sc.algorithms.tessellation(4), n_b0=0),
        truth.random_table([900] * 3),
    )
    for n, target in [(28, 18.70), (90, 10.74)]:
        yield at_least(
            f"{n} x 3 from 321 axes", target, 5, lambda n=n: sc.split(axes, [n] * 3), parts_score
        )
    yield Case(
        "2,700 random volumes to half",
        "",
        20,
        lambda: sc.subsample(many, 450),
        lambda r: (f"{objective(r.gtab):.3f}", True),
    )
    for name, gtab, n, target in [
        ("HCP design", hcp_design(), 45, 11.00),
        ("HCP design", hcp_design(), 30, 14.06),
        ("HCP as scanned", real(), 45, 10.97),
    ]:
        yield at_least(f"{name} to {n} x 3", target, 2, lambda g=gtab, n=n: sc.subsample(g, n).gtab)
    for n, best in [(30, 20.7218), (45, 16.5084), (60, 14.3040)]:

        def judge(result, best=best):
            score = objective(result.gtab)
            return f"{score:.4f}" + ", proved" * result.proven, result.proven and abs(
                score - best
            ) < 1e-4

        yield Case(
            f"HCP design b=1000 to {n}",
            f"{best:.4f}, proved",
            1,
            lambda n=n: sc.subsample(hcp_design([1]), n),
            judge,
        )


def paper_cases():
    cascade = "imoc+1opt+cnlo"
    for method, counts, printed, percent, within in [
        ("isc", [28] * 3, 15.55, 93, 0.5),
        ("imoc", [60], 18.21, 97, 1),
        ("imoc", [28] * 3, 19.15, 97, 1),
        ("imoc", [90] * 3, 10.64, 97, 1),
        (cascade, [45], 22.05, 98, 3),
        (cascade, [28] * 3, 20.42, 99, 3),
        (cascade, [90] * 3, 11.52, 99, 15),
    ]:
        name = f"{method}, {counts[0]}" + " x 3" * (len(counts) > 1)
        case = at_least(
            name, printed * percent / 100, within, lambda c=counts, m=method: generate(c, method=m)
        )
        case.target = f"{percent}% of {printed}"
        yield case


def protocol_cases():
    for n, target in [(30, 0.780), (60, 0.757), (90, 0.747)]:
        yield at_least(
            f"reorder electrostatic {n}: order score",
            target,
            1,
            lambda n=n: sc.reorder(electrostatic(n)).gtab.bvecs,
            truth.order_score,
        )

    def interleaved(gtab):
        level = np.round(gtab.bvals[~gtab.b0s_mask] / 500)
        drift = max(np.abs(np.cumsum((level == k) - np.mean(level == k))).max() for k in set(level))
        each = np.mean(list(map(truth.order_score, shells(gtab))))
        score = (each + truth.order_score(gtab.bvecs[~gtab.b0s_mask])) / 2
        return f"{score:.3f}; {drift:.2f}", score >= 0.55 and drift <= 1

    yield Case(
        "reorder HCP as scanned: order score; drift",
        "at least 0.55; at most 1",
        3,
        lambda: sc.reorder(real()).gtab,
        interleaved,
    )
    for n, target in [(30, 364.83), (60, 1557.66), (90, 3602)]:
        yield at_most(
            f"balance electrostatic {n}: energy",
            target,
            0.2,
            lambda n=n: sc.balance_signs(electrostatic(n)).bvecs,
            truth.polar_energy,
        )
    order = np.random.default_rng(0).permutation(141)
    mixed = truth.table_of(
        np.vstack([sc.algorithms.tessellation(3), electrostatic(60).bvecs])[order], n_b0=0
    )

    def misplaced(parts):
        wrong = np.sum(order[parts[0].indices] >= 81)
        return f"{wrong} misplaced", wrong == 0

    yield Case(
        "split 81 + 60, shuffled", "0 misplaced", 1, lambda: sc.split(mixed, [81, 60]), misplaced
    )
    yield at_least(
        "split electrostatic 60 in halves: mean separation",
        19.6,
        1,
        lambda: sc.split(electrostatic(60), 2),
        lambda parts: np.mean([objective(part.gtab) for part in parts]),
    )


def fit_cases():
    # Separation and condition number of Camino's electrostatic sets.
    for n, order, angle, condition in [
        (30, 6, 25.6382, 1.3468),
        (60, 8, 18.2769, 1.1560),
        (64, 8, 17.5534, 1.0936),
        (90, 8, 15.1378, 1.0317),
    ]:

        def judge(gtab, order=order, angle=angle, condition=condition):
            spectrum = truth.sh_spectrum(shells(gtab)[0], order)
            found = np.sqrt(spectrum[-1] / spectrum[0])
            return f"{objective(gtab):.2f}; {found:.4f}", objective(
                gtab
            ) >= angle + 0.2 and found <= condition

        target = f"at least {angle + 0.2:.2f}; at most {condition:.4f}"
        yield Case(
            f"generate {n}, order {order}: separation; condition",
            target,
            2,
            lambda n=n: generate([n], objective="fit"),
            judge,
        )
    for name, gtab, n, order, target in [
        ("HCP b=1000", real(), 30, 6, 1.19),
        ("HCP b=1000", real(), 45, 8, 2.1),
        ("ds000117's 64", real("crlf_65"), 30, 6, 1.43),
    ]:
        yield at_most(
            f"{name} to {n}, order {order}: noise",
            target,
            1,
            lambda g=gtab, n=n: sc.subsample(g, {1000: n}, objective="fit").gtab,
            lambda g, order=order: np.mean(1 / truth.sh_spectrum(shells(g)[0], order)),
        )


def catalogue_cases():
    for k, target in [
        (5, 47.45),
        (10, 34.87),
        (15, 28.40),
        (20, 24.72),
        (25, 22.28),
        (28, 21.10),
        (90, 12.00),
    ]:
        yield at_least(
            f"{k} x 3", target, 1, lambda k=k: generate([k] * 3, ordered=False), digits=4
        )
    known = np.loadtxt(TABLES.parent / "best_known.csv", delimiter=",", skiprows=1)[:, 1]

    def look_ups():
        entries.cache_clear()
        return [generate([n], ordered=False) for n in range(3, 101)]

    def against_sloane(tables):
        lead = np.array(list(map(objective, tables))) - known
        ahead = [f"{k + 3} ({known[k] + lead[k]:.4f})" for k in np.flatnonzero(lead > 0.001)]
        return (
            f"at worst {lead.min():.5f}; ahead at {', '.join(ahead)}",
            lead.min() >= -0.0002 and len(ahead) >= 3,
        )

    yield Case(
        "all of 3 to 100, against Sloane's table",
        "at worst -0.0002; three ahead by 0.001",
        1,
        look_ups,
        against_sloane,
    )


GROUPS = {
    "generate": ('Generate, method="search"', generate_cases),
    "subsample": ("Subsample", subsample_cases),
    "paper": ("The paper's methods", paper_cases),
    "protocol": ("Order, signs and splits", protocol_cases),
    "fit": ('objective="fit"', fit_cases),
    "catalogue": ("Catalogue, not ordered", catalogue_cases),
}


def rows(cases):
    try:
        for case in cases():
            result, seconds = timed(case.call)
            (text, good), cost = case.judge(result), seconds / unit_seconds()
            met = "yes" if good and cost <= case.within else "**no**"
            yield case.name, text, case.target, f"{cost:.2f}", case.within, met
    except (OSError, sc.FormatError):
        yield "the rest needs the real tables (DIPY_SC_TABLES)", *[""] * 5


if __name__ == "__main__":
    warm_up()
    print(f"Y = {unit_seconds():.2f} s")
    for group in sys.argv[1:] or GROUPS:
        title, cases = GROUPS[group]
        print_table(title, ["job", "result", "target", "time, Y", "limit, Y", "met"], rows(cases))
