"""The bit layouts of a population. A set bit is a down spin.

A word of a replica holds 32 sites: bit b of word w is site 32 w + b, and bits past the last site are clear. Spins with
more than two states have several planes of such words, one after another.

- Between steps, `(tiles, words, 32, lanes)`: entry `[t, w, k, l]` is word w of replica 32 (t lanes + l) + k.
- During sweeps, slices `(sites, lanes)` of one tile: bit k of lane l belongs to the tile's replica 32 l + k.

One is the other with each 32x32 bit matrix transposed, so nothing is transposed in memory.
"""

import functools
import operator
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, pad_to_multiple, tree_sum
from pajax._xla import by_platform, take_rows, total, unfused
from pajax.records.words import WORD

NIBBLE_TERMS = 15


def bit_positions(count: int, axis: int, ndim: int, step: int = 1) -> Array:
    """0, step, 2 step, ... as uint32 along one axis, shaped to broadcast."""
    shape = [count if index == axis else 1 for index in range(ndim)]
    return lax.broadcasted_iota(jnp.uint32, shape, axis) * np.uint32(step)


def fill_word(condition: AnyArray) -> Array:
    """All ones where the condition holds, and all zeros elsewhere."""
    return jnp.where(condition, np.uint32(0xFFFFFFFF), np.uint32(0))


def take_words(packed: Array, replicas: Array) -> Array:
    """The words of the given replicas, `(words, len(replicas))`."""
    tiles, words, _, lanes = packed.shape

    def locate(replicas: Array) -> Array:
        replicas, count = replicas.astype(jnp.uint32), np.uint32(lanes)
        lane, bit = replicas >> 5, replicas & (WORD - 1)
        return jnp.stack([lax.div(lane, count), bit * count + lax.rem(lane, count)], axis=1)

    axes = lax.GatherDimensionNumbers(offset_dims=(0,), collapsed_slice_dims=(0, 2), start_index_map=(0, 2))
    columns = packed.reshape(tiles, words, WORD * lanes)
    return lax.gather(columns, unfused(locate, replicas), axes, (1, words, 1), mode="promise_in_bounds")


def take_tile(packed: Array, replicas: Array) -> Array:
    """A new tile `(words, 32, lanes)` of the given replicas, whose number is a multiple of 32."""
    return take_words(packed, replicas.reshape(-1, WORD).T.reshape(-1)).reshape(packed.shape[1], WORD, -1)


def into_tiles(words: Array, tiles: int, lanes: int) -> Array:
    """Cuts stored replicas `(replicas, words)` into the engine's tiles. The last tile is padded."""
    return pad_to_multiple(words, tiles * lanes * WORD).reshape(tiles, lanes, WORD, -1).transpose(0, 3, 2, 1)


def count_in_words(words: Array) -> Array:
    """The set bits of each replica, summed over the first axis."""
    return unfused(lambda words: total(lax.population_count(words), 0).astype(jnp.int32), words)


def _exchange_digit(words: Array, radix: int, width: int) -> Array:
    """Swap the digit that counts in `width`s between the bit index and axis 1 of `(words, 32, lanes)`."""
    split = words.reshape(-1, radix, width, words.shape[2])
    lowest = sum(((1 << width) - 1) << start for start in range(0, WORD, radix * width))
    shift = bit_positions(radix, 1, 4, width)

    def one_by_one() -> Array:
        moved = [((split[:, i : i + 1] >> shift) & np.uint32(lowest)) << (i * width) for i in range(radix)]
        return functools.reduce(operator.or_, moved)

    def as_a_sum() -> Array:
        places = np.arange(0, radix * width, width, dtype=np.uint32).reshape(1, radix, 1, 1)
        moved = ((split[:, :, None] >> places[:, None]) & np.uint32(lowest)) << places[:, :, None]
        return moved.sum(1, dtype=jnp.uint32)

    return by_platform(cpu=one_by_one, default=as_a_sum).reshape(words.shape)


def transpose_bits(words: Array) -> Array:
    """Transpose the 32x32 bit matrix in each `words[i, :, lane]`.

    Each stage is a kernel of its own, since XLA would compute a fused one again for every word that uses it.
    """
    for radix, width in ((4, 8), (4, 2), (2, 1)):
        words = unfused(functools.partial(_exchange_digit, radix=radix, width=width), words)
    return words


