"""Sweeps that keep each replica's energy at or below a ceiling, on a byte a spin.

The ceiling couples all sites. The costs of a block's moves are still independent, since its sites are no
neighbours, so they are computed at once; but they are paid in turn, from the energy that is left.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import add_all, tree_sum
from pajax._threefry import threefry
from pajax._xla import unfused
from pajax.engines.layout import Layout
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.lookup import Cost, local_cost, stepped
from pajax.engines.xla.packing import bit_positions, codes_of, slices_of
from pajax.engines.xla.plan import Group, Plan, plan_of_roles
from pajax.engines.xla.sweeps import Sweeper
from pajax.models.hamiltonians import Hamiltonian
from pajax.records.words import WORD

BLOCK_SIZE = 16


def _affordable(costs: Array, slack: Array) -> Array:
    """Bit i says whether move i is paid for. A replica that is above the ceiling stays as it is."""
    paid, slack = [], jnp.where(slack < 0, -jnp.inf, slack)
    for place, cost in enumerate(costs):
        paid.append(jnp.where(cost <= slack, np.uint32(1 << place), np.uint32(0)))
        slack = jnp.where(cost <= slack, slack - cost, slack)
    return add_all(paid)


def _sweeps_under_ceiling(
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
    _, planes, lanes = slices.shape

    def visit(group: Group, cost_of: Cost, sweep: Array, active: Array | bool, number: Array, carry: tuple) -> tuple:
        (codes, slack), start = carry, int(group.slots[0, 0]) + number * BLOCK_SIZE
        old = unfused(lambda: lax.dynamic_slice_in_dim(codes, start, BLOCK_SIZE))

        def random() -> Array:
            row, bit, lane = (lax.broadcasted_iota(jnp.uint32, (BLOCK_SIZE // 4, WORD, lanes), a) for a in range(3))
            first_row, count, offset = (part.astype(jnp.uint32) for part in (start, sweep, first_lane))
            return threefry(key, (row + first_row, count, bit, lane + offset))[0]

        def proposed(words: Array) -> Array:
            octet = (words >> bit_positions(4, 0, 3, 8)).astype(jnp.int32)
            return stepped(old.reshape(octet.shape), octet, states)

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

    return slices_of(sweeps.repeat(one_sweep, (codes_of(slices), slack.reshape(lanes, WORD).T.reshape(-1)))[0], planes)


@dataclasses.dataclass(frozen=True)
class CeilingKernel:
    """Its β is minus the ceiling."""

    layout: Layout
    planes: int

    @property
    def plan(self) -> Plan:
        return plan_of_roles(self.layout, BLOCK_SIZE)

    @property
    def seconds(self) -> float:
        return 2.5e-10 * sum(group.slots.size * (2 + group.width) for group in self.plan.groups)

    def sweeper(self, model: Hamiltonian, key: Sequence[Array], beta: Array) -> Sweeper:
        plan, states = self.plan, len(model.structure.space)  # type: ignore[arg-type]
        costs = [local_cost(model, self.layout, group) for group in plan.groups]
        return lambda slices, first_lane, sweeps, energy: _sweeps_under_ceiling(
            slices, -beta - energy(), plan, costs, states, sweeps, key, first_lane
        )
