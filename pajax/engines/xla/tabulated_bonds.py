"""Spin updates for any couplings and fields at a low degree: each site has a threshold for each neighbourhood."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import add_all
from pajax.engines.xla.acceptance import (
    bernoulli_bits,
    by_counts,
    threshold_planes,
    tried,
    uniform_planes,
)
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.packing import fill_word
from pajax.engines.xla.plan import Group
from pajax.models.moves.local import Local

MOST_TERMS = 7  # neighbours, and the field


def tabulated_update(group: Group, couplings: Array, fields: Array | None, beta: Array, move: Local) -> BlockUpdate:
    """Negating all neighbours negates the local field, so they count relative to the field or the first of them."""
    links = group.joined
    terms = list(jnp.unstack(links.of_rows(couplings), axis=1))
    reference, *others = terms if fields is None else [group.of_sites(fields), *terms]
    patterns = np.arange(2 ** len(others))[None, None]
    local = add_all(
        [reference[..., None], *(term[..., None] * (1 - 2 * (patterns >> i & 1)) for i, term in enumerate(others))]
    )
    planes = threshold_planes(move.chance(2 * beta * jnp.abs(local)))
    negative = fill_word(local < 0)

    def updated(block: Block) -> Array:
        digits, own = block.products(links.others) if links.width else [], block.own
        if fields is None:
            digits, own = [other ^ digits[0] for other in digits[1:]], own ^ digits[0]
        uniform, own_planes, signs = uniform_planes(block.random()), block.pick(planes), block.pick(negative)
        options = [(bernoulli_bits(uniform, own_planes[:, p]), signs[:, p : p + 1]) for p in range(patterns.size)]
        uphill_accepted, sign = (
            by_counts([digits], {(p,): option[part] for p, option in enumerate(options)}) for part in range(2)
        )
        downhill = own ^ sign
        flips = downhill | uphill_accepted if move.always_downhill else downhill ^ uphill_accepted
        return block.own ^ tried(flips, uniform, move)

    return updated
