"""The paths that an anneal can take: in β, under an umbrella, under an energy ceiling, or through any densities.

A path says how a step weighs the replicas, and what the numbers in `Run.betas` stand for.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, PyTree, add_all, float_dtype, namespace
from pajax._text import point_in_words
from pajax.records.columns import term_column
from pajax.records.parts import Histogram
from pajax.records.umbrellas import Umbrella

_EXTINCT_LOG_Q = -1e4  # stands for Q = 0, where no replica is under a ceiling; its exponential is 0 in any precision
_MARGIN, _ROUNDING = 0.1, 1e-5  # around the energies that a step has sampled: a share of their range, and of their size

# From the energies of n states to their ln v at each step, as `(T, n)`. The energies are totals, or `(n, terms)`.
LogDensities = Callable[[np.ndarray], np.ndarray]


class Point(NamedTuple):
    """A place on a path, which fixes the distribution v."""

    beta: AnyArray
    strengths: dict[str, AnyArray]  # of the terms that move
    umbrella: Umbrella | None = None

    def same_strengths(self, other: "Point") -> Array:
        return jnp.array([True, *(value == other.strengths[name] for name, value in self.strengths.items())]).all()

    def same_ensemble(self, other: "Point") -> Array:
        umbrellas = zip(*(each.umbrella or () for each in (self, other)), strict=True)
        return jnp.array([self.beta == other.beta, self.same_strengths(other), *(a == b for a, b in umbrellas)]).all()


class Population(NamedTuple):
    """What a path may look at to weigh the replicas."""

    model: Any
    states: Callable[[], PyTree]  # fetches them, as they are stored
    measured: dict[str, Array]
    alive: Array  # False for padding


class Costs(NamedTuple):
    """ln v(next) - ln v(now) of each replica is -factor · values, or 0 if the factor is 0."""

    factor: AnyArray
    values: AnyArray

    def log_weights(self, alive: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The largest log-weight, and each replica's less that. The split keeps the digits in which they differ."""
        xp = namespace((self, alive))
        lowest = xp.min(xp.where(alive & xp.isfinite(self.values), self.values, np.inf))
        lowest = xp.where(xp.isfinite(lowest), lowest, 0)
        return -self.factor * lowest, xp.where(self.factor > 0, -self.factor * (self.values - lowest), 0)


def _in_full(values: AnyArray) -> Costs:
    return Costs(float_dtype().type(1), values)


@dataclasses.dataclass(frozen=True)
class Path:
    """What the steps of an anneal run through. Methods that take `runs` take M runs of one model."""

    name: ClassVar[str]  # in files
    words: ClassVar[str] = ""  # that follow the name of a model
    steps_are: ClassVar[str] = "betas"
    thermal: ClassVar[bool] = True  # whether there is an energy, and the betas are inverse temperatures
    has_betas: ClassVar[bool] = True  # if not, its steps cannot be divided, and results come from reweighting alone
    steps_are_results: ClassVar[bool] = True  # whether a step's own averages are the results at its β

    def costs(self, population: Population, now: Point, then: Point) -> Costs:
        """What the step from one point to the next costs each replica."""
        raise NotImplementedError

    def log_densities(self, runs: Any) -> LogDensities:
        """The unnormalised log-density of each step, for the multi-histogram formula."""
        raise NotImplementedError

    def populated_steps(self, runs: Any) -> int:
        """The number of steps for which some run still has replicas."""
        return runs.log_q.shape[1]

    def weight_variance(self, histogram_overlap: AnyArray) -> AnyArray:
        """The variance of τ in a step that keeps this share of the replicas, if the log-weights are Gaussian."""
        return namespace(histogram_overlap).expm1(2 * math.pi * (1 - histogram_overlap) ** 2)

    def stretch_in_words(self, points: Sequence[Point], in_temperatures: bool) -> str:
        """One point, or the stretch between two."""
        first, *others = (point_in_words(point.beta, point.strengths, in_temperatures) for point in points)
        if points[0].strengths:
            return " to ".join(f"({point})" for point in (first, *others))
        return " to ".join([first, *(point.partition(" = ")[2] for point in others)])


class InBeta(Path):
    """v = exp(-β H), where the strengths of H may move too."""

    name = "beta"

    def costs(self, population: Population, now: Point, then: Point) -> Costs:
        """Δ(β H), which is Δβ E unless strengths move."""
        step = then.beta - now.beta
        if not then.strengths:
            return Costs(step, population.measured["energy"])
        before, after = (population.model.strengths | point.strengths for point in (now, then))
        changes = {name: step * after[name] + now.beta * (after[name] - before[name]) for name in sorted(after)}
        return _in_full(add_all([change * population.measured[term_column(name)] for name, change in changes.items()]))

    def log_densities(self, runs: Any) -> LogDensities:
        betas, strengths = runs.betas[0, :, None], np.transpose(list(recorded_strengths(runs).values()))
        return lambda energies: -betas * energies if energies.ndim == 1 else -(betas * strengths) @ energies.T


