"""Reduce a population's observables to the few sums that all estimators need."""

import math

import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import ceil_div, float_dtype, tree_sum
from pajax._xla import unfused
from pajax.annealing.genealogy import lengths, sum_in_blocks
from pajax.records.parts import FINEST_LEVEL, Histogram, Moments
from pajax.records.system import System

# Replicas that share one accumulator. A scatter adds in sequence, so float32 drifts on longer sums.
_REPLICAS_A_SUM = 2**15


def _extremes(values: Array, alive: Array) -> tuple[Array, Array]:
    return jnp.where(alive, values, jnp.inf).min(-1), jnp.where(alive, values, -jnp.inf).max(-1)


def _histogram(energy: Array, alive: Array, powers: Array, bins: int) -> Histogram:
    lowest, highest = _extremes(energy, alive)
    # A power of two puts integer energies exactly on the bins' edges, as soon as there are enough bins.
    needed = (highest - lowest) / (bins - 1)
    mantissa, exponent = jnp.frexp(jnp.where(needed > 0, needed, 1))
    width = jnp.ldexp(jnp.ones_like(needed), exponent - (mantissa == 0.5))
    position = (energy - lowest) / width
    resolved = jnp.all(~alive | ((position == jnp.floor(position)) & (energy % FINEST_LEVEL == 0)))

    groups = ceil_div(len(energy), _REPLICAS_A_SUM)
    group = jnp.arange(len(energy), dtype=jnp.int32) // _REPLICAS_A_SUM
    cell = group * bins + jnp.clip(position.astype(jnp.int32), 0, bins - 1)

    def binned(values: Array) -> Array:
        cells = jnp.zeros((groups * bins, *values.shape[1:]), values.dtype)
        cells = cells.at[cell].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
        return tree_sum(cells.reshape(groups, bins, *values.shape[1:]), axis=0)

    return Histogram(lowest, width, resolved & jnp.isfinite(needed), binned(alive.astype(jnp.int32)), binned(powers))


def _powers(values: Array, order: int) -> Array:
    """Along a new axis 1. A CPU vectorises a choice, but not a concatenation."""
    place = lax.broadcasted_iota(jnp.int32, (len(values), order, values.shape[1]), 1)
    return math.prod(
        (jnp.where(place >= power, values[:, None], 1) for power in range(1, order)), start=values[:, None]
    )


def summarise(
    observables: dict[str, Array],
    system: System,
    alive: Array,
    block_ends: Array,
    influence: Array,
    drift: Array,
    order: int,
    bins: int,
) -> tuple[Moments, Histogram | None]:
    """Powers are centred, because ⟨x²⟩ - ⟨x⟩² cancels, and scaled, because x⁴ overflows."""
    slots, counts = len(alive), lengths(block_ends)
    rows = [observables[name].reshape(slots, -1).T for name in system.columns]
    values = jnp.concatenate([jnp.zeros((0, slots), float_dtype()), *rows])
    if len(values) == 0:
        nothing = jnp.zeros(0, values.dtype)
        no_sums = jnp.zeros((len(counts), 0, order), values.dtype)
        return Moments(nothing, nothing, counts, no_sums, influence, drift), None

    lowest, highest = _extremes(values, alive[None])
    centre = jnp.clip(tree_sum(jnp.where(alive[None], values, 0)) / block_ends[-1], lowest, highest)
    scale = jnp.where(highest > lowest, highest - lowest, 1)
    deviations = unfused(lambda: jnp.where(alive[None], (values - centre[:, None]) / scale[:, None], 0))
    powers = unfused(lambda: _powers(deviations, order))
    powers = unfused(jnp.transpose, powers.reshape(-1, slots))

    sums = sum_in_blocks(powers, block_ends).reshape(len(counts), -1, order)
    moments = Moments(centre, scale, counts, sums, influence, drift)
    if not bins:
        return moments, None
    histogram = _histogram(observables["energy"], alive, powers, bins)
    return moments, histogram._replace(sums=histogram.sums.reshape(bins, -1, order))
