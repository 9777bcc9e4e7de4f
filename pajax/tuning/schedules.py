"""Schedules: from temperatures, or from a pilot run that holds the histogram overlap constant (Barash et al. 2017)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import float_dtype, is_traced, tracing_defaults
from pajax._checks import checked_betas, finite_array, key_words, whole_number
from pajax._xla import outermost_jit
from pajax.annealing.scan import begin
from pajax.annealing.settings import Settings
from pajax.annealing.state import State, Step
from pajax.annealing.step import step, weigh
from pajax.execution.staging import is_staged
from pajax.methods.options import Options
from pajax.methods.samples import checked_model, stacked
from pajax.models.protocol import Model
from pajax.models.spin_model import AnyModel
from pajax.records.status import AnnealError, raise_on_status

_MOST_FORCED_STEPS = 20


def _next_beta(model: Model, state: State, settings: Settings, limit: Array, wanted: Array) -> tuple[Array, Array]:
    """The largest step that keeps the wanted overlap, and whether even the smallest possible one does not."""
    bits = jnp.finfo(limit.dtype).bits
    integer = jnp.dtype(f"int{bits}")

    def reached(pattern: Array) -> Array:
        return jnp.minimum(state.beta + lax.bitcast_convert_type(pattern, limit.dtype), limit)

    # Positive floats are ordered like their bit patterns, so bisecting those works on every scale.
    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low + 1) // 2
        weights = weigh(model, state, reached(middle), settings)
        enough = (weights.status == 0) & (weights.overlap >= wanted)
        return jnp.where(enough, middle, low), jnp.where(enough, high, jnp.maximum(middle - 1, low))

    widest = lax.bitcast_convert_type(2 * (limit - state.beta), integer)
    beta = reached(lax.fori_loop(0, bits - 1, bisect, (jnp.zeros((), integer), widest))[0])
    least = jnp.maximum(jnp.nextafter(state.beta, limit), state.beta + jnp.finfo(limit.dtype).tiny)
    return jnp.maximum(beta, least), beta < least


def _pilot_step(
    model: Model, state: State, number: Array, sweeps: Array, limit: Array, wanted: Array, settings: Settings
) -> tuple[State, Array]:
    beta, forced = _next_beta(model, state, settings, limit, wanted)
    idle = number == 0
    entry = Step(number, jnp.where(idle, state.beta, beta), jnp.where(idle, 0, sweeps), idle, {})
    return step(model, settings, state, entry)[0], forced


_begin = jax.jit(begin, static_argnames="settings")


@tracing_defaults
def adaptive_schedule(
    key: Array,
    model: AnyModel,
    beta_max: float,
    *,
    population: int,
    sweeps: int,
    histogram_overlap: float = 0.85,
    beta_min: float = 0.0,
    max_steps: int = 10_000,
) -> Array:
    """Betas up to exactly `beta_max`, spaced so that each step keeps the same share of the population.

    Weighted averages need one schedule for all runs, so the pilot run is thrown away and only its betas
    are returned. Anneal with another key.

    Args:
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
    if is_staged(checked, words, ends):
        raise TypeError("adaptive_schedule decides the length of its result: call it outside jit and vmap")
    if ends[0].shape or ends[1].shape or not ends[0] < ends[1]:
        raise ValueError(f"beta_max must be one number above {beta_min}, got {beta_max}")
    if not 0 < histogram_overlap < 1:
        raise ValueError(f"histogram_overlap must lie between 0 and 1, got {histogram_overlap}")
    ends = checked_betas(ends, checked.system().thermal)
    settings = Options(population=population, sweeps=sweeps, energy_bins=0).settings(stacked([checked]))
    fixed = (np.int32(whole_number("sweeps", sweeps, 0)), ends[1], float_dtype().type(histogram_overlap))

    state, betas, statuses, forced_in_a_row = _begin(words, checked, ends, settings)[0], [], [], 0
    for number in range(whole_number("max_steps", max_steps, 1) + 1):
        state, forced = outermost_jit(_pilot_step, "settings")(checked, state, np.int32(number), *fixed, settings)
        betas.append(float(state.beta))
        statuses.append(int(state.status))
        raise_on_status(np.array(statuses), np.array(betas))
        if betas[-1] >= ends[1]:
            return jnp.asarray(np.array(betas, float_dtype()))
        forced_in_a_row = forced_in_a_row + 1 if forced else 0
        if forced_in_a_row > _MOST_FORCED_STEPS:
            raise AnnealError(
                f"the schedule cannot advance beyond beta = {betas[-1]:g}: the smallest step in {float_dtype()} "
                "keeps too few replicas. Lower histogram_overlap, rescale the energy or switch x64 on."
            )
    raise AnnealError(
        f"the schedule has reached only beta = {betas[-1]:g} after max_steps = {max_steps} steps: lower "
        "histogram_overlap or beta_max, or raise max_steps."
    )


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
