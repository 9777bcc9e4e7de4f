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

from pajax._arrays import AnyArray, add_all, tree_sum
from pajax._threefry import threefry
from pajax._xla import is_accelerator, unfused
from pajax.engines.layout import Layout
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.changes import ChangeCount
from pajax.engines.xla.lookup import Cost, local_cost, stepped
from pajax.engines.xla.packing import bit_positions, codes_of, slices_of
from pajax.engines.xla.plan import Group, Plan, plan_of_roles
from pajax.engines.xla.sweeps import Sweeper, Swept
from pajax.models.hamiltonians import Hamiltonian
from pajax.records.paths import CEILING
from pajax.records.words import WORD

_BLOCK_SIZES = (16, 256)  # on a CPU, and at most elsewhere, where each block takes kernels of its own


def block_size_for(num_spins: int) -> int:
    least, most = _BLOCK_SIZES
    return min(most, 2 ** int(np.log2(max(least, num_spins // 2)))) if is_accelerator() else least


def _affordable(costs: Array, slack: Array) -> Array:
    """Bit i of word w says whether move 32 w + i is paid for. A replica that is above the ceiling stays as it is."""
    paid, slack = [], jnp.where(slack < 0, -jnp.inf, slack)
    for place, cost in enumerate(costs):
        paid.append(jnp.where(cost <= slack, np.uint32(1 << place % WORD), np.uint32(0)))
        slack = jnp.where(cost <= slack, slack - cost, slack)
    return jnp.stack([add_all(paid[first : first + WORD]) for first in range(0, len(paid), WORD)])


def _sweeps_under_ceiling(
    slices: Array,
    slack: Array,
    plan: Plan,
    costs: Sequence[Cost],
    states: int,
    sweeps: Sweeps,
    key: Sequence[Array],
    first_lane: Array,
    site_shares: AnyArray,
) -> Swept:
    """Sweeps slices `(slots, planes, lanes)`. `slack` is each replica's distance below the ceiling."""
    (_, planes, lanes), size = slices.shape, plan.groups[0].slots.shape[1]

    def visit(group: Group, cost_of: Cost, sweep: Array, active: Array | bool, number: Array, carry: tuple) -> tuple:
        (codes, slack), start = carry, int(group.slots[0, 0]) + number * size
        old = unfused(lambda: lax.dynamic_slice_in_dim(codes, start, size))

        def random() -> Array:
            row, bit, lane = (lax.broadcasted_iota(jnp.uint32, (size // 4, WORD, lanes), a) for a in range(3))
            first_row, count, offset = (part.astype(jnp.uint32) for part in (start, sweep, first_lane))
            return threefry(key, (row + first_row, count, bit, lane + offset))[0]

        def proposed(words: Array) -> Array:
            octet = (words >> bit_positions(4, 0, 3, 8)).astype(jnp.int32)
            return stepped(old.reshape(octet.shape), octet, states)

        new = unfused(proposed, unfused(random).reshape(1, size // 4, -1)).reshape(old.shape)
        cost = unfused(lambda: cost_of(number, old, new, codes))
        paid = unfused(_affordable, cost, jnp.where(active, slack, -1))
        accepted = ((paid[:, None] >> bit_positions(min(size, WORD), 1, 3)) & 1 == 1).reshape(old.shape)
        codes = lax.dynamic_update_slice_in_dim(codes, unfused(lambda: jnp.where(accepted, new, old)), start, 0)
        return codes, unfused(lambda: slack - tree_sum(jnp.where(accepted, cost, 0), axis=0))

    def one_sweep(sweep: Array, active: Array | bool, before: tuple) -> tuple:
        carry = before[:2]
        for group, cost in zip(plan.groups, costs, strict=True):
            each = functools.partial(visit, group, cost, sweep, active)
            carry = lax.fori_loop(np.int32(0), np.int32(len(group.slots)), each, carry)
        return *carry, before[2].after(carry[0])

    codes, slack = codes_of(slices), slack.reshape(lanes, WORD).T.reshape(-1)
    codes, _, count = sweeps.repeat(one_sweep, (codes, slack, ChangeCount.starting_from(codes)))
    return Swept(slices_of(codes, planes), count.mean(plan.on_slots(site_shares)))


@dataclasses.dataclass(frozen=True)
class CeilingKernel:
    layout: Layout
    planes: int
    block_size: int

    @property
    def plan(self) -> Plan:
        return plan_of_roles(self.layout, self.block_size)

    @property
    def seconds(self) -> float:
        return 2.5e-10 * sum(group.slots.size * (2 + group.width) for group in self.plan.groups)

    def sweeper(self, model: Hamiltonian, key: Sequence[Array], beta: Array) -> Sweeper:
        plan, states = self.plan, len(model.structure.space)  # type: ignore[arg-type]
        costs = [local_cost(model, self.layout, group) for group in plan.groups]
        return lambda slices, first_lane, sweeps, energy: _sweeps_under_ceiling(
            slices, CEILING.ceilings(beta) - energy(), plan, costs, states, sweeps, key, first_lane, model.site_shares
        )
