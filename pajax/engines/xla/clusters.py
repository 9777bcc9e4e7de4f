"""Wolff's cluster move (Phys. Rev. Lett. 62, 361, 1989), as a flood fill with one replica a bit."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._threefry import threefry
from pajax._xla import take_rows, unfused
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.acceptance import bernoulli_bits, threshold_planes, uniform_planes
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.packing import fill_word
from pajax.engines.xla.plan import NARROW_DEGREE, Group, Plan
from pajax.engines.xla.sweeps import sweep_slices
from pajax.records.words import WORD

_PASSES_A_CHECK = 8
_BOND_DRAW, _SEED_DRAW = np.uint32(2**31), np.uint32(2**31 + 1)  # beyond those of a local update


def _growth(group: Group, links: Array) -> BlockUpdate:
    """`links` has a row for each bond, after one of zeros."""

    (neighbours,), bonds = group.joined

    def grown(block: Block) -> Array:
        if group.width > NARROW_DEGREE:
            reached = take_rows(block.slices, block.pick(neighbours)) & take_rows(links, block.pick(bonds + 1))
            return block.own | jnp.bitwise_or.reduce(reached, axis=0)
        pairs = zip(block.products([neighbours]), block.pick(bonds + 1), strict=True) if group.width else []
        return functools.reduce(operator.or_, [other & take_rows(links, bond) for other, bond in pairs], block.own)

    return grown


def cluster_flip(
    plan: Plan,
    num_spins: int,
    edges: np.ndarray,
    couplings: Array,
    beta: Array,
    key: Sequence[Array],
    first_lane: Array,
) -> Callable[[Array, Array | bool, Array], Array]:
    """Flips one cluster of each replica, as `sweep_slices` does `afterwards`."""
    first, second = np.pad(plan.slots_of(edges.T), ((0, 0), (1, 0)))
    couplings = jnp.pad(couplings, (1, 0))
    thresholds = threshold_planes(-jnp.expm1(-2 * beta * jnp.abs(couplings)))

    def flip(sweep: Array, active: Array | bool, slices: Array) -> Array:
        def random(rows: int, draw: np.uint32) -> list[Array]:
            row, lane = (lax.broadcasted_iota(jnp.uint32, (rows, slices.shape[1]), axis) for axis in (0, 1))
            return threefry(key, (row, sweep.astype(jnp.uint32), draw, lane + first_lane.astype(jnp.uint32)))

        def linked() -> Array:
            satisfied = take_rows(slices, first) ^ take_rows(slices, second) ^ fill_word(couplings > 0)[:, None]
            return satisfied & bernoulli_bits(uniform_planes(random(len(first), _BOND_DRAW)), thresholds)

        seeds = take_rows(plan.slot_of_site, lax.rem(random(WORD, _SEED_DRAW)[0], np.uint32(num_spins)))
        bit, lane = (lax.broadcasted_iota(jnp.uint32, seeds.shape, axis) for axis in (0, 1))
        cluster = jnp.zeros_like(slices).at[seeds, lane].add(jnp.asarray(active, jnp.uint32) << bit)
        links = unfused(linked)
        updates = [_growth(group, links) for group in plan.groups]

        def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            grown = sweep_slices(carry[0], plan, updates, Sweeps(_PASSES_A_CHECK), key, first_lane)
            return grown, (grown != carry[0]).any()

        return slices ^ lax.while_loop(lambda carry: carry[1], grow, (cluster, jnp.array(True)))[0]

    return flip
