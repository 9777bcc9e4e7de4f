"""Spins at β = 0. A key gives every engine the same ones."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, ceil_div, float_dtype, tree_sum
from pajax._threefry import random_words, threefry
from pajax._xla import unfused
from pajax.models.hamiltonians import Hamiltonian
from pajax.records.words import WORD, planes_for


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


def random_vectors(key: Array, model: Hamiltonian, count: int) -> Array:
    """Normal vectors, of which none is zero, scaled to the length 1."""
    words = random_words(key, count, *model.graph.state_shape, *model.structure.space.shape)
    normal = lax.erf_inv(((words >> 9).astype(float_dtype()) + 0.5) * 2.0**-22 - 1)
    return normal / jnp.sqrt(tree_sum(normal**2))[..., None]
