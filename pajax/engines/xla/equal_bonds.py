"""Spin updates and energies for couplings in {0, ±J}, with any fields: they depend on a count of broken bonds."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, ceil_div
from pajax.engines.xla.acceptance import (
    bernoulli_bits,
    binary_count,
    by_digits,
    choose,
    flip_probability,
    threshold_planes,
    uniform_planes,
)
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.packing import count_broken_bonds, fill_word
from pajax.engines.xla.plan import Group
from pajax.engines.xla.traits import Traits

MOST_NEIGHBOURS = 64


def counting_update(
    group: Group, couplings: Array, fields: Array | None, beta: Array, update: str, traits: Traits
) -> BlockUpdate:
    width, strengths = group.bonds.shape[1], group.of_bonds(couplings)
    signs = fill_word(strengths < 0)
    neighbours: AnyArray = group.neighbours
    degrees: AnyArray = group.degrees
    if traits.diluted:
        # A site never differs from itself.
        neighbours, degrees = jnp.where(strengths == 0, group.slots[:, None], neighbours), (strengths != 0).sum(1)
    elif (fields is None or traits.equal_fields) and np.ptp(degrees[group.sites >= 0]) == 0:
        degrees = degrees[:1, :1]

    # A class is a number of broken bonds, and a spin against its field or along it. Beyond half the bonds,
    # Metropolis always flips, unless a field holds the spin.
    against = ceil_div(width, 2) if update == "metropolis" else width + 1
    along = 0 if fields is None else min(against + 1, width + 1) if traits.weak_fields else width + 1
    broken_bonds = np.concatenate([np.arange(against), np.arange(along)])[None, None]
    cost = jnp.abs(couplings).max(initial=0) * (degrees[..., None] - 2 * broken_bonds)
    if fields is not None:
        own_fields = group.of_sites(fields)
        sizes = jnp.abs(own_fields[:1, :1] if traits.equal_fields else own_fields)
        cost += sizes[..., None] * np.repeat([-1, 1], [against, along])[None, None]
    planes = threshold_planes(flip_probability(2 * beta * cost, update))

    def updated(block: Block) -> Array:
        others = zip(block.neighbours(neighbours), block.pick(signs), strict=True)
        digits = binary_count([block.own ^ other ^ sign[:, None] for other, sign in others])
        uniform, own_planes = uniform_planes(block.random()), block.pick(planes) if len(planes) > 1 else planes[0]

        def accepted(first: int, classes: int) -> AnyArray:
            uncertain = [bernoulli_bits(uniform, own_planes[:, first + broken]) for broken in range(classes)]
            return by_digits(digits, [*uncertain, *[None] * (width + 1 - classes)])

        flips = accepted(0, against)
        if fields is not None:
            opposed = block.own ^ block.pick(field_signs)[:, None]
            flips = choose(opposed, accepted(against, along), flips)
        return block.own ^ flips

    field_signs = None if fields is None else fill_word(own_fields < 0)
    return updated


def counted_energy(slices: Array, bond_slots: np.ndarray, couplings: Array, diluted: bool) -> Array:
    first, second = bond_slots
    ends = (first, jnp.where(couplings == 0, first, second) if diluted else second)
    broken = count_broken_bonds(slices, ends, fill_word(couplings < 0))
    return jnp.abs(couplings).max() * (2 * broken - jnp.count_nonzero(couplings)).astype(couplings.dtype)
