"""The loops over sweeps, and over the blocks of sites within one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, PyTree
from pajax._loops import if_active
from pajax._xla import on_all_cores, take_rows, unfused
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.changes import ChangeCount
from pajax.engines.xla.packing import slices_to_tile, tile_to_slices
from pajax.engines.xla.plan import Group, Plan


class Swept(NamedTuple):
    slices: Array
    accepted: AnyArray  # the share of the visits that changed a spin, times the sweeps; None if it is not counted


# A kernel's sweeps of one tile: from its slices, its first lane, and a function that gives its energies.
Sweeper = Callable[[Array, Array, Sweeps, Callable[[], Array]], Swept]

_WORDS_WORTH_THREADS = 2**13
MOST_UNROLLED = 4  # blocks; on a GPU, counting them takes kernels of its own


def _first_slot(group: Group, number: AnyArray) -> AnyArray:
    return int(group.slots[0, 0]) + number * group.slots.shape[1]


def _words_of(slices: Array, group: Group, number: AnyArray) -> Array:
    start, size = _first_slot(group, number), group.slots.shape[1]
    return lax.dynamic_slice_in_dim(slices, start, size, allow_negative_indices=False)


def _written(slices: Array, words: Array, group: Group, number: AnyArray) -> Array:
    return lax.dynamic_update_slice_in_dim(slices, words, _first_slot(group, number), 0, allow_negative_indices=False)


def sweep_slices(
    slices: Array,
    plan: Plan,
    updates: Sequence[BlockUpdate],
    sweeps: Sweeps,
    key: Sequence[Array],
    first_lane: Array,
    afterwards: Callable[[Sweeps, Array, Array | bool, Array], Array] | None = None,
    site_shares: AnyArray | None = None,
) -> Swept:
    """`updates` has an entry for each group of the plan, and `afterwards(sweeps, number, active, slices)` ends a sweep.

    With `site_shares`, the changes that the updates make are counted.

    A block's new words are written only when the next block begins. Otherwise XLA fuses the update with the
    write, and has to copy the whole tile for each block.
    """

    def last(group: Group) -> AnyArray:
        return sweeps.in_order(len(group.slots) - 1, len(group.slots))

    def begun(slices: Array, group: Group) -> tuple[Array, Array]:
        return slices, _words_of(slices, group, last(group))

    def ended(carry: tuple[Array, Array], group: Group) -> Array:
        return unfused(lambda slices, words: _written(slices, words, group, last(group)), *carry)

    def over_blocks(group: Group, update: BlockUpdate, sweep: Array, active: Array | bool, carry: PyTree) -> PyTree:
        blocks = np.int32(len(group.slots))

        def visit(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            number = on_all_cores(number) if sweeps.on_cpu and carry[1].size >= _WORDS_WORTH_THREADS else number
            slices = _written(*carry, group, sweeps.in_order(lax.rem(number + (blocks - 1), blocks), blocks))
            number = sweeps.in_order(number, blocks)
            own = _words_of(slices, group, number)
            new = update(Block(slices, own, number, _first_slot(group, number), first_lane, sweep, key, sweeps.on_cpu))
            return slices, if_active(active, new, own)

        return lax.fori_loop(
            np.int32(0), blocks, visit, carry, unroll=not sweeps.on_cpu and len(group.slots) <= MOST_UNROLLED
        )

    def over_groups(sweep: Array, active: Array | bool, carry: tuple) -> tuple:
        slices, count = carry
        if afterwards and sweeps.backwards:
            slices = afterwards(sweeps, sweep, active, slices)
            count = count and count.ignoring(slices)
        for group, update in list(zip(plan.groups, updates, strict=True))[:: -1 if sweeps.backwards else 1]:
            slices = ended(over_blocks(group, update, sweep, active, begun(slices, group)), group)
        count = count and count.after(slices)
        if afterwards and not sweeps.backwards:
            slices = afterwards(sweeps, sweep, active, slices)
            count = count and count.ignoring(slices)
        return slices, count

    def over_the_only_group(sweep: Array, active: Array | bool, carry: tuple) -> tuple:
        """The last block of one sweep is written when the next sweep begins."""
        slices, unwritten = over_blocks(plan.groups[0], updates[0], sweep, active, carry[:2])
        return slices, unwritten, carry[2] and carry[2].after(slices)

    count = None if site_shares is None else ChangeCount.starting_from(slices)
    if len(updates) > 1 or afterwards:
        slices, count = sweeps.repeat(over_groups, (slices, count))
    else:
        slices, unwritten, count = sweeps.repeat(over_the_only_group, (*begun(slices, plan.groups[0]), count))
        slices = ended((slices, unwritten), plan.groups[0])
        count = count and count.after(slices)
    return Swept(slices, count and count.mean(plan.on_slots(site_shares)))


def into_slots(tile: Array, plan: Plan, planes: int | None = None) -> Array:
    """Reorders a tile from sites to the plan's slots: `(slots, lanes)`, or `(slots, planes, lanes)`."""
    rows = plan.site_of_slot
    if planes:
        rows = rows[:, None] + len(plan.slot_of_site) * np.arange(planes, dtype=np.int32)
    not_ghost = lax.broadcasted_iota(jnp.int32, (*rows.shape, tile.shape[-1]), 0) < plan.slots - 1
    return jnp.where(not_ghost, take_rows(tile_to_slices(tile), rows), np.uint32(0))


def out_of_slots(slices: Array, plan: Plan) -> Array:
    planes = math.prod(slices.shape[1:-1])
    rows = plan.slot_of_site * planes + np.arange(planes, dtype=np.int32)[:, None]
    return slices_to_tile(take_rows(slices.reshape(-1, slices.shape[-1]), rows.ravel()))
