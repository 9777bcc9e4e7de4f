"""Spin updates and energies for any couplings and fields. Spins stay packed; sums are floating point."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, ceil_div, pad_to_multiple, tree_sum
from pajax._xla import by_platform, total, unfused
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.packing import bit_positions, product_of
from pajax.engines.xla.plan import NARROW_DEGREE, Group
from pajax.models.moves.local import Local
from pajax.records.words import WORD

_CHUNK = 16  # bonds that are added in one kernel
_REPLICAS_A_DRAW = 4
_WIDEST_FORMULA_ON_A_GPU = 16  # bonds; a sum along an axis takes more kernels, and a wider formula is slow to compile


def uniform_of(random: Array, dtype: np.dtype) -> Array:
    return ((random >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def _signed(coupling: Array, differ: Array, bit: AnyArray) -> Array:
    """J s s' for the replica at `bit`, given the XOR of the sites' words."""
    return jnp.where((differ & (np.uint32(1) << bit)) != 0, -coupling, coupling)


def _bond_sums(slices: Array, ends: Sequence[AnyArray], couplings: Array) -> Array:
    """Σ J Π s over axis 0 of `(terms, n)` tables, for every replica: `(n, 32, lanes)`."""

    def signed(couplings: Array, differ: Array) -> Array:
        differ = differ[..., None, :]
        return _signed(couplings[..., None, None], differ, bit_positions(WORD, differ.ndim - 2, differ.ndim))

    def add_chunk(so_far: Array, chunk: list[Array]) -> tuple[Array, None]:
        # Inside the formula, a CPU would fetch the words again for each of their bits.
        differ = unfused(lambda: product_of(slices, chunk[1:]))
        return so_far + add_all(list(map(signed, chunk[0], differ))), None

    def chunk_by_chunk() -> Array:
        count = couplings.shape[1]
        chunks = [pad_to_multiple(table, _CHUNK).reshape(-1, _CHUNK, count) for table in (couplings, *ends)]
        return lax.scan(add_chunk, jnp.zeros((count, WORD, slices.shape[1]), couplings.dtype), chunks)[0]

    return by_platform(cpu=chunk_by_chunk, default=lambda: signed(couplings, product_of(slices, ends)).sum(0))


def real_update(group: Group, couplings: Array, fields: Array | None, beta: Array, move: Local) -> BlockUpdate:
    links = group.joined
    strengths = links.of_rows(2 * beta * couplings)
    own_fields = None if fields is None else group.of_sites(2 * beta * fields)

    def updated(block: Block) -> Array:
        strength, count = block.pick(strengths), WORD // _REPLICAS_A_DRAW
        # On a GPU, masks that are computed would each take a kernel.
        draws = bit_positions(count, 0, 3) if block.on_cpu else np.arange(count, dtype=np.uint32)[:, None, None]
        narrow = len(strength) <= (NARROW_DEGREE if block.on_cpu else _WIDEST_FORMULA_ON_A_GPU)
        if not narrow:
            own_slots = block.first_slot + lax.broadcasted_iota(jnp.int32, strength.shape, 1)
            sums = _bond_sums(block.slices, [own_slots, *map(block.pick, links.others)], strength).swapaxes(0, 1)

        def flips_of_draws() -> Array:
            pairs = list(zip(strength, block.products(links.others), strict=True)) if narrow and links.width else []
            bonds = [(row, block.own ^ other) for row, other in pairs]
            bonds += [] if own_fields is None else [(block.pick(own_fields), block.own)]
            flips = []
            for offset, random in enumerate(block.random(draws)):
                bits = draws + np.uint32(offset * len(draws))
                costs = [_signed(row[None, :, None], differ[None], bits) for row, differ in bonds]
                costs += [] if narrow else [sums[offset * len(draws) : (offset + 1) * len(draws)]]
                chance = move.chance(add_all(costs))
                flip = uniform_of(random, beta.dtype) <= (move.tried * jnp.minimum(chance, 1) if move.lazy else chance)
                flips.append(jnp.where(flip, np.uint32(1) << bits, np.uint32(0)))
            return add_all(flips)

        return block.own ^ total(unfused(flips_of_draws), 0)

    return updated


def real_energy(slices: Array, ends: np.ndarray, couplings: Array) -> Array:
    # Many short sums side by side round less than one long one.
    columns = min(32, math.isqrt(ceil_div(len(couplings), _CHUNK)))
    strengths, *padded = (pad_to_multiple(table, columns).reshape(-1, columns) for table in (couplings, *ends))
    return -tree_sum(_bond_sums(slices, padded, strengths), axis=0).T.reshape(-1)
