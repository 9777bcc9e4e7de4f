"""Copy parents and work on the copies of a packed population, on a CPU one cache-sized tile at a time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import ceil_div, pad_to_multiple
from pajax._xla import by_platform, unfused
from pajax.engines.first_states import random_planes
from pajax.engines.protocol import Packed, Sweeps
from pajax.engines.xla.packing import take_tile
from pajax.records.words import WORD, planes_for

TILE_WORDS = 2**16
_VECTOR_LANES = 16


TileWork = Callable[[Array, Array, Sweeps], Packed]


def tiling(replicas: int, words: int) -> tuple[int, int]:
    """The number of tiles on a CPU, and the lanes in each: whole vectors, unless there are very few."""
    lanes = ceil_div(replicas, WORD)
    if lanes <= _VECTOR_LANES // 2:
        return 1, 1 << (lanes - 1).bit_length()
    vectors = ceil_div(lanes, _VECTOR_LANES)
    tiles = ceil_div(vectors, max(1, TILE_WORDS // (words * WORD * _VECTOR_LANES)))
    return tiles, ceil_div(vectors, tiles) * _VECTOR_LANES


def random_population(key: Array, replicas: int, num_spins: int, states: int = 2) -> Array:
    """Uniform spins, padded to whole tiles."""
    words, planes = ceil_div(num_spins, WORD), planes_for(states)
    tiles, lanes = tiling(replicas, planes * words)
    tile, word, bit, lane = (lax.broadcasted_iota(jnp.uint32, (tiles, words, WORD, lanes), axis) for axis in range(4))
    return jnp.concatenate(random_planes(key, num_spins, states, word, bit, tile * lanes + lane), axis=1)


def propagate_tiles(words: Array, parents: Array, sweeps: Sweeps, work: TileWork) -> Packed:
    """Replica j becomes a copy of replica `parents[j]`, and goes through `work(tile, first_lane, sweeps)`."""
    tiles, length, _, lanes = words.shape

    def copied(parents: Array) -> Array:
        return unfused(functools.partial(take_tile, words), parents)

    def tile_by_tile(parents: Array) -> Packed:
        places = (parents.reshape(tiles, -1), np.arange(tiles, dtype=np.int32) * lanes)
        done = lax.map(lambda tile: work(copied(tile[0]), tile[1], sweeps.plain()), places)
        return Packed(done.words, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), done.measured))

    def all_at_once(parents: Array) -> Packed:
        done = work(copied(parents), jnp.int32(0), sweeps._replace(on_cpu=False))
        return Packed(jnp.moveaxis(done.words.reshape(length, WORD, tiles, lanes), 2, 0), done.measured)

    done = by_platform(pad_to_multiple(parents, tiles * lanes * WORD), cpu=tile_by_tile, default=all_at_once)
    return Packed(done.words, jax.tree.map(lambda leaf: leaf[: len(parents)], done.measured))
