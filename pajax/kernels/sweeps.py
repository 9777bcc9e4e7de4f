"""Copy parents, sweep and measure a packed population, one cache-sized tile at a time."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import ceil_div, float_dtype, pad_to_multiple
from pajax.kernels.block import Block, BlockUpdate
from pajax.kernels.packing import WORD, count_in_words, slices_to_tile, take_tile, tile_to_slices
from pajax.kernels.plan import Group, Plan
from pajax.kernels.real_bonds import real_energy, real_update
from pajax.kernels.threefry import random_words, threefry
from pajax.kernels.unit_bonds import unit_energy, unit_update
from pajax.kernels.xla import on_all_cores, take_rows, unfused

TILE_WORDS = 2**17
_VECTOR_LANES = 16


class Spins(NamedTuple):
    packed: Array  # (tiles, words, 32, lanes)
    energy: Array  # (replicas,)
    down: Array  # (replicas,), the number of down spins

    @classmethod
    def unmeasured(cls, packed: Array, replicas: int) -> "Spins":
        return cls(packed, jnp.zeros(replicas, float_dtype()), jnp.zeros(replicas, jnp.int32))


def tiling(replicas: int, words: int) -> tuple[int, int]:
    """The number of tiles on a CPU, and the lanes in each: whole vectors, unless there are very few."""
    lanes = ceil_div(replicas, WORD)
    if lanes <= _VECTOR_LANES // 2:
        return 1, 1 << (lanes - 1).bit_length()
    vectors = ceil_div(lanes, _VECTOR_LANES)
    tiles = ceil_div(vectors, max(1, TILE_WORDS // (words * WORD * _VECTOR_LANES)))
    return tiles, ceil_div(vectors, tiles) * _VECTOR_LANES


def random_population(key: Array, replicas: int, num_spins: int) -> Array:
    """Uniform spins, padded to whole tiles."""
    words = ceil_div(num_spins, WORD)
    tiles, lanes = tiling(replicas, words)
    tile, word, bit, lane = (lax.broadcasted_iota(jnp.uint32, (tiles, words, WORD, lanes), a) for a in range(4))
    key_words = list(random_words(key, 4))
    random = threefry(key_words, (word, bit, np.uint32(0), tile * lanes + lane))[0]
    return jnp.where(word == words - 1, random & np.uint32(0xFFFFFFFF >> (-num_spins % WORD)), random)


def _sweep_group(
    slices: Array,
    group: Group,
    update: BlockUpdate,
    sweeps: tuple[Array, Array | int],
    first_lane: Array,
    key: Sequence[Array],
    threaded: bool,
) -> Array:
    """Pass over one group in sweeps `sweeps[0]` to `sweeps[0] + sweeps[1]`."""
    blocks, _, size = group.neighbours.shape

    def written(slices: Array, words: Array, slot: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(slices, words, slot, 0, allow_negative_indices=False)

    # A block's new words are written in the next iteration. Otherwise XLA fuses the update with the
    # write, and has to copy the whole tile for each block.
    def visit(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slices = written(*carry)
        index = jnp.asarray(index, jnp.int32)
        index = on_all_cores(index) if threaded else index
        sweep, number = lax.div(index, np.int32(blocks)), lax.rem(index, np.int32(blocks))
        slot = group.first_slot + number * size
        own = lax.dynamic_slice_in_dim(slices, slot, size, allow_negative_indices=False)
        return (slices, update(Block(slices, own, number, slot, first_lane, sweeps[0] + sweep, key, threaded)), slot)

    start = (slices, slices[group.first_slot : group.first_slot + size], jnp.int32(group.first_slot))
    slices, words, slot = lax.fori_loop(0, sweeps[1] * blocks, visit, start)
    return unfused(lambda slices: written(slices, words, slot), slices)


def sweep_population(
    key: Array,
    packed: Array,
    parents: Array,
    beta: Array,
    sweeps: Array,
    *,
    plan: Plan,
    couplings: Array,
    unit: bool,
    update: str,
) -> Spins:
    """Replica j becomes a copy of replica `parents[j]`, swept `sweeps` times at `beta`.

    `couplings` has an entry for each bond of the plan; `unit` promises that all are ±1.
    """
    key_words = list(random_words(key, 4))
    updates = [
        (unit_update if unit and group.narrow else real_update)(group, couplings, beta, update) for group in plan.groups
    ]
    not_ghost = (np.arange(plan.slots) < plan.slots - 1)[:, None]

    def sweep_tile(tile_parents: Array, first_lane: Array, threaded: bool) -> Spins:
        slices = tile_to_slices(unfused(functools.partial(take_tile, packed), tile_parents))
        slices = jnp.where(not_ghost, take_rows(slices, plan.site_of_slot), np.uint32(0))
        visit = functools.partial(_sweep_group, first_lane=first_lane, key=key_words, threaded=threaded)

        def one_sweep(sweep: Array, slices: Array) -> Array:
            for group, group_update in zip(plan.groups, updates, strict=True):
                slices = visit(slices, group, group_update, (sweep, 1))
            return slices

        if len(updates) == 1:
            slices = visit(slices, plan.groups[0], updates[0], (jnp.int32(0), sweeps))
        else:
            slices = lax.fori_loop(0, sweeps, one_sweep, slices)
        swept = slices_to_tile(take_rows(slices, plan.slot_of_site))
        if len(couplings) == 0:
            energy = jnp.zeros(len(tile_parents), couplings.dtype)
        else:
            energy = (unit_energy if unit else real_energy)(slices, plan.bond_slots, couplings)
        return Spins(swept, energy, count_in_words(swept).T.reshape(-1))

    tiles, words, _, lanes = packed.shape

    def tile_by_tile(padded_parents: Array) -> Spins:
        first_lanes = jnp.arange(tiles, dtype=jnp.int32) * lanes
        threaded = lanes * max(group.bonds.shape[2] for group in plan.groups) >= TILE_WORDS // 16
        swept = lax.map(
            lambda tile: sweep_tile(tile[0], tile[1], threaded), (padded_parents.reshape(tiles, -1), first_lanes)
        )
        return Spins(swept.packed, swept.energy.reshape(-1), swept.down.reshape(-1))

    def all_at_once(padded_parents: Array) -> Spins:
        swept = sweep_tile(padded_parents, jnp.int32(0), False)
        return swept._replace(packed=jnp.moveaxis(swept.packed.reshape(words, WORD, tiles, lanes), 2, 0))

    padded_parents = pad_to_multiple(parents, tiles * lanes * WORD)
    swept = lax.platform_dependent(padded_parents, cpu=tile_by_tile, default=all_at_once)
    return Spins(swept.packed, swept.energy[: len(parents)], swept.down[: len(parents)])
