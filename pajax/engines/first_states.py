"""Spins at β = 0. A key gives every engine the same ones."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, ceil_div, float_dtype, tree_sum
from pajax._threefry import normal_numbers, random_words, threefry
from pajax._xla import take_rows, unfused
from pajax.models.composition import Composition
from pajax.models.hamiltonians import Hamiltonian
from pajax.records.words import WORD, pack_codes, planes_for


def random_planes(key: Array, num_spins: int, states: int, word: Array, bit: Array, lane: Array) -> list[Array]:
    """Each plane's words of replica 32 lane + bit, for uint32 indices of one shape."""
    key_words, planes = list(random_words(key, 4)), range(planes_for(states))

    def random(draw: AnyArray) -> list[Array]:
        return threefry(key_words, (word, bit, jnp.full_like(word, draw), lane))

    def with_four_sites(draw: Array, done: list[Array]) -> list[Array]:
        codes = unfused(lambda: add_all([lax.rem(w, np.uint32(states)) << 8 * i for i, w in enumerate(random(draw))]))
        return [part | ((codes >> plane) & 0x01010101) << draw.astype(jnp.uint32) for plane, part in enumerate(done)]

    if states == 2 ** len(planes):
        found = [random(plane)[0] for plane in planes]
    else:
        found = lax.fori_loop(0, WORD // 4, with_four_sites, [jnp.zeros_like(word)] * len(planes))
    last = word == ceil_div(num_spins, WORD) - 1
    return [jnp.where(last, part & np.uint32(0xFFFFFFFF >> (-num_spins % WORD)), part) for part in found]


def random_arrangements(key: Array, composition: Composition, occupied: AnyArray | None, count: int) -> Array:
    """Stored replicas of a fixed composition. Each site in turn draws one of the spins that its sublattice has left."""
    own, sites = composition.of_members, len(composition.sublattices.array)
    ends = composition.counts.array.cumsum(1, dtype=np.int32)[own]

    def draw(left: Array, site: tuple) -> tuple[Array, Array]:
        number, all_of_them, free = site
        left = jnp.where(left[-1:] == 0, all_of_them[:, None], left)
        high, low = random_words(key, 2, count, stream=number)
        size = left[-1].astype(jnp.uint32)
        place = ((high % size << 8 | low >> 24) % size).astype(jnp.int32)  # 40 random bits
        later = left > place[None]
        return jnp.where(free, 0, left - later), (~later).sum(0, dtype=jnp.int8)

    nothing = jnp.zeros((ends.shape[1], count), jnp.int32)
    codes = lax.scan(draw, nothing, (np.arange(len(own), dtype=np.int32), ends, np.array(composition.free)[own]))[1]
    codes = jnp.pad(codes, ((0, sites - len(own)), (0, 0)))
    return pack_codes(take_rows(codes, composition.members(occupied).argsort()).T, ends.shape[1])


def random_vectors(key: Array, model: Hamiltonian, count: int) -> Array:
    """Normal vectors, of which none is zero, scaled to the length 1."""
    words = random_words(key, count, *model.graph.state_shape, *model.structure.space.shape)
    normal = normal_numbers(words, float_dtype())
    return normal / jnp.sqrt(tree_sum(normal**2))[..., None]
