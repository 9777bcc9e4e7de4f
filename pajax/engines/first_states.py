"""Spins at β = 0. A key gives every engine the same ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import ceil_div, tree_sum
from pajax._threefry import random_words, threefry
from pajax.models.hamiltonians import Hamiltonian
from pajax.records.words import WORD, planes_for


def random_codes(key: Array, num_spins: int, states: int, plane: Array, word: Array, bit: Array, lane: Array) -> Array:
    """Words of replica 32 lane + bit, for uint32 indices of one shape."""
    key_words = list(random_words(key, 4))

    def random(draw: Array) -> Array:
        return threefry(key_words, (word, bit, draw, lane))[0]

    def with_site(site: Array, done: Array) -> Array:
        site = site.astype(jnp.uint32)
        return done | ((lax.rem(random(site), np.uint32(states)) >> plane) & 1) << site

    whole = states == 2 ** planes_for(states)
    spins = random(plane) if whole else lax.fori_loop(0, WORD, with_site, jnp.zeros_like(word))
    last = word == ceil_div(num_spins, WORD) - 1
    return jnp.where(last, spins & np.uint32(0xFFFFFFFF >> (-num_spins % WORD)), spins)


def random_vectors(key: Array, model: Hamiltonian, count: int) -> Array:
    normal = jax.random.normal(key, (count, *model.graph.state_shape, *model.structure.space.shape))
    # A normal vector can be exactly zero, once in 10¹⁴ draws.
    length = jnp.sqrt(tree_sum(normal**2))[..., None]
    return jnp.where(length > 0, normal / length, normal.shape[-1] ** -0.5)
