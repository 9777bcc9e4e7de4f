"""Spin updates and energies for couplings of ±1, on 32 replicas a word with no unpacking."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax.kernels.block import Block, BlockUpdate, flip_probability
from pajax.kernels.packing import WORD, count_broken_bonds, fill_word
from pajax.kernels.plan import Group
from pajax.kernels.xla import take_rows

PRIVATE_BITS = 7


def to_threshold(probability: Array) -> Array:
    """probability · 2³² as uint32; a certain event gets the largest value, since 2³² does not fit."""
    scaled = jnp.where(probability < 1, probability, 0) * 2.0**32
    return jnp.where(probability < 1, scaled.astype(jnp.uint32), np.uint32(0xFFFFFFFF))


def bernoulli_bits(random_words: list[Array], threshold: Array) -> Array:
    """Words whose bits are each set with probability threshold / 2³², from eight random words.

    Each replica compares a 32-bit uniform with the threshold, from the low bits upwards. The low 25 bits
    are shared by the replicas of a word; the seven above them are the replica's own, one from each word.
    """
    *private, shared = random_words
    below = fill_word(shared < (threshold << PRIVATE_BITS))
    for bit, random in enumerate(private, start=WORD - PRIVATE_BITS):
        plane = np.uint32(0) - ((threshold >> bit) & 1)
        below = (below & plane) | (random & (below | plane))
    return below


def at_least(words: list[Array], most: int) -> list[Array]:
    """Entry k - 1 has a bit set where k or more of the words have, for k up to `most`."""
    levels: list[Array] = []
    for word in words:
        reached = [word] + [level & word for level in levels]
        levels = [old | new for old, new in zip(levels, reached, strict=False)] + reached[len(levels) : most]
    return levels


def unit_update(group: Group, couplings: Array, beta: Array, update: str) -> BlockUpdate:
    width = group.bonds.shape[1]
    # Absent bonds alternate between satisfied and broken, so that they cancel in pairs.
    absent_broken = (np.arange(width)[:, None] - group.degrees[:, None, :]) % 2 == 1
    negative = take_rows(jnp.pad(couplings, (1, 0)), group.bonds + 1) < 0
    signs = fill_word(jnp.where(group.bonds >= 0, negative, absent_broken))
    odd = group.degrees % 2 == 1

    # With half the bonds broken or more, Metropolis always flips.
    classes = width // 2 if update == "metropolis" else width + 1
    cost = 2.0 * (width - 2 * np.arange(classes)[:, None] - np.arange(2))
    thresholds = to_threshold(flip_probability(beta * jnp.asarray(cost, beta.dtype), update))

    def updated(block: Block) -> Array:
        broken = [
            block.own ^ take_rows(block.slices, neighbours) ^ sign[:, None]
            for neighbours, sign in zip(block.pick(group.neighbours), block.pick(signs), strict=True)
        ]
        random_words = block.random(0) + block.random(1)

        def accepted(broken_bonds: int) -> Array:
            if broken_bonds == classes:
                return fill_word(True)
            even_site, odd_site = thresholds[broken_bonds]
            threshold = jnp.where(block.pick(odd)[:, None], odd_site, even_site) if odd.any() else even_site
            return bernoulli_bits(random_words, threshold)

        # Acceptance grows with the number of broken bonds, so the classes nest.
        flips = accepted(0)
        for count, reached in enumerate(at_least(broken, min(classes, width)), start=1):
            flips |= reached & accepted(count)
        return block.own ^ flips

    return updated


def unit_energy(slices: Array, bond_slots: np.ndarray, couplings: Array) -> Array:
    broken = count_broken_bonds(slices, bond_slots, fill_word(couplings < 0))
    return (2 * broken - len(couplings)).astype(couplings.dtype)
