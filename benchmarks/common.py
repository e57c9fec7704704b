"""The time unit, the inputs, the scores and printing."""

import os
import time
import warnings
from functools import cache

import numpy as np
from dipy.core.gradients import generate_bvecs, gradient_table
from scipy.optimize import minimize

import dipy_sc as sc

os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"
warnings.simplefilter("ignore", sc.SchemeWarning)


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


@cache
def unit_seconds():
    """Y: the time that dipy takes to generate 90 directions, here and now."""
    return min(timed(lambda: generate_bvecs(90, rng=np.random.default_rng(0)))[1] for _ in range(2))


def warm_up():
    """Load every kernel and solver."""
    gtab = sc.generate(8, [1000, 2000], method="search", effort=0.05)
    sc.generate(6, method="imoc+1opt+cnlo")
    for options in ({"objective": "separation"}, {"objective": "fit"}, {"max_noise": 1}):
        sc.subsample(gtab, 6, effort=0.05, **options)


def bvals_for(counts):
    return 1000 * np.arange(1, len(counts) + 1)


def generate(counts, **options):
    return sc.generate(counts, bvals_for(counts), **options)


def unit(u):
    return u / np.linalg.norm(u, axis=1, keepdims=True)


def table_of(*shells, n_b0=1):
    """b0s, then the shells at b = 1000, 2000, ..."""
    bvals = np.repeat([0, *bvals_for(shells)], [n_b0, *map(len, shells)])
    return gradient_table(bvals, bvecs=np.vstack([np.zeros((n_b0, 3)), *map(unit, shells)]))


def random_table(counts, n_b0=1, seed=0):
    rng = np.random.default_rng(seed)
    return table_of(*(rng.normal(size=(n, 3)) for n in counts), n_b0=n_b0)


@cache
def electrostatic(count, n_shells=1):
    """Equal shells at a minimum of the energy within shells plus that between them."""
    shell = np.repeat(np.arange(n_shells), count)
    weights = np.where(shell[:, None] == shell, 1 / (n_shells * count**2), 1 / len(shell) ** 2)
    np.fill_diagonal(weights, 0)

    def energy(flat):
        points = flat.reshape(-1, 3)
        u = unit(points)
        cosine = (u @ u.T) * (weights > 0)
        pull = 4 * (weights * cosine / (1 - cosine**2) ** 2) @ u
        tangent = pull - np.sum(pull * u, axis=1, keepdims=True) * u
        gradient = tangent / np.linalg.norm(points, axis=1, keepdims=True)
        return np.sum(weights / (1 - cosine**2)), gradient.ravel()

    start = unit(np.random.default_rng(0).normal(size=(len(shell), 3)))
    found = minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-12)
    return table_of(*np.split(found.x.reshape(-1, 3), n_shells))


def farthest_points(u, count, first=0):
    """From one direction, add the one that is farthest from those taken."""
    taken = [first]
    while len(taken) < count:
        nearest = np.abs(u @ u[taken].T).max(axis=1)
        nearest[taken] = np.inf
        taken.append(int(nearest.argmin()))
    return taken


def separation(*gtabs):
    """The default blend of separations; for several tables, its mean."""
    return np.mean([sc.assess(gtab).objective for gtab in gtabs])


def noise(*gtabs):
    """That of the noisiest shell, each at the highest order up to 8 that it supports."""
    by_order = [shell.sh_noise for gtab in gtabs for shell in sc.assess(gtab).shells]
    return max(each[min(max(each), 8)] for each in by_order if each)


def powder_error(gtab):
    """That of the worst shell among the largest: a small shell's error is always high."""
    return max((shell.count, shell.powder_error) for shell in sc.assess(gtab).shells)[1]


def noise_text(value):
    if value > 1e6:
        return "singular"
    return f"{value:.2f}" if value < 100 else f"{value:,.0f}"


def polar_energy(gtab):
    """The Coulomb energy of the signed directions."""
    u = gtab.bvecs[~gtab.b0s_mask]
    first, second = np.triu_indices(len(u), 1)
    return np.sum(1 / np.linalg.norm(u[first] - u[second], axis=1))


def print_table(title, header, rows):
    """Markdown, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