def tile_to_slices(tile: Array) -> Array:
    return transpose_bits(tile).reshape(-1, tile.shape[2])


def slices_to_tile(slices: Array) -> Array:
    """The number of sites is a multiple of 32."""
    return transpose_bits(slices.reshape(-1, WORD, slices.shape[1]))


def _add_fields(counts: Array, terms: int, fields: int, width: int, mask: int) -> Array:
    shift = bit_positions(fields, 1, 4, width)
    parts = jnp.split(pad_to_multiple(counts, terms)[:, None], terms)
    return add_all([(part >> shift) & np.uint32(mask) for part in parts])


def count_by_bit(slices: Array) -> Array:
    """How many of the slices `(n, lanes)` have each bit set, `(32, lanes)`."""

    def bit_by_bit(slices: Array) -> Array:
        return ((slices[:, None] >> bit_positions(WORD, 1, 3)) & 1).sum(0, dtype=jnp.uint32)

    return by_platform(slices, cpu=_counted_side_by_side, default=bit_by_bit)


def _counted_side_by_side(slices: Array) -> Array:
    """The counts grow within a word: in nibbles, then in bytes."""
    counts, lanes = slices[:, None, :], slices.shape[1]
    for terms, *layout in ((NIBBLE_TERMS, 4, 1, 0x11111111), (17, 2, 4, 0x0F0F0F0F)):
        counts = unfused(lambda c, t=terms, layout=layout: _add_fields(c, min(t, len(c)), *layout), counts)
        counts = counts.reshape(len(counts), -1, lanes)
    return unfused(lambda: tree_sum((counts[:, None] >> bit_positions(4, 1, 4, 8)) & 0xFF, axis=0)).reshape(WORD, lanes)


def product_of(slices: Array, slots: Iterable[AnyArray]) -> Array:
    """Set where the product of these spins is -1."""
    return functools.reduce(operator.xor, [take_rows(slices, each) for each in slots])


def count_broken_bonds(slices: Array, ends: AnyArray, signs: Array, ghost: int = 0) -> Array:
    """For each replica, `(32 lanes,)`, the bonds whose slices in `ends`, `(k, bonds)`, have the product -1.

    A sign of all ones counts a bond where it is +1 instead. An odd k needs the slot of a spin that stays up.
    """
    # Padding the tables, with bonds that are never broken, spares padding the far larger words.
    ends, signs = (
        [pad_to_multiple(end, NIBBLE_TERMS, value=ghost) for end in ends],
        pad_to_multiple(signs, NIBBLE_TERMS),
    )
    return count_set_bits(lambda: product_of(slices, ends) ^ signs[:, None])


def codes_of(slices: Array) -> Array:
    """Unpacks `(slots, planes, lanes)` to a byte a spin, `(slots, 32 · lanes)`.

    Bit k of lane l goes to column k · lanes + l.
    """

    def codes() -> Array:
        bits = bit_positions(WORD, 1, 3)
        return add_all([((slices[:, p, None] >> bits) & 1) << p for p in range(slices.shape[1])]).astype(jnp.int8)

    return unfused(codes).reshape(len(slices), -1)


def slices_of(codes: Array, planes: int) -> Array:
    wide, plane = codes.reshape(len(codes), 1, WORD, -1), bit_positions(planes, 1, 3)
    return unfused(lambda: add_all([((wide[:, :, k].astype(jnp.uint32) >> plane) & 1) << k for k in range(WORD)]))


def by_replica(columns: Array) -> Array:
    """Reorders the columns of `codes_of`, along the last axis, as the replicas are stored."""
    return columns.reshape(*columns.shape[:-1], WORD, -1).swapaxes(-1, -2).reshape(columns.shape)


def count_set_bits(rows: Callable[[], Array]) -> Array:
    """Each replica's set bits, `(32 lanes,)`, in slices `(n, lanes)` that a kernel of their own computes."""
    return count_by_bit(unfused(rows)).T.reshape(-1).astype(jnp.int32)
