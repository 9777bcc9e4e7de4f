"""The paths of an anneal. Each says what a step costs each replica of a population."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, PyTree, add_all, float_dtype, namespace
from pajax.models.protocol import Model
from pajax.records.parts import EXTINCT_LOG_Q
from pajax.records.system import CEILING, OTHER, THERMAL, UMBRELLA, term_column
from pajax.records.umbrellas import Umbrella


class Point(NamedTuple):
    beta: AnyArray
    strengths: dict[str, AnyArray]  # of the terms that move
    umbrella: Umbrella | None = None

    def same_strengths(self, other: "Point") -> Array:
        return jnp.array([True, *(value == other.strengths[name] for name, value in self.strengths.items())]).all()

    def same_ensemble(self, other: "Point") -> Array:
        umbrellas = zip(*(each.umbrella or () for each in (self, other)), strict=True)
        return jnp.array([self.beta == other.beta, self.same_strengths(other), *(a == b for a, b in umbrellas)]).all()


class Population(NamedTuple):
    model: Model
    states: Callable[[], PyTree]  # as they are stored
    measured: dict[str, Array]
    alive: Array  # False for padding


class Costs(NamedTuple):
    """ln v(next) - ln v(now) of each replica is -factor · values, or 0 if the factor is 0."""

    factor: AnyArray
    values: AnyArray

    def log_weights(self, alive: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The largest, and each less that. The split keeps a large common part from costing precision."""
        xp = namespace((self, alive))
        lowest = xp.min(xp.where(alive & xp.isfinite(self.values), self.values, np.inf))
        lowest = xp.where(xp.isfinite(lowest), lowest, 0)
        return -self.factor * lowest, xp.where(self.factor > 0, -self.factor * (self.values - lowest), 0)


def _in_full(values: AnyArray) -> Costs:
    return Costs(float_dtype().type(1), values)


def _by_energy(population: Population, now: Point, then: Point) -> Costs:
    """Δ(β H), which is Δβ E unless strengths move."""
    step = then.beta - now.beta
    if not then.strengths:
        return Costs(step, population.measured["energy"])
    before, after = (population.model.strengths | point.strengths for point in (now, then))
    changes = {name: step * after[name] + now.beta * (after[name] - before[name]) for name in sorted(after)}
    return _in_full(add_all([change * population.measured[term_column(name)] for name, change in changes.items()]))


def _under_umbrella(population: Population, now: Point, then: Point) -> Costs:
    """Strengths stay as they are. An energy may be infinite at β = 0, and costs nothing in a step that stays there."""
    assert now.umbrella and then.umbrella
    energy, step = population.measured["energy"], (then.beta + then.umbrella.tilt) - (now.beta + now.umbrella.tilt)
    linear = step * namespace((energy, step)).where(step == 0, 0, energy)
    return _in_full(linear + (then.umbrella.penalty(energy) - now.umbrella.penalty(energy)))


def _under_ceiling(population: Population, now: Point, then: Point) -> Costs:
    """Its β is minus the ceiling. A run with no replica left has a weight of zero, and has not failed."""
    allowed = population.measured["energy"] <= -then.beta
    extinct = ~(allowed & population.alive).any()
    return _in_full(jnp.where(extinct, -EXTINCT_LOG_Q, jnp.where(allowed, 0, jnp.inf)).astype(float_dtype()))


def _by_density(population: Population, now: Point, then: Point) -> Costs:
    before, after = (population.model.log_densities(population.states(), at.beta) for at in (now, then))
    return _in_full(before - after)


COSTS: dict[str, Callable[[Population, Point, Point], Costs]] = {
    THERMAL: _by_energy,
    UMBRELLA: _under_umbrella,
    CEILING: _under_ceiling,
    OTHER: _by_density,
}
