"""What an update sees of a sweep."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray
from pajax._threefry import threefry
from pajax._xla import as_wide_as, take_rows, unfused
from pajax.engines.xla.packing import product_of


class Block(NamedTuple):
    """The sites about to be updated, in one tile of the population."""

    slices: Array  # (slots, lanes), or (slots, planes, lanes)
    own: Array  # the block's part of them
    number: AnyArray  # within the group
    first_slot: Array
    first_lane: Array
    sweep: Array
    key: Sequence[Array]
    on_cpu: bool = True

    def pick(self, table: AnyArray) -> Array:
        return lax.dynamic_index_in_dim(table, self.number, keepdims=False, allow_negative_indices=False)

    def products(self, others: Sequence[AnyArray]) -> list[Array]:
        """For each link, the product of its other spins, from tables `(blocks, width, size)` of their slots."""
        return [product_of(self.slices, slots) for slots in zip(*map(self.pick, others), strict=True)]

    def own_planes(self) -> list[Array]:
        """Copies of the block's planes, since a CPU does not vectorise a long formula that reads slices of a slice."""
        rows, planes = self.slices.reshape(-1, self.slices.shape[-1]), self.own.shape[1]
        first = (self.first_slot + jnp.arange(len(self.own), dtype=jnp.int32)) * planes
        return [unfused(lambda plane=plane: take_rows(rows, first + plane)) for plane in range(planes)]

    def random(self, draw: AnyArray = 0) -> list[Array]:
        """Four random words for each word of the block.

        Slot, sweep, draw and lane have a counter word each, so no counter wraps or repeats, and a replica
        gets the same numbers however the population is tiled.
        """
        shape = (*np.shape(draw)[:-2], len(self.own), self.own.shape[-1])
        slot, lane = (lax.broadcasted_iota(jnp.uint32, shape, len(shape) + axis) for axis in (-2, -1))
        first_slot, sweep, draw, first_lane = (
            jnp.asarray(part).astype(jnp.uint32) for part in (self.first_slot, self.sweep, draw, self.first_lane)
        )
        key, counter = self.key, (slot + first_slot, sweep, draw, lane + first_lane)
        if not self.on_cpu:
            words = self.own if self.own.ndim == 2 else self.own[:, 0]
            key = as_wide_as(words.reshape(*[1] * (len(shape) - 2), *shape[-2:]), key, sweep)
        return threefry(key, counter)


BlockUpdate = Callable[[Block], Array]
