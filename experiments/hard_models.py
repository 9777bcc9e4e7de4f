"""Models that hide a phase, drawn at random, each with an exact ln Z.

Where it can be done, every site gets labels of its own, so that only the energies show what is ordered.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, logsumexp

import pajax


class Draw(NamedTuple):
    model: Any
    beta: float
    log_z: Callable[[float], float]
    size: int  # 0 if ln Z is known only at this β

    def exact(self) -> dict[str, float]:
        if not self.size:
            return {"log_z": self.log_z(self.beta)}
        step = 1e-3 * self.beta
        warmer, here, colder = (self.log_z(self.beta + shift) for shift in (-step, 0, step))
        return {
            "log_z": here,
            "energy": (warmer - colder) / (2 * step * self.size),
            "heat_capacity": (warmer - 2 * here + colder) * (self.beta / step) ** 2 / self.size,
        }


def _log_choose(total: int, some: np.ndarray) -> np.ndarray:
    return gammaln(total + 1) - gammaln(some + 1) - gammaln(total - some + 1)


def log_shared_out(log_weights: np.ndarray, boxes: int) -> float:
    """ln Σ Π w(n_b), over all ways to share len(w) - 1 things among the boxes."""
    so_far = log_weights
    for _ in range(boxes - 1):
        so_far = np.array([logsumexp(so_far[: n + 1] + log_weights[n::-1]) for n in range(len(log_weights))])
    return so_far[-1]


def all_rows(size: int, width: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(size), width)))


def potts(rng: np.random.Generator) -> Draw:
    """Every pair of spins interacts, and the transition is of first order."""
    q, size = int(rng.integers(3, 7)), int(rng.integers(24, 56))
    rows, offsets, n = all_rows(size, 2), rng.integers(q, size=size), np.arange(size + 1)
    twists = np.diff(offsets[rows])[:, 0].astype(float)
    alike = pajax.Term(rows, lambda s, t, twist: (t - s - twist) % q == 0, strength=-1 / size, parameters=twists)

    def log_z(beta: float) -> float:
        return gammaln(size + 1) + log_shared_out(beta / size * n * (n - 1) / 2 - gammaln(n + 1), q)

    beta = rng.uniform(0.95, 1.2) * 2 * (q - 1) / (q - 2) * math.log(q - 1)
    return Draw(pajax.hamiltonian(size, spins=range(q), terms={"alike": alike}), beta, log_z, size)


def alloy(rng: np.random.Generator) -> Draw:
    """The mean-field A₃B alloy. Its B atoms order by gathering on one of four sublattices."""
    minority = int(rng.integers(12, 30))
    size, n = 4 * minority, np.arange(minority + 1)
    rows, sublattice = all_rows(size, 2), rng.permutation(size) // minority
    apart = pajax.Term(rows[np.diff(sublattice[rows])[:, 0] != 0], lambda s, t: s * t, strength=1 / minority)

    def log_z(beta: float) -> float:
        return log_shared_out(_log_choose(minority, n) - beta * n * (minority - n) / (2 * minority), 4)

    model = pajax.hamiltonian(size, spins=(0, 1), terms={"apart": apart}, composition=(size - minority, minority))
    return Draw(model, rng.uniform(4.53, 5.36), log_z, size)


def spike(rng: np.random.Generator) -> Draw:
    """A likelihood of two Gaussians with one centre, after Skilling, Bayesian Analysis 1, 833 (2006)."""
    size, broad = int(rng.integers(4, 16)), rng.uniform(0.2, 0.4)
    centre, peaks = rng.normal(0, 0.5, size), [(1, broad), (rng.uniform(0.3, 5), broad / rng.uniform(2, 6))]

    def log_peaks(square: Any, blur: float) -> list[Any]:
        variances = [(weight, width**2 + blur) for weight, width in peaks]
        return [math.log(w) - (square / v + size * math.log(2 * math.pi * v)) / 2 for w, v in variances]

    target = pajax.Target.from_energy(
        sample=lambda key: jax.random.normal(key, (size,)),
        log_prior=lambda x: -x @ x / 2,
        energy=lambda x: -jnp.logaddexp(*log_peaks(((x - centre) ** 2).sum(), 0)),
    )
    return Draw(target, 1.0, lambda _: logsumexp(log_peaks(centre @ centre, 1)), 0)


def nematic(rng: np.random.Generator) -> Draw:
    """Unit vectors with the energy -(s · t)² / N for every pair: the model of Maier and Saupe.

    A Gaussian integral over a traceless field frees the spins. Only the field's eigenvalues matter: a radius and an
    angle, with the measure r⁴ sin 3φ.
    """
    size = int(rng.integers(16, 40))
    aligned = pajax.Term(all_rows(size, 2), lambda s, t: (s @ t) ** 2, strength=-1 / size)
    (heights, weights), turns = np.polynomial.legendre.leggauss(48), (np.arange(24) + 0.5) * np.pi / 48
    along, across = (3 * heights**2 - 1) / 6**0.5, np.outer(1 - heights**2, np.cos(2 * turns)) / 2**0.5
    radii, angles = (np.arange(300) + 0.5) / 15, (np.arange(60) + 0.5) * np.pi / 180
    shapes = np.multiply.outer(np.cos(angles), along[:, None]) + np.multiply.outer(np.sin(angles), across)
    one_spin = np.array([np.log(np.exp(radius * shapes).mean(2) @ weights / 2) for radius in radii])

    def log_z(beta: float) -> float:
        measure = (4 * np.log(radii) - size * radii**2 / (2 * beta))[:, None] + np.log(np.sin(3 * angles))
        return logsumexp(measure + size * one_spin) - logsumexp(measure) + beta * (size / 3 - 1) / 2

    model = pajax.hamiltonian(size, spins=pajax.unit_vectors(3), terms={"aligned": aligned})
    return Draw(model, rng.uniform(6.5, 8.5), log_z, size)


def glass(rng: np.random.Generator) -> Draw:
    """A cold square lattice with Gaussian or ±1 couplings."""
    side, gaussian = int(rng.integers(8, 15)), rng.random() < 0.5
    couplings = rng.normal(size=(2, side, side))
    model = pajax.spin_glass(couplings if gaussian else np.sign(couplings).astype(int))
    log_z = lambda beta: pajax.exact.solve(model, [beta]).log_z[0]  # noqa: E731
    return Draw(model, rng.uniform(2, 4) if gaussian else rng.uniform(1.5, 2.5), log_z, side**2)


def blume_capel(rng: np.random.Generator) -> Draw:
    """A strip near its first-order line, with irrational energies. Its two phases lie close together."""
    width, length, coupling = 5, int(rng.integers(6, 13)), rng.uniform(0.5, 2)
    grid, field = pajax.lattice((length, width)), rng.uniform(1.96, 2.0) * coupling
    signs = rng.choice([-1.0, 1.0], length * width)[grid.edges].prod(1)
    terms = {
        "bonds": pajax.Term(grid.edges, lambda s, t: -s * t, strength=coupling, factors=signs),
        "crystal": pajax.Term(np.arange(length * width)[:, None], lambda s: s * s, strength=field),
    }
    rings = np.array(list(itertools.product((-1, 0, 1), repeat=width)))
    own = field * (rings**2).sum(1) - coupling * (rings * np.roll(rings, 1, 1)).sum(1)
    between = (own[:, None] + own[None]) / 2 - coupling * rings @ rings.T

    def log_z(beta: float) -> float:
        return math.log((np.linalg.eigvalsh(np.exp(-beta * between)) ** length).sum())

    model = pajax.hamiltonian(grid, spins=(-1, 0, 1), terms=terms)
    return Draw(model, 1 / (coupling * rng.uniform(0.4, 0.55)), log_z, length * width)


def log_z_of_triples(size: int, beta: float) -> float:
    total = size - 2 * (down := np.arange(size + 1))
    return logsumexp(_log_choose(size, down) + beta * (total**3 - (3 * size - 2) * total) / size**2)


def triples(rng: np.random.Generator) -> Draw:
    """Every three spins interact. Its disordered phase has no slope towards the ordered one, however cold it is."""
    size = int(rng.integers(16, 30))
    rows = all_rows(size, 3)
    signs = rng.choice([-1.0, 1.0], size)[rows].prod(1)
    product = pajax.Term(rows, lambda r, s, t: r * s * t, strength=-6 / size**2, factors=signs)
    log_z = functools.partial(log_z_of_triples, size)
    return Draw(
        pajax.hamiltonian(size, spins=(-1, 1), terms={"product": product}), rng.uniform(0.65, 0.95), log_z, size
    )


FAMILIES = (potts, alloy, spike, nematic, glass, blume_capel, triples)


def drawn(seed: int) -> Draw:
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