class UnderUmbrella(Path):
    """v is that of an `Umbrella`, and the strengths stay as they are."""

    name, words, steps_are_results = "umbrella", " under an umbrella", False

    def costs(self, population: Population, now: Point, then: Point) -> Costs:
        """An energy may be infinite at β = 0, and costs nothing in a step that stays there."""
        assert now.umbrella and then.umbrella
        energy, step = population.measured["energy"], (then.beta + then.umbrella.tilt) - (now.beta + now.umbrella.tilt)
        linear = step * namespace((energy, step)).where(step == 0, 0, energy)
        return _in_full(linear + (then.umbrella.penalty(energy) - now.umbrella.penalty(energy)))

    def log_densities(self, runs: Any) -> LogDensities:
        """A step in β may hold one phase and know nothing of the other, so it counts only for energies that it saw."""
        betas, umbrella = jax.tree.map(lambda leaf: leaf[0, :, None], (runs.betas, runs.umbrella))
        low, high = _sampled_range(runs.histogram)

        def of_energies(energies: np.ndarray) -> np.ndarray:
            sampled = (low[:, None] <= energies) & (energies <= high[:, None])
            return np.where(sampled, -(betas + umbrella.tilt) * energies - umbrella.penalty(energies), -np.inf)

        return of_energies


class UnderCeiling(Path):
    """v is 1 up to an energy ceiling, and 0 above. A schedule must rise, so its betas are minus the ceilings."""

    name, words, steps_are = "ceiling", " under a ceiling", "ceilings"
    thermal = has_betas = steps_are_results = False

    @staticmethod
    def ceilings(betas: AnyArray) -> AnyArray:
        return 0 - betas

    @staticmethod
    def schedule(ceilings: AnyArray) -> AnyArray:
        return 0 - ceilings

    @staticmethod
    def is_extinct(log_q: AnyArray) -> AnyArray:
        return log_q < _EXTINCT_LOG_Q / 2

    def costs(self, population: Population, now: Point, then: Point) -> Costs:
        """A run with no replica left has a weight of zero, and has not failed."""
        allowed = population.measured["energy"] <= self.ceilings(then.beta)
        extinct = ~(allowed & population.alive).any()
        return _in_full(jnp.where(extinct, -_EXTINCT_LOG_Q, jnp.where(allowed, 0, jnp.inf)).astype(float_dtype()))

    def log_densities(self, runs: Any) -> LogDensities:
        return lambda energies: np.where(energies <= self.ceilings(runs.betas[0, :, None]), 0, -np.inf)

    def populated_steps(self, runs: Any) -> int:
        return (~self.is_extinct(runs.log_q)).sum(1).max()

    def weight_variance(self, histogram_overlap: AnyArray) -> AnyArray:
        return 1 / histogram_overlap - 1

    def stretch_in_words(self, points: Sequence[Point], in_temperatures: bool) -> str:
        return "the ceiling E = " + " to ".join(f"{self.ceilings(point.beta):.7g}" for point in points)


class ThroughDensities(Path):
    """v is a `Target`'s own density, in which β may mean anything."""

    name, thermal = "density", False

    def costs(self, population: Population, now: Point, then: Point) -> Costs:
        before, after = (population.model.log_densities(population.states(), at.beta) for at in (now, then))
        return _in_full(before - after)


THERMAL, UMBRELLA, CEILING, OTHER = InBeta(), UnderUmbrella(), UnderCeiling(), ThroughDensities()
PATHS = {path.name: path for path in (THERMAL, UMBRELLA, CEILING, OTHER)}


def recorded_strengths(runs: Any) -> dict[str, np.ndarray]:
    """The strength of each term at each step, `(T,)`. It is NaN if all runs come from files that did not record it."""
    return {name: np.fmax.reduce(runs.strengths[name].astype(float)) for name in runs.system.terms}


def _sampled_range(histogram: Histogram) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest energy of each step in all runs, with a margin."""
    bins = (np.arange(1, histogram.counts.shape[-1] + 1) * (histogram.counts > 0)).max(-1)
    low, high = histogram.lowest.min(0).astype(float), (histogram.lowest + bins * histogram.width.astype(float)).max(0)
    margin = _MARGIN * (high - low) + _ROUNDING * abs(low)
    return low - margin, high + margin
