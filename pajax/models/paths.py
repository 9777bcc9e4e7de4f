"""The paths of an anneal. Each gives ln v(next) - ln v(now) of a population, as a common offset and the rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pajax._arrays import PyTree
from pajax.models.protocol import Model
from pajax.records.parts import EXTINCT_LOG_Q
from pajax.records.system import CEILING, OTHER, THERMAL


class Population(NamedTuple):
    model: Model
    replicas: PyTree
    measured: dict[str, Array]
    alive: Array  # False for padding


def _in_beta(population: Population, beta: Array, next_beta: Array) -> tuple[Array, Array]:
    """-Δβ E, with the lowest energy split off first so that a large common part costs no precision."""
    energy, step = population.measured["energy"], next_beta - beta
    lowest = jnp.min(jnp.where(population.alive & jnp.isfinite(energy), energy, jnp.inf))
    lowest = jnp.where(jnp.isfinite(lowest), lowest, 0)
    return -step * lowest, jnp.where(step > 0, -step * (energy - lowest), 0)


def _under_ceiling(population: Population, beta: Array, next_beta: Array) -> tuple[Array, Array]:
    """Its β is minus the ceiling. A run with no replica left has a weight of zero, and has not failed."""
    allowed = population.measured["energy"] <= -next_beta
    extinct = ~(allowed & population.alive).any()
    return jnp.where(extinct, EXTINCT_LOG_Q, 0 * beta), jnp.where(allowed | extinct, 0 * beta, -jnp.inf)


def _by_density(population: Population, beta: Array, next_beta: Array) -> tuple[Array, Array]:
    before, after = (population.model.log_densities(population.replicas, at) for at in (beta, next_beta))
    return jnp.zeros_like(beta), after - before


LOG_WEIGHTS: dict[str, Callable[[Population, Array, Array], tuple[Array, Array]]] = {
    THERMAL: _in_beta,
    CEILING: _under_ceiling,
    OTHER: _by_density,
}
