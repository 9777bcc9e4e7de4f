"""The kernel for any discrete terms: a byte a spin, and each row's energy looked up for the old and the new code."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import add_all
from pajax._threefry import threefry
from pajax._xla import take_rows, unfused
from pajax.engines.circuits import levels_of
from pajax.engines.layout import Layout
from pajax.engines.protocol import Sweeps
from pajax.engines.xla.block import Block, BlockUpdate
from pajax.engines.xla.clusters import cluster_move
from pajax.engines.xla.packing import codes_of, slices_of
from pajax.engines.xla.plan import Group, Plan, plan_of_roles
from pajax.engines.xla.real_bonds import uniform_of
from pajax.engines.xla.sweeps import Sweeper, Swept, sweep_slices
from pajax.models.energies import Monomial
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Local
from pajax.models.observables import flattened
from pajax.models.terms import Interaction, Piece
from pajax.records.words import WORD, planes_for

_UNROLLED_LINKS = 16

# The cost of a block's moves, from its number, the old and new codes `(size, replicas)` and the codes of all slots.
Cost = Callable[[Array, Array, Array, Array], Array]


def looking_up(term: Interaction, piece: Piece) -> tuple[float, float, Callable[..., Array]]:
    """A row's energy is a + b f(row, *codes), with a code for each of the piece's columns."""
    if isinstance(monomial := term.form.energy, Monomial):  # which takes its other sites along one more axis
        return 0.0, 1.0, lambda row, own, others: monomial((), own, monomial.joined(others))
    if (levels := levels_of(term.form, piece)) is None:
        return 0.0, 1.0, lambda row, *codes: term.energies(row, *(codes[column] for column in piece.arguments))

    def level(row: Array, *codes: Array) -> Array:
        planes = [[code >> plane for plane in range(planes_for(len(levels.table)))] for code in codes]
        return add_all([(digit & 1) << place for place, digit in enumerate(levels.circuit(*planes))])

    return levels.lowest, levels.unit, level


def local_cost(model: Hamiltonian, layout: Layout, group: Group) -> Cost:
    parts = []
    for (name, role), links in zip(layout.roles, group.links, strict=True):
        _, unit, energy = looking_up(model.terms[name], role)
        if isinstance(model.terms[name].form.energy, Monomial):
            links = links._replace(others=(np.stack(links.others, axis=2),))
        parts += [(energy, links, links.of_rows(flattened(unit * model.terms[name].weights())))] * bool(links.width)

    def cost(number: Array, old: Array, new: Array, codes: Array) -> Array:
        def of_link(energy: Callable[..., Array], weight: Array, row: Array, *slots: Array) -> Array:
            others = [take_rows(codes, each) for each in slots]
            return weight[:, None] * (energy(row[:, None], new, *others) - energy(row[:, None], old, *others))

        costs = []
        for energy, links, weights in parts:
            each, tables = (
                functools.partial(of_link, energy),
                [take_rows(table, number) for table in (weights, links.rows.clip(0), *links.others)],
            )
            costs += [jax.vmap(each)(*tables).sum(0)] if links.width > _UNROLLED_LINKS else list(map(each, *tables))
        return add_all(costs) if costs else jnp.zeros(old.shape)

    return cost


def stepped(old: Array, octet: Array, states: int) -> Array:
    """A random byte gives a step around the circle of states and its direction, so the way back is as likely."""
    step = ((octet & 127) * states) >> 7
    new = old + jnp.where(octet & 128, step, states - step)
    return jnp.where(new >= states, new - states, new).astype(jnp.int8)


def _by_looking_up(cost_of: Cost, states: int, beta: Array, move: Local) -> BlockUpdate:
    def updated(block: Block) -> Array:
        def random(word: int) -> Array:
            slot, bit, lane = (
                lax.broadcasted_iota(jnp.uint32, (len(old), WORD, old.shape[1] // WORD), a) for a in range(3)
            )
            first_slot, sweep, first_lane = (
                jnp.uint32(part) for part in (block.first_slot, block.sweep, block.first_lane)
            )
            return threefry(block.key, (slot + first_slot, sweep, bit, lane + first_lane))[word]

        old = unfused(lambda: block.own)
        octets, words = (unfused(functools.partial(random, word)).reshape(old.shape) for word in range(2))
        new = unfused(lambda: stepped(old, octets.astype(jnp.int32), states))
        cost = unfused(lambda: cost_of(block.number, old, new, block.slices))
        return unfused(lambda: jnp.where(uniform_of(words, beta.dtype) <= move.chance(beta * cost), new, old))

    return updated


@dataclasses.dataclass(frozen=True)
class LookupKernel:
    layout: Layout
    planes: int

    @property
    def plan(self) -> Plan:
        return plan_of_roles(self.layout)

    @property
    def seconds(self) -> float:
        return 1e-9 * sum(group.slots.size * (1 + group.width) for group in self.plan.groups)

    def sweeper(self, model: Hamiltonian, key: Sequence[Array], beta: Array) -> Sweeper:
        plan, planes, states = self.plan, self.planes, len(model.structure.space)  # type: ignore[arg-type]
        updates = [
            _by_looking_up(local_cost(model, self.layout, group), states, beta, self.layout.update.local)
            for group in plan.groups
        ]

        def sweep(slices: Array, first_lane: Array, sweeps: Sweeps, energy: object) -> Swept:
            move = cluster_move(model, self.layout, plan, beta, key, first_lane)
            afterwards = move and (
                lambda sweeps, number, active, codes: codes_of(move(sweeps, number, active, slices_of(codes, planes)))
            )
            swept = sweep_slices(
                codes_of(slices), plan, updates, sweeps, key, first_lane, afterwards, model.site_shares
            )
            return swept._replace(slices=slices_of(swept.slices, planes))

        return sweep
