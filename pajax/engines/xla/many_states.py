"""Metropolis for spins with more than two states, whose codes are spread over planes of bits."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._threefry import rotate_left
from pajax._xla import take_rows, unfused
from pajax.engines.xla.acceptance import bernoulli_bits, choose, threshold_planes, uniform_planes
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.packing import fill_word
from pajax.engines.xla.plan import Group

Code = Sequence[Array]  # a word for each plane

# From the old and the proposed codes, each neighbour's code with a mask of ones where it exists, and a function
# that accepts with the probability of a numbered cost: the bits that accept.
Rule = Callable[[Code, Code, list[tuple[Code, Array]], Callable[[int], Array]], Array]


def differ(first: Code, second: Code) -> Array:
    return functools.reduce(operator.or_, map(operator.xor, first, second))


def has_code(planes: Code, code: Array) -> Array:
    return ~differ(planes, [fill_word((code >> place) & 1 == 1) for place in range(len(planes))])


def propose(random: Sequence[Array], states: int, planes: int) -> list[Array]:
    """A uniform code for each replica: its own random bits, or the word's common code if those are too large."""
    *own, shared = random
    bits = [own[p] if p < 3 else rotate_left(own[p % 3], 11 * (p // 3)) for p in range(planes)]
    if states == 2**planes:
        return bits
    too_large = ~jnp.zeros_like(shared)
    for place, bit in enumerate(bits):
        too_large = too_large & bit if states >> place & 1 else too_large | bit
    common = lax.rem(shared, np.uint32(states))
    return [choose(too_large, bit, fill_word((common >> place) & 1 == 1)) for place, bit in enumerate(bits)]


def proposing_update(group: Group, states: int, beta_costs: Array, rule: Rule) -> BlockUpdate:
    thresholds, exists = threshold_planes(jnp.exp(-beta_costs))[:, None], fill_word(group.bonds >= 0)

    def updated(block: Block) -> Array:
        planes, masks = block.own.shape[1], unfused(lambda: block.pick(exists))
        around = unfused(lambda: take_rows(block.slices, block.pick(group.neighbours)))

        def accepted() -> Array:
            uniform = uniform_planes(block.random(1))
            others = zip(around, masks, strict=True)
            return rule(
                jnp.unstack(block.own, axis=1),
                propose(block.random(), states, planes),
                [(jnp.unstack(other, axis=1), mask[:, None]) for other, mask in others],
                lambda cost: bernoulli_bits(uniform, thresholds[cost]),
            )

        # The proposal is drawn again for each plane, since a CPU's kernel has only one result.
        plane = lax.broadcasted_iota(jnp.int32, block.own.shape, 1)
        codes = propose([word[:, None] for word in block.random()], states, planes)
        new = functools.reduce(lambda rest, p: jnp.where(plane == p, codes[p], rest), range(1, planes), codes[0])
        return choose(unfused(accepted)[:, None], block.own, new)

    return updated
