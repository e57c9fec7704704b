"""Electrostatic sets (Jones et al., 1999), the references for the caps on a design."""

import numpy as np
import scipy

from dipy_sc.algorithms import _catalogue, _harmonics
from dipy_sc.algorithms._budget import Budget
from dipy_sc.algorithms._geometry import SOFTENING, energy, unit
from dipy_sc.base._arrays import Bools, Floats

_MAX_REFERENCES = 8


def _energy_and_gradient(flat: Floats) -> tuple[float, Floats]:
    vectors = flat.reshape(-1, 3)
    u = unit(vectors)
    dots = 2 * np.einsum("ik,jk->ij", u, u)
    near, far = 1 / np.sqrt(2 + SOFTENING - dots), 1 / np.sqrt(2 + SOFTENING + dots)
    np.fill_diagonal(near, 0)
    np.fill_diagonal(far, 0)
    gradient = (near * near * near - far * far * far) @ u
    tangent = gradient - np.sum(gradient * u, axis=1, keepdims=True) * u
    return (near + far).sum() / 2, (tangent / np.linalg.norm(vectors, axis=1)[:, None]).ravel()


def electrostatic(n: int, rng: np.random.Generator, stop: Bools) -> Floats:
    """n axes at a local minimum of their Coulomb energy, from a random start."""

    def check_stop(_: Floats) -> None:
        if stop[0]:
            raise StopIteration

    start = unit(rng.normal(size=(n, 3))).ravel()
    options = {"maxiter": 1000, "ftol": 1e-12, "gtol": 1e-8}
    found = scipy.optimize.minimize(
        _energy_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        callback=check_stop,
        options=options,
    )
    return unit(found.x.reshape(-1, 3))


def best_conditioned(n: int, order: int, budget: Budget) -> Floats:
    """Return the best conditioned of a few electrostatic sets.

    A cap derived from it is then at least as strict as one from any of the others.
    """
    sets = budget.map(
        lambda seed: electrostatic(n, np.random.default_rng(seed), budget.stop),
        range(int(np.clip(1e5 / n**2, 1, _MAX_REFERENCES))),
        "electrostatic reference",
    )
    return min(sets, key=lambda u: (round(_harmonics.condition(u, order), 6), energy(u)))


def stored_reference(n: int) -> Floats:
    """The catalogue's copy of `best_conditioned` at the default order, which takes up to 1 s."""
    return _catalogue.array(f"{_catalogue.ELECTROSTATIC} {n}")


def reference_set(n: int, order: int, budget: Budget) -> Floats:
    """The electrostatic set that a shell of n directions is compared with."""
    if n in _catalogue.STORED_REFERENCES and order == _harmonics.supported_order(n):
        return stored_reference(n)
    return best_conditioned(n, order, budget)
