"""Sweeps under an umbrella, with kernels that know none.

A block of ordinary sweeps is a proposal, which each replica accepts or rejects by the umbrella's quadratic term. That
is right only if the block keeps detailed balance, which sweeps in a fixed order do not. So its second half makes the
moves of its first half in reverse order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import float_dtype
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax.engines.protocol import Sweeps
from pajax.records.umbrellas import Umbrella


class Held(NamedTuple):
    """A population under an umbrella, with the replicas along axis 0."""

    stored: Array
    energy: Array


def in_blocks(
    swept: Callable[[Array, Array, Sweeps], Held], key: Array, start: Held, count: Array, umbrella: Umbrella
) -> tuple[Array, Array]:
    """The stored replicas after at least `count` sweeps, and the share of the blocks that each one accepted.

    `swept(key, stored, sweeps)` makes the ordinary ones.
    """
    blocks = -(-count // jnp.maximum(umbrella.block, 2))
    half = -(-count // jnp.maximum(2 * blocks, 1))

    def one_block(number: Array, carry: tuple[Held, Array]) -> tuple[Held, Array]:
        (now, taken), (there, back, shared, test) = carry, as_key(random_words(key, 4, 2, stream=number))
        halfway = swept(there, now.stored, Sweeps(half, shared=shared)).stored
        then = swept(back, halfway, Sweeps(half, backwards=True, shared=shared))
        uniform = (random_words(test, len(taken)) + 0.5) * 2.0**-32
        accepted = uniform <= jnp.exp(umbrella.penalty(now.energy) - umbrella.penalty(then.energy))
        chosen: Any = functools.partial(jax.vmap(jnp.where), accepted)
        return jax.tree.map(chosen, then, now), taken + accepted

    end, taken = lax.fori_loop(jnp.int32(0), blocks, one_block, (start, jnp.zeros(len(start.energy), float_dtype())))
    return end.stored, jnp.where(blocks > 0, taken / jnp.maximum(blocks, 1), 1)
