"""The loops over sweeps, and over the blocks of sites within one."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, PyTree, float_dtype, namespace
from pajax._loops import if_active
from pajax._xla import on_all_cores, take_rows, unfused
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.changes import changed_spins
from pajax.engines.xla.packing import slices_to_tile, tile_to_slices
from pajax.engines.xla.plan import Group, Plan


class Swept(NamedTuple):
    slices: Array
    changes: Array | None  # the spins that a replica's visits have changed, on average; None if they are not counted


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
    counted: AnyArray | None = None,
) -> Swept:
    """`updates` has an entry for each group of the plan, and `afterwards(sweeps, number, active, slices)` ends a sweep.

    `counted` marks the sites whose changes are to be counted.

    A block's new words are written only when the next block begins. Otherwise XLA fuses the update with the
    write, and has to copy the whole tile for each block.
    """

    def last(group: Group) -> AnyArray:
        return sweeps.in_order(len(group.slots) - 1, len(group.slots))

    def changes_with(now: Swept, words: Array, group: Group, number: AnyArray) -> Array | None:
        if counted is None:
            return None
        in_blocks = namespace(counted).where(group.sites >= 0, counted[group.sites], False)
        own = lax.dynamic_index_in_dim(in_blocks, number, keepdims=False, allow_negative_indices=False)
        return now.changes + changed_spins(_words_of(now.slices, group, number), words, own)  # type: ignore[operator]

    def begun(now: Swept, group: Group) -> tuple[Swept, Array]:
        return now, _words_of(now.slices, group, last(group))

    def ended(carry: tuple[Swept, Array], group: Group) -> Swept:
        slices = unfused(lambda slices, words: _written(slices, words, group, last(group)), carry[0].slices, carry[1])
        return Swept(slices, changes_with(*carry, group, last(group)))

    def over_blocks(group: Group, update: BlockUpdate, sweep: Array, active: Array | bool, carry: PyTree) -> PyTree:
        blocks = np.int32(len(group.slots))

        def visit(number: Array, carry: tuple[Swept, Array]) -> tuple[Swept, Array]:
            now, unwritten = carry
            number = on_all_cores(number) if sweeps.on_cpu and unwritten.size >= _WORDS_WORTH_THREADS else number
            earlier = sweeps.in_order(lax.rem(number + (blocks - 1), blocks), blocks)
            slices, number = _written(now.slices, unwritten, group, earlier), sweeps.in_order(number, blocks)
            own = _words_of(slices, group, number)
            new = update(Block(slices, own, number, _first_slot(group, number), first_lane, sweep, key, sweeps.on_cpu))
            return Swept(slices, changes_with(now, unwritten, group, earlier)), if_active(active, new, own)

        return lax.fori_loop(
            np.int32(0), blocks, visit, carry, unroll=not sweeps.on_cpu and len(group.slots) <= MOST_UNROLLED
        )

    def over_groups(sweep: Array, active: Array | bool, now: Swept) -> Swept:
        def over_group(group: Group, update: BlockUpdate, now: Swept) -> Swept:
            return ended(over_blocks(group, update, sweep, active, begun(now, group)), group)

        parts: list[Callable] = [
            functools.partial(over_group, *each) for each in zip(plan.groups, updates, strict=True)
        ]
        if afterwards:
            parts.append(lambda now: now._replace(slices=afterwards(sweeps, sweep, active, now.slices)))
        for part in parts[::-1] if sweeps.backwards else parts:
            now = part(now)
        return now

    start = Swept(slices, None if counted is None else jnp.zeros((), float_dtype()))
    if len(updates) > 1 or afterwards:
        return sweeps.repeat(over_groups, start)
    (group,), (update,) = plan.groups, updates
    return ended(sweeps.repeat(functools.partial(over_blocks, group, update), begun(start, group)), group)


def into_slots(tile: Array, plan: Plan, planes: int | None = None) -> Array:
    """`(slots, lanes)`, or `(slots, planes, lanes)`."""
    rows = plan.site_of_slot
    if planes:
        rows = rows[:, None] + len(plan.slot_of_site) * np.arange(planes, dtype=np.int32)
    not_ghost = lax.broadcasted_iota(jnp.int32, (*rows.shape, tile.shape[-1]), 0) < plan.slots - 1
    return jnp.where(not_ghost, take_rows(tile_to_slices(tile), rows), np.uint32(0))


def out_of_slots(slices: Array, plan: Plan) -> Array:
    planes = math.prod(slices.shape[1:-1])
    rows = plan.slot_of_site * planes + np.arange(planes, dtype=np.int32)[:, None]
    return slices_to_tile(take_rows(slices.reshape(-1, slices.shape[-1]), rows.ravel()))
