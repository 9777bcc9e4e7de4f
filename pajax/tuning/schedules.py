"""Schedules: from temperatures, or from a pilot run that holds the histogram overlap constant (Barash et al. 2017)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, float_dtype, is_traced, tracing_defaults
from pajax._checks import checked_strengths, finite_array, key_words, whole_number
from pajax._text import point_in_words
from pajax._xla import outermost_jit
from pajax.annealing.scan import begin
from pajax.annealing.settings import Settings
from pajax.annealing.state import State, Step
from pajax.annealing.step import step, weigh
from pajax.execution.staging import is_staged
from pajax.methods.options import Options
from pajax.methods.samples import checked_model, stacked
from pajax.models.paths import Point
from pajax.models.protocol import Model
from pajax.models.spin_model import AnyModel
from pajax.records.status import AnnealError, raise_on_status

_MOST_FORCED_STEPS = 20


class _Leg(NamedTuple):
    """A straight part of the path. Its position is β while it cools, and goes from 0 to 1 at a fixed β."""

    start: AnyArray
    limit: AnyArray
    cools: AnyArray
    first: dict[str, AnyArray]
    last: Point

    def at(self, position: Array) -> Point:
        share = (position - self.start) / (self.limit - self.start)
        strengths = jax.tree.map(
            lambda first, last: jnp.where(position < self.limit, first + share * (last - first), last),
            self.first,
            self.last.strengths,
        )
        return Point(jnp.where(self.cools, position, self.last.beta), strengths)


def _legs(model: Model, ends: np.ndarray, strengths: dict[str, AnyArray]) -> list[_Leg]:
    corners = np.zeros((3, len(strengths)), float_dtype())
    for column, (name, values) in enumerate(strengths.items()):
        if values.shape not in ((), (2,)):
            raise ValueError(f"strengths[{name!r}] must be its last value, or (first, last); got shape {values.shape}")
        corners[:, column] = values[[0, 1, 1]] if values.shape else [*[model.strengths[name]] * 2, values]
    first, cold, last = (dict(zip(strengths, row, strict=True)) for row in corners)
    zero, one = np.arange(2, dtype=float_dtype())
    legs = [
        _Leg(ends[0], ends[1], np.True_, first, Point(ends[1], cold)),
        _Leg(zero, one, np.False_, cold, Point(ends[1], last)),
    ]
    return legs[: 1 + (cold != last)]


def _next_position(
    model: Model, state: State, settings: Settings, leg: _Leg, now: Array, wanted: Array
) -> tuple[Array, Array]:
    """The largest step that keeps the wanted overlap, and whether even the smallest possible one does not."""
    limit, bits = leg.limit, jnp.finfo(leg.limit.dtype).bits
    integer = jnp.dtype(f"int{bits}")

    def reached(pattern: Array) -> Array:
        return jnp.minimum(now + lax.bitcast_convert_type(pattern, limit.dtype), limit)

    # Positive floats are ordered like their bit patterns, so bisecting those works on every scale.
    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low + 1) // 2
        weights = weigh(model, state, leg.at(reached(middle)), settings)
        enough = (weights.status == 0) & (weights.overlap >= wanted)
        return jnp.where(enough, middle, low), jnp.where(enough, high, jnp.maximum(middle - 1, low))

    widest = lax.bitcast_convert_type(2 * (limit - now), integer)
    position = reached(lax.fori_loop(0, bits - 1, bisect, (jnp.zeros((), integer), widest))[0])
    least = jnp.maximum(jnp.nextafter(now, limit), now + jnp.finfo(limit.dtype).tiny)
    return jnp.maximum(position, least), position < least


def _pilot_step(
    model: Model, state: State, number: Array, leg: _Leg, now: Array, sweeps: Array, wanted: Array, settings: Settings
) -> tuple[State, Array, Array]:
    position, forced = _next_position(model, state, settings, leg, now, wanted)
    idle = number == 0
    position = jnp.where(idle, now, position)
    entry = Step(number, leg.at(position), jnp.where(idle, 0, sweeps), idle, {})
    return step(model, settings, state, entry)[0], position, forced


_begin = jax.jit(begin, static_argnames="settings")


@tracing_defaults
def adaptive_schedule(
    key: Array,
    model: AnyModel,
    beta_max: float,
    *,
    population: int,
    sweeps: int,
    strengths: Mapping[str, Any] | None = None,
    histogram_overlap: float = 0.85,
    beta_min: float = 0.0,
    max_steps: int = 10_000,
) -> Any:
    """Betas up to exactly `beta_max`, spaced so that each step keeps the same share of the population.

    Weighted averages need one schedule for all runs, so the pilot run is thrown away and only its betas
    are returned. Anneal with another key.

    Args:
        strengths: `{name: (first, last)}` moves a term along with β. `{name: last}` moves it afterwards, at
            `beta_max`, from the model's own strength. The result is then `betas, strengths`, as `anneal` takes them.
        histogram_overlap: that share, Σ min(τ, 1) / R. The last step may keep more. Where ln v jumps, as
            when forbidden states drop out just above β = 0, the smallest possible step crosses the jump.
        beta_min: the first beta, for a `Target` whose `sample` does not belong to 0.
        max_steps: a schedule that would be longer raises an `AnnealError`.

    Example:
        >>> model = pajax.ferromagnet((8, 8))
        >>> betas = pajax.adaptive_schedule(jax.random.key(0), model, 1.0, population=1000, sweeps=5)
        >>> float(betas[0]), float(betas[-1])
        (0.0, 1.0)
    """
    checked, words = checked_model(model), key_words(key)
    ends: Any = [finite_array("beta_min", beta_min), finite_array("beta_max", beta_max)]
    moving = checked_strengths(strengths, checked.strengths)
    if is_staged(checked, words, ends, moving):
        raise TypeError("adaptive_schedule decides the length of its result: call it outside jit and vmap")
    if ends[0].shape or ends[1].shape or not ends[0] < ends[1]:
        raise ValueError(f"beta_max must be one number above {beta_min}, got {beta_max}")
    if not 0 < histogram_overlap < 1:
        raise ValueError(f"histogram_overlap must lie between 0 and 1, got {histogram_overlap}")
    fixed = (np.int32(whole_number("sweeps", sweeps, 0)), float_dtype().type(histogram_overlap))
    options = Options(population=population, sweeps=0, strengths=dict.fromkeys(moving, 0), energy_bins=0)
    job, max_steps = options.job((), stacked([checked]), ends, None), whole_number("max_steps", max_steps, 1)

    state, pilot = _begin(words, job.model, job.schedule.betas, job.settings)[0], outermost_jit(_pilot_step, "settings")
    points: list[Point] = []
    for leg in _legs(checked, job.schedule.betas, moving):
        position, forced_in_a_row = leg.start, 0
        while position < leg.limit:
            if len(points) > max_steps:
                raise AnnealError(
                    f"the schedule has reached only {point_in_words(*points[-1])} after max_steps = {max_steps} "
                    "steps: lower histogram_overlap or beta_max, or raise max_steps."
                )
            state, *rest = pilot(job.model, state, np.int32(len(points)), leg, position, *fixed, job.settings)
            point, status, position, forced = jax.device_get((state.point, state.status, *rest))
            points.append(point)
            if status:
                raise_on_status(np.pad([status], (len(points) - 1, 0)), np.array([each.beta for each in points]))
            forced_in_a_row = forced_in_a_row + 1 if forced else 0
            if forced_in_a_row > _MOST_FORCED_STEPS:
                raise AnnealError(
                    f"the schedule cannot advance beyond {point_in_words(*point)}: the smallest step in "
                    f"{float_dtype()} keeps too few replicas. Lower histogram_overlap, rescale the energy or switch "
                    "x64 on."
                )
    path = jax.tree.map(lambda *values: jnp.asarray(np.array(values)), *points)
    return path.beta if strengths is None else tuple(path)


def temperature_schedule(temperatures: Any, *, approach_steps: int | None = None) -> np.ndarray:
    """Betas that visit the temperatures from the hottest to the coldest, after equal steps from β = 0.

    Args:
        temperatures: in any order. They become the last entries, so `[-len(temperatures):]` selects them.
        approach_steps: from 0 to the hottest. By default these are as wide as the mean step between the
            temperatures, but there are at least 20 and at most 200.

    Example:
        >>> pajax.temperature_schedule([1.0, 2.0], approach_steps=2).tolist()
        [0.0, 0.25, 0.5, 1.0]
    """
    if is_traced(temperatures):
        raise TypeError("temperature_schedule decides the length of its result: call it outside jit and vmap")
    temperatures = np.atleast_1d(finite_array("temperatures", temperatures))
    if temperatures.ndim != 1 or len(temperatures) == 0 or temperatures.min() <= 0:
        raise ValueError(f"temperatures must be a list of positive numbers, got {temperatures}")
    betas = np.sort(1 / temperatures)
    if approach_steps is None:
        alike = betas[0] * (len(betas) - 1) / np.ptp(betas) if np.ptp(betas) else 0
        approach_steps = int(np.clip(round(alike), 20, 200))
    return np.append(np.linspace(0, betas[0], whole_number("approach_steps", approach_steps, 1), endpoint=False), betas)
