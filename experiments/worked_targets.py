"""Two targets to copy from, each with a known answer. `python -m experiments.worked_targets` anneals them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.stats
from jax import Array

import pajax


def hard_rods(count: int) -> pajax.Target:
    """Rods on a ring of length 1. The control parameter is the packing fraction, which grows from 0."""

    def gaps(centres: Array) -> Array:
        ordered = jnp.sort(centres)
        return jnp.diff(ordered, append=ordered[:1] + 1)

    def log_density(centres: Array, packing: Array) -> Array:
        return jnp.where(gaps(centres).min() >= packing / count, 0.0, -jnp.inf)

    def sweep(key: Array, centres: Array, packing: Array) -> Array:
        def displace(centres: Array, attempt: tuple[Array, Array]) -> tuple[Array, None]:
            rod, shift = attempt
            moved = centres.at[rod].set((centres[rod] + shift) % 1)
            return jnp.where(log_density(moved, packing) == 0, moved, centres), None

        shifts = jax.random.uniform(key, (count,), minval=-1, maxval=1) * (1 - packing) / count
        return jax.lax.scan(displace, centres, (jnp.arange(count), shifts))[0]

    return pajax.Target(
        sample=lambda key: jax.random.uniform(key, (count,)),
        log_density=log_density,
        move=sweep,
        observables={"smallest_gap": lambda centres: gaps(centres).min()},
        size=count,
    )


def tonks_log_z(count: int, packings: np.ndarray) -> np.ndarray:
    """Relative to the ideal gas (Tonks 1936)."""
    return (count - 1) * np.log1p(-packings)


PRIOR_MEAN, NOISE = 0.3, 0.2


def squared_parameters(data: np.ndarray) -> pajax.Target:
    """A posterior with two unequal modes in each coordinate: data = x² + noise, with a normal prior on x.

    ln Z at β = 1 is the evidence.
    """
    return pajax.Target.from_energy(
        sample=lambda key: PRIOR_MEAN + jax.random.normal(key, data.shape),
        log_prior=lambda x: jax.scipy.stats.norm.logpdf(x, PRIOR_MEAN).sum(),
        energy=lambda x: -jax.scipy.stats.norm.logpdf(data, x**2, NOISE).sum(),
        step_size=lambda beta: 0.8 / jnp.sqrt(1 + 150 * beta),
        observables={"positive": lambda x: x > 0},
    )


def evidence_by_quadrature(datum: float, lower: float = -8.0) -> float:
    """One coordinate's factor of the evidence; from `lower=0`, the part of its positive mode."""

    def integrand(x: float) -> float:
        return scipy.stats.norm.pdf(x, PRIOR_MEAN) * scipy.stats.norm.pdf(datum, x**2, NOISE)

    modes = [mode for mode in (-math.sqrt(datum), math.sqrt(datum)) if mode > lower]
    return scipy.integrate.quad(integrand, lower, 8, points=modes)[0]


def main() -> None:
    data, packings, betas = np.array([1.0, 2.0, 0.8]), np.linspace(0, 0.6, 41), np.linspace(0, 1, 31)
    for name, target, schedule, exact in (
        ("hard rods", hard_rods(6), packings, tonks_log_z(6, packings)[-1]),
        ("evidence", squared_parameters(data), betas**4, sum(math.log(evidence_by_quadrature(y)) for y in data)),
    ):
        runs = pajax.ensemble(jax.random.key(0), target, schedule, runs=16, population=1000, sweeps=3)
        print(f"{name}: ln Z = {pajax.estimate(runs).log_z[-1]}, exactly {exact:.4f}")


if __name__ == "__main__":
    main()
