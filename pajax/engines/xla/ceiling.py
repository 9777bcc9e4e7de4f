"""Sweeps that keep each replica's energy at or below a ceiling, on a byte a spin.

The ceiling couples all sites. The costs of a block's moves are still independent, since its sites are no
neighbours, so they are computed at once; but they are paid in turn, from the energy that is left.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import add_all, tree_sum
from pajax._threefry import threefry
from pajax._xla import unfused
from pajax.engines.xla.packing import WORD, bit_positions
from pajax.engines.xla.plan import Group, Plan
from pajax.engines.xla.sweeps import Sweeps

BLOCK_SIZE = 16

# The cost of a block's moves, from its number, the old and new codes `(size, replicas)` and the codes of all slots.
Cost = Callable[[Array, Array, Array, Array], Array]


def _affordable(costs: Array, slack: Array) -> Array:
    """Bit i says whether move i is paid for. A replica that is above the ceiling stays as it is."""
    paid, slack = [], jnp.where(slack < 0, -jnp.inf, slack)
    for place, cost in enumerate(costs):
        paid.append(jnp.where(cost <= slack, np.uint32(1 << place), np.uint32(0)))
        slack = jnp.where(cost <= slack, slack - cost, slack)
    return add_all(paid)


def sweeps_under_ceiling(
    slices: Array,
    slack: Array,
    plan: Plan,
    costs: Sequence[Cost],
    states: int,
    sweeps: Sweeps,
    key: Sequence[Array],
    first_lane: Array,
) -> Array:
    """Of slices `(slots, planes, lanes)`. `slack` is each replica's distance below the ceiling."""
    slots, planes, lanes = slices.shape
    bits = bit_positions(WORD, 1, 3)

    def visit(group: Group, cost_of: Cost, sweep: Array, active: Array | bool, number: Array, carry: tuple) -> tuple:
        (codes, slack), start = carry, int(group.slots[0, 0]) + number * BLOCK_SIZE
        old = unfused(lambda: lax.dynamic_slice_in_dim(codes, start, BLOCK_SIZE))

        def random() -> Array:
            row, bit, lane = (lax.broadcasted_iota(jnp.uint32, (BLOCK_SIZE // 4, WORD, lanes), a) for a in range(3))
            first_row, count, offset = (part.astype(jnp.uint32) for part in (start, sweep, first_lane))
            return threefry(key, (row + first_row, count, bit, lane + offset))[0]

        def proposed(words: Array) -> Array:
            """A byte gives a step around the circle of states and its direction, so the way back is as likely."""
            octet = (words >> bit_positions(4, 0, 3, 8)).astype(jnp.int32)
            step = ((octet & 127) * states) >> 7
            new = old.reshape(octet.shape) + jnp.where(octet & 128, step, states - step)
            return jnp.where(new >= states, new - states, new).astype(jnp.int8)

        new = unfused(proposed, unfused(random).reshape(1, BLOCK_SIZE // 4, -1)).reshape(old.shape)
        cost = unfused(lambda: cost_of(number, old, new, codes))
        paid = unfused(_affordable, cost, jnp.where(active, slack, -1))
        accepted = (paid[None] >> bit_positions(BLOCK_SIZE, 0, 2)) & 1 == 1
        codes = lax.dynamic_update_slice_in_dim(codes, unfused(lambda: jnp.where(accepted, new, old)), start, 0)
        return codes, unfused(lambda: slack - tree_sum(jnp.where(accepted, cost, 0), axis=0))

    def one_sweep(sweep: Array, active: Array | bool, carry: tuple) -> tuple:
        for group, cost in zip(plan.groups, costs, strict=True):
            each = functools.partial(visit, group, cost, sweep, active)
            carry = lax.fori_loop(np.int32(0), np.int32(len(group.slots)), each, carry)
        return carry

    codes = unfused(lambda: add_all([((slices[:, p, None] >> bits) & 1) << p for p in range(planes)]).astype(jnp.int8))
    codes = sweeps.repeat(one_sweep, (codes.reshape(slots, -1), slack.reshape(lanes, WORD).T.reshape(-1)))[0]
    wide, plane = codes.reshape(slots, 1, WORD, lanes), bit_positions(planes, 1, 3)
    return unfused(lambda: add_all([((wide[:, :, k].astype(jnp.uint32) >> plane) & 1) << k for k in range(WORD)]))
