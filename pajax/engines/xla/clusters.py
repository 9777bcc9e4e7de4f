"""Wolff's cluster move (Phys. Rev. Lett. 62, 361, 1989), as a flood fill with one replica a bit."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import tree_sum
from pajax._threefry import random_words, threefry
from pajax._xla import by_platform, take_rows, unfused
from pajax.engines.layout import Layout
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.acceptance import bernoulli_bits, choose, propose, threshold_planes, uniform_planes
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.packing import fill_word
from pajax.engines.xla.plan import NARROW_DEGREE, Group, Plan, plan_sweep
from pajax.engines.xla.real_bonds import uniform_of
from pajax.engines.xla.sweeps import MOST_UNROLLED, sweep_slices
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.wolff import bond_gaps
from pajax.models.spaces import States

_PASSES_A_CHECK = 8
_BOND_DRAW, _SEED_DRAW, _CHANGE_DRAW = np.uint32(2**31) + np.arange(3, dtype=np.uint32)  # beyond a local update's


def _growth(group: Group, links: Array) -> BlockUpdate:
    """The update that grows a cluster by one layer. `links` has a row for each bond, after a first row of zeros."""

    (neighbours,), bonds = group.joined

    def grown(block: Block) -> Array:
        if group.width > NARROW_DEGREE:
            reached = take_rows(block.slices, block.pick(neighbours)) & take_rows(links, block.pick(bonds + 1))
            return block.own | jnp.bitwise_or.reduce(reached, axis=0)
        pairs = zip(block.products([neighbours]), block.pick(bonds + 1), strict=True) if group.width else []
        return functools.reduce(operator.or_, [other & take_rows(links, bond) for other, bond in pairs], block.own)

    return grown


@functools.lru_cache(maxsize=16)
def _bond_plan(layout: Layout) -> Plan:
    return plan_sweep([layout.bond_links], layout.colours)


def _members(plan: Plan, links: Array, seed: Array, active: Array, key: Sequence[Array], first_lane: Array) -> Array:
    """The cluster, `(slots, lanes)`: all that the open links join to the seed, which is a slot of the bonds' plan."""
    updates = [_growth(group, links) for group in plan.groups]
    blocks = [
        (update, *block) for update, group in zip(updates, plan.groups, strict=True) for block in enumerate(group.slots)
    ]

    def by_colours(cluster: Array) -> Array:
        return sweep_slices(cluster, plan, updates, Sweeps(_PASSES_A_CHECK), key, first_lane).slices

    def written_out(cluster: Array) -> Array:
        """Grows the cluster with an array for each colour, which a GPU then updates in one kernel."""
        parts = [*(cluster[slots[0] : slots[-1] + 1] for _, _, slots in blocks), cluster[-1:]]
        for _, (place, (update, number, slots)) in itertools.product(range(_PASSES_A_CHECK), enumerate(blocks)):
            block = Block(jnp.concatenate(parts), parts[place], number, slots[0], first_lane, first_lane, key)
            parts[place] = lax.optimization_barrier(update(block))
        return jnp.concatenate(parts)

    def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        grown = by_platform(
            carry[0], cpu=by_colours, default=written_out if len(blocks) <= MOST_UNROLLED else by_colours
        )
        return grown, (grown != carry[0]).any()

    cluster = jnp.zeros((plan.slots, links.shape[1]), jnp.uint32).at[seed].set(fill_word(active))
    return lax.while_loop(lambda carry: carry[1], grow, (cluster, jnp.array(True)))[0]


def cluster_move(
    model: Hamiltonian, layout: Layout, plan: Plan, beta: Array, key: Sequence[Array], first_lane: Array
) -> Callable[[Sweeps, Array, Array | bool, Array], Array] | None:
    """Moves one cluster of each replica, as `sweep_slices` does `afterwards`, if the model asks for that."""
    if not layout.update.clusters:
        return None
    space, own_plan = model.structure.space, _bond_plan(layout)
    first, second = np.pad(plan.slots_of(layout.bonds.T), ((0, 0), (1, 0)))
    gaps, allowed = bond_gaps({name: model.terms[name] for name in layout.active})
    gaps = jnp.pad(gaps, (1, 0))

    def move(sweeps: Sweeps, sweep: Array, active: Array | bool, slices: Array) -> Array:
        def random(rows: int, draw: np.uint32) -> list[Array]:
            row, lane = (lax.broadcasted_iota(jnp.uint32, (rows, slices.shape[-1]), axis) for axis in (0, 1))
            return threefry(key, (row, sweep.astype(jnp.uint32), draw, lane + first_lane.astype(jnp.uint32)))

        def members(linked: Callable[[], Array]) -> Array:
            shared = key if sweeps.shared is None else list(random_words(sweeps.shared, 4))
            number = sweeps.in_order(sweep, sweeps.count).astype(jnp.uint32)
            word = threefry(shared, (np.uint32(0), number, _SEED_DRAW, np.uint32(0)))[0]
            seed = take_rows(own_plan.slot_of_site, lax.rem(word, np.uint32(model.num_spins)))
            found = _members(own_plan, unfused(linked), seed, active & allowed, key, first_lane)
            return take_rows(found, np.append(own_plan.slot_of_site[plan.site_of_slot[:-1]], [own_plan.slots - 1]))

        def of_codes(states: int) -> Array:
            """Two states flip. With more, the cluster gets any code."""

            def linked() -> Array:
                unlike = functools.reduce(operator.or_, jnp.unstack(planes[first] ^ planes[second], axis=1))
                thresholds = threshold_planes(-jnp.expm1(-beta * jnp.abs(gaps)))
                chance = bernoulli_bits(uniform_planes(random(len(first), _BOND_DRAW)), thresholds)
                return (unlike ^ fill_word(gaps > 0)[:, None]) & chance

            planes, words = slices.reshape(len(slices), -1, slices.shape[-1]), random(1, _CHANGE_DRAW)
            new = ~planes if states == 2 else jnp.stack(propose(words[0], words[1], states), axis=1)
            return choose(members(linked)[:, None], planes, new).reshape(slices.shape)

        def of_vectors(components: int) -> Array:
            """Wolff's embedding: the signs of the spins along a random axis are Ising spins."""

            def linked() -> Array:
                cost = beta * gaps[:, None] * along[first] * along[second]
                return fill_word(uniform_of(random(len(first), _BOND_DRAW)[0], cost.dtype) > jnp.exp(-cost))

            axis = ((random(components, _CHANGE_DRAW)[0] >> 16).astype(slices.dtype) - (2**15 - 0.5))[None]
            axis /= jnp.sqrt(tree_sum(axis**2, axis=1))[:, None]
            along = tree_sum(slices * axis, axis=1)
            return slices - jnp.where(members(linked) != 0, 2 * along, 0)[:, None] * axis

        return of_codes(len(space)) if isinstance(space, States) else of_vectors(space.components)

    return move
