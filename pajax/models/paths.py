"""The paths of an anneal. Each gives ln v(next) - ln v(now) of a population, as a common offset and the rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, PyTree, add_all, namespace
from pajax.models.protocol import Model
from pajax.records.parts import EXTINCT_LOG_Q
from pajax.records.system import CEILING, OTHER, THERMAL, term_column


class Point(NamedTuple):
    beta: AnyArray
    strengths: dict[str, AnyArray]  # of the terms that move

    def same_strengths(self, other: "Point") -> Array:
        return jnp.array([True, *(value == other.strengths[name] for name, value in self.strengths.items())]).all()


class Population(NamedTuple):
    model: Model
    states: Callable[[], PyTree]  # as they are stored
    measured: dict[str, Array]
    alive: Array  # False for padding


def _above_lowest(values: Array, alive: Array) -> tuple[Array, Array]:
    """The lowest is split off first, so that a large common part costs no precision."""
    xp = namespace(values)
    lowest = xp.min(xp.where(alive & xp.isfinite(values), values, np.inf))
    lowest = xp.where(xp.isfinite(lowest), lowest, 0)
    return lowest, values - lowest


def _by_energy(population: Population, now: Point, then: Point) -> tuple[Array, Array]:
    """-Δ(β H), which is -Δβ E unless strengths move."""
    step = then.beta - now.beta
    if not then.strengths:
        lowest, rest = _above_lowest(population.measured["energy"], population.alive)
        return -step * lowest, namespace(rest).where(step > 0, -step * rest, 0)
    before, after = (population.model.strengths | point.strengths for point in (now, then))
    changes = {name: step * after[name] + now.beta * (after[name] - before[name]) for name in sorted(after)}
    costs = add_all([change * population.measured[term_column(name)] for name, change in changes.items()])
    lowest, rest = _above_lowest(costs, population.alive)
    return -lowest, -rest


def _under_ceiling(population: Population, now: Point, then: Point) -> tuple[Array, Array]:
    """Its β is minus the ceiling. A run with no replica left has a weight of zero, and has not failed."""
    allowed, zero = population.measured["energy"] <= -then.beta, 0 * now.beta
    extinct = ~(allowed & population.alive).any()
    return jnp.where(extinct, EXTINCT_LOG_Q, zero), jnp.where(allowed | extinct, zero, -jnp.inf)


def _by_density(population: Population, now: Point, then: Point) -> tuple[Array, Array]:
    before, after = (population.model.log_densities(population.states(), at.beta) for at in (now, then))
    return jnp.zeros_like(now.beta), after - before


LOG_WEIGHTS: dict[str, Callable[[Population, Point, Point], tuple[Array, Array]]] = {
    THERMAL: _by_energy,
    CEILING: _under_ceiling,
    OTHER: _by_density,
}
