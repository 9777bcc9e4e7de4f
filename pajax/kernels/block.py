"""What the updates for unit and for real couplings have in common."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import AnyArray
from pajax.kernels.threefry import threefry


def flip_probability(beta_cost: Array, update: str) -> Array:
    """From β ΔE. Values above 1 mean certainty."""
    return jnp.exp(-beta_cost) if update == "metropolis" else jax.nn.sigmoid(-beta_cost)


class Block(NamedTuple):
    """The sites about to be updated, in one tile of the population."""

    slices: Array  # (slots, lanes)
    own: Array  # (size, lanes)
    number: Array  # within the group
    first_slot: Array
    first_lane: Array
    sweep: Array
    key: Sequence[Array]
    threaded: bool  # large enough to be worth several CPU cores

    def pick(self, table: AnyArray) -> Array:
        return lax.dynamic_index_in_dim(table, self.number, keepdims=False, allow_negative_indices=False)

    def random(self, draw: AnyArray) -> list[Array]:
        """Four random words for each word of the block.

        Slot, sweep, draw and lane have a counter word each, so no counter wraps or repeats, and a replica
        gets the same numbers however the population is tiled.
        """
        slot, lane = (lax.broadcasted_iota(jnp.uint32, self.own.shape, axis) for axis in (0, 1))
        first_slot, sweep, draw, first_lane = (
            jnp.asarray(part).astype(jnp.uint32) for part in (self.first_slot, self.sweep, draw, self.first_lane)
        )
        return threefry(self.key, (slot + first_slot, sweep, draw, lane + first_lane))


BlockUpdate = Callable[[Block], Array]
