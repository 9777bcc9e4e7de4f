"""Reduce a population's observables to the few sums that all estimators need."""

import math

import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import ceil_div, float_dtype, tree_sum
from pajax._threefry import random_words
from pajax._xla import reduced, take_rows, unfused
from pajax.annealing import genealogy, in_cpp
from pajax.annealing.settings import Settings
from pajax.records.parts import FINEST_LEVEL, Histogram, Moments

# Replicas that share one accumulator. A scatter adds in sequence, so float32 drifts on longer sums.
_REPLICAS_A_SUM = 2**15


def _extremes(values: Array, alive: Array, *summed: Array) -> list[Array]:
    return reduced(min=[jnp.where(alive, values, jnp.inf)], max=[jnp.where(alive, values, -jnp.inf)], sum=summed)


def binned(energy: Array, counts: Array, powers: Array, bins: int) -> dict[str, Array]:
    """The bins of a `Histogram`, from groups of replicas that each have one energy."""
    alive = counts > 0
    lowest, highest = _extremes(energy, alive)
    # A power of two puts integer energies exactly on the bins' edges, as soon as there are enough bins.
    needed = (highest - lowest) / (bins - 1)
    mantissa, exponent = jnp.frexp(jnp.where(needed > 0, needed, 1))
    width = jnp.ldexp(jnp.ones_like(needed), exponent - (mantissa == 0.5))
    position, levels = (energy - lowest) / width, energy / FINEST_LEVEL
    resolved = jnp.all(~alive | ((position == jnp.floor(position)) & (levels == jnp.floor(levels))))

    groups = ceil_div(len(energy), _REPLICAS_A_SUM)
    group = jnp.arange(len(energy), dtype=jnp.int32) // _REPLICAS_A_SUM
    cell = group * bins + jnp.clip(position.astype(jnp.int32), 0, bins - 1)

    def added(values: Array) -> Array:
        cells = jnp.zeros((groups * bins, *values.shape[1:]), values.dtype)
        cells = cells.at[cell].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
        return tree_sum(cells.reshape(groups, bins, *values.shape[1:]), axis=0)

    resolved &= jnp.isfinite(needed)
    return {"lowest": lowest, "width": width, "resolved": resolved, "counts": added(counts), "sums": added(powers)}


def evenly_spaced(key: Array, count: int, size: Array) -> Array:
    """`count` indices below `size`. The random offset gives every index the same chance."""
    whole, rest = jnp.divmod(size, count)
    steps = jnp.arange(count, dtype=jnp.int32)
    offset = (random_words(key) % jnp.maximum(size, 1).astype(jnp.uint32)).astype(jnp.int32)
    return steps * whole + (steps * rest + offset) // count


def _powers(values: Array, order: int) -> Array:
    """The first `order` powers along a new axis 1. A CPU vectorises this selection, but not a concatenation."""
    place = lax.broadcasted_iota(jnp.int32, (len(values), order, values.shape[1]), 1)
    return math.prod(
        (jnp.where(place >= power, values[:, None], 1) for power in range(1, order)), start=values[:, None]
    )


@in_cpp.where_possible(in_cpp.summarise)
def summarise(settings: Settings, key: Array, observables: dict[str, Array], family_ends: Array) -> in_cpp.Summary:
    """The moments and the histogram of a population. The step fills in their influence and drift later.

    Powers are centred, because ⟨x²⟩ - ⟨x⟩² would cancel, and scaled, because x⁴ would overflow.
    """
    slots, order, block_ends = settings.slots, settings.moments, genealogy.block_ends(family_ends, settings.blocks)
    alive, counts = genealogy.living(family_ends, slots), genealogy.lengths(block_ends)
    rows = [observables[name].reshape(slots, -1).T for name in settings.system.columns]
    values = jnp.concatenate([jnp.zeros((0, slots), float_dtype()), *rows])
    if len(values) == 0:
        nothing = jnp.zeros(0, values.dtype)
        return Moments(nothing, nothing, counts, jnp.zeros((len(counts), 0, order), values.dtype), None, None), None

    lowest, highest, total = _extremes(values, alive[None], jnp.where(alive[None], values, 0))
    centre = jnp.clip(total / block_ends[-1], lowest, highest)
    scale = jnp.where(highest - lowest > 0, highest - lowest, 1)  # the difference of two tiny numbers can round to 0
    deviations = unfused(lambda: jnp.where(alive[None], (values - centre[:, None]) / scale[:, None], 0))
    powers = unfused(lambda: _powers(deviations, order))
    powers = unfused(jnp.transpose, powers.reshape(-1, slots))

    sums = genealogy.sum_in_blocks(powers, block_ends).reshape(len(counts), -1, order)
    moments = Moments(centre, scale, counts, sums, None, None)
    if not settings.energy_bins:
        return moments, None
    bins = binned(observables["energy"], alive.astype(jnp.int32), powers, settings.energy_bins)
    bins["sums"] = bins["sums"].reshape(settings.energy_bins, -1, order)
    if not settings.sampled:
        return moments, Histogram(**bins, sample=values.T[:0], sample_blocks=jnp.zeros(0, jnp.int8))
    chosen = evenly_spaced(key, settings.sampled, block_ends[-1])
    blocks = 1 + (block_ends[None] <= chosen[:, None]).sum(1, dtype=jnp.int32)
    return moments, Histogram(**bins, sample=take_rows(values.T, chosen), sample_blocks=blocks.astype(jnp.int8))
