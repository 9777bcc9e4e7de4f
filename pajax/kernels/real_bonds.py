"""Spin updates and energies for any couplings and fields. Spins stay packed; sums are floating point."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, ceil_div, pad_to_multiple, tree_sum
from pajax.kernels.block import Block, BlockUpdate, flip_probability
from pajax.kernels.packing import WORD, bit_positions
from pajax.kernels.plan import CHUNK, Group
from pajax.kernels.xla import on_all_cores, take_rows

_REPLICAS_A_DRAW = 4


def _signed(coupling: Array, differ: Array, bit: AnyArray) -> Array:
    """J s s' for the replica at `bit`, given the XOR of the two sites' words."""
    return jnp.where((differ & (np.uint32(1) << bit)) != 0, -coupling, coupling)


def _bond_sums(slices: Array, first: AnyArray, second: AnyArray, couplings: Array) -> Array:
    """Σ J s s' over axis 0 of three `(terms, n)` tables, for every replica: `(n, 32, lanes)`."""
    terms, count = couplings.shape
    chunks = [jnp.reshape(table, (terms // CHUNK, CHUNK, count)) for table in (first, second, couplings)]
    bits = bit_positions(WORD, 1, 3)

    def add_chunk(total: Array, chunk: list[Array]) -> tuple[Array, None]:
        products = [
            _signed(coupling[:, None, None], (take_rows(slices, i) ^ take_rows(slices, j))[:, None], bits)
            for i, j, coupling in zip(*chunk, strict=True)
        ]
        return total + add_all(products), None

    return lax.scan(add_chunk, jnp.zeros((count, WORD, slices.shape[1]), couplings.dtype), chunks)[0]


def real_update(group: Group, couplings: Array, beta: Array, update: str) -> BlockUpdate:
    # A zero stands first, for the absent bonds.
    strengths = take_rows(jnp.pad(2 * beta * couplings, (1, 0)), group.bonds + 1)

    def updated(block: Block) -> Array:
        neighbours, strength = block.pick(group.neighbours), block.pick(strengths)
        if not group.narrow:
            own_slots = block.first_slot + lax.broadcasted_iota(jnp.int32, neighbours.shape, 1)
            sums = _bond_sums(block.slices, own_slots, neighbours, strength)

        def beta_cost(bit: Array) -> Array:
            if not group.narrow:
                return lax.dynamic_index_in_dim(sums, bit, axis=1, keepdims=False)
            return add_all(
                [
                    _signed(row[:, None], block.own ^ take_rows(block.slices, slots), bit)
                    for slots, row in zip(neighbours, strength, strict=True)
                ]
            )

        def flip_some(words: Array, draw: Array) -> tuple[Array, None]:
            draw = on_all_cores(draw) if block.threaded else draw
            for offset, random in enumerate(block.random(draw)):
                bit = draw * np.uint32(_REPLICAS_A_DRAW) + np.uint32(offset)
                uniform = ((random >> 1).astype(jnp.int32).astype(beta.dtype) + 0.5) * 2.0**-31
                flip = uniform <= flip_probability(beta_cost(bit), update)
                words ^= jnp.where(flip, np.uint32(1) << bit, np.uint32(0))
            return words, None

        return lax.scan(flip_some, block.own, jnp.arange(WORD // _REPLICAS_A_DRAW, dtype=jnp.uint32))[0]

    return updated


def real_energy(slices: Array, bond_slots: np.ndarray, couplings: Array) -> Array:
    # Many short sums side by side round less than one long one.
    columns = min(32, math.isqrt(ceil_div(len(couplings), CHUNK)))
    first, second, strengths = (
        pad_to_multiple(table, CHUNK * columns).reshape(-1, columns) for table in (*bond_slots, couplings)
    )
    return -tree_sum(_bond_sums(slices, first, second, strengths), axis=0).T.reshape(-1)
