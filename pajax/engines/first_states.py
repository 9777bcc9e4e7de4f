"""Spins at β = 0. A key gives every engine the same ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, add_all, ceil_div, tree_sum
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
    normal = jax.random.normal(key, (count, *model.graph.state_shape, *model.structure.space.shape))
    # A normal vector can be exactly zero, once in 10¹⁴ draws.
    length = jnp.sqrt(tree_sum(normal**2))[..., None]
    return jnp.where(length > 0, normal / length, normal.shape[-1] ** -0.5)
