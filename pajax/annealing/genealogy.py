"""Families: the descendants of one first replica. They stand side by side, so their ends describe them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import float_dtype, pad_to_multiple, tree_sum
from pajax._xla import by_platform, reduced, take_rows, unfused

_CHUNK = 32
_MOST_MASKED = 64  # columns


def living(family_ends: Array, slots: int) -> Array:
    """Which slots hold a replica. The others are padding."""
    return jnp.arange(slots) < family_ends[-1]


def inherit(family_ends: Array, copy_ends: Array) -> Array:
    """Where the families end after resampling."""
    return jnp.where(family_ends > 0, take_rows(copy_ends, jnp.maximum(family_ends - 1, 0)), 0)


def lengths(ends: Array) -> Array:
    """The lengths of the stretches that have these ends, along the first axis."""
    return ends - jnp.pad(ends[:-1], [(1, 0), *[(0, 0)] * (ends.ndim - 1)])


def family_statistics(family_ends: Array) -> dict[str, Array]:
    sizes = lengths(family_ends)
    # In floating point, because the square of a size overflows int32 from 46341 on.
    real_sizes, size = sizes.astype(float_dtype()), family_ends[-1].astype(float_dtype())
    summed = [real_sizes**2, real_sizes * jnp.log(jnp.maximum(real_sizes, 1)), jnp.minimum(sizes, 1)]
    squares, entropy, families, largest = reduced(sum=summed, max=[sizes])
    return {"rho_t": squares / size, "rho_s": jnp.exp(entropy / size), "families": families, "largest_family": largest}


def block_ends(family_ends: Array, blocks: int) -> Array:
    """Where the blocks end. A block is a fixed set of families, so no family is ever cut in two."""
    population = len(family_ends)
    return family_ends[np.arange(1, blocks + 1) * population // blocks - 1]


def _by_masks(values: Array, ends: Array) -> Array:
    """Each block looks at all replicas. On a GPU that takes less time than starting more kernels would."""
    place = jnp.arange(len(values))[None]
    inside = (place < ends[:, None]) & (place >= (ends - lengths(ends))[:, None])
    return jnp.where(inside[:, None], values.T[None], 0).sum(-1)


def _by_chunks(values: Array, ends: Array) -> Array:
    """A running total of chunks of replicas, corrected by the part of a chunk in which each block ends."""
    chunks = unfused(lambda: pad_to_multiple(values, _CHUNK)).reshape(-1, _CHUNK, values.shape[1])
    before = jnp.pad(jnp.cumsum(tree_sum(chunks, axis=1), axis=0), ((1, 0), (0, 0)))
    chunk, inside = jnp.divmod(ends, _CHUNK)
    cut = take_rows(chunks, jnp.minimum(chunk, len(chunks) - 1))
    partial = tree_sum(jnp.where(jnp.arange(_CHUNK)[None, :, None] < inside[:, None, None], cut, 0), axis=1)
    return lengths(take_rows(before, chunk) + partial)


def sum_in_blocks(values: Array, ends: Array) -> Array:
    """Sums of `(replicas, columns)` between the ends, as accurate for millions of replicas as for few."""
    return by_platform(
        values, ends, cpu=_by_chunks, default=_by_masks if values.shape[1] <= _MOST_MASKED else _by_chunks
    )


def shares_gained(expected: Array, family_ends: Array, blocks: int) -> Array:
    """For each block, its share of the weight less its share of the replicas.

    Summed over the steps, this is the block's first-order contribution to the error of ln Z.
    """
    ends = block_ends(family_ends, blocks)
    copies = sum_in_blocks(expected[:, None], ends)[:, 0]
    return copies / len(family_ends) - lengths(ends).astype(expected.dtype) / ends[-1]
