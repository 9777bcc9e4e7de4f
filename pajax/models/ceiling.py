"""A discrete model in the ensemble that gives equal weight to all states up to an energy ceiling."""

import dataclasses
import operator

import jax
import jax.numpy as jnp
from jax import Array

from pajax._arrays import add_all
from pajax._threefry import random_words
from pajax._xla import take_rows
from pajax.engines.xla.ceiling import BLOCK_SIZE, Cost, sweeps_under_ceiling
from pajax.engines.xla.plan import Group, plan_sweep
from pajax.engines.xla.sweeps import Sweeps, into_slots, out_of_slots
from pajax.engines.xla.tiles import Packed, planes_for, propagate_tiles
from pajax.models.base import Model
from pajax.models.discrete import DiscreteModel
from pajax.models.observables import flattened
from pajax.records.parts import EXTINCT_LOG_Q
from pajax.records.system import DECODERS

_UNROLLED_NEIGHBOURS = 16


def _costs(model: DiscreteModel, group: Group) -> Cost:
    (couplings, fields), value = model._strengths(), DECODERS[model._kind]
    strengths = group.of_bonds(flattened(couplings))[..., None]
    own = None if fields is None else jnp.where(group.sites >= 0, group.of_sites(flattened(fields)), 0)[..., None]

    def cost(number: Array, old: Array, new: Array, codes: Array) -> Array:
        old, new, neighbours = value(old), value(new), take_rows(group.neighbours, number)

        def of_bonds(slots: Array, strength: Array) -> Array:
            other = value(take_rows(codes, slots))
            return strength * (model._pair(old, other).astype(jnp.int8) - model._pair(new, other).astype(jnp.int8))

        if len(neighbours) > _UNROLLED_NEIGHBOURS:
            total = jax.vmap(of_bonds)(neighbours, strengths[number]).sum(0)
        else:
            total = add_all(list(map(of_bonds, neighbours, strengths[number])))
        return total if own is None else total + own[number] * (model._single(old) - model._single(new))

    return cost


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class UnderCeiling(Model):
    """Its β is minus the ceiling, so that a schedule increases as any other does."""

    model: DiscreteModel

    _linear = False

    def _log_weights(self, replicas: Packed, alive: Array, beta: Array, next_beta: Array) -> tuple[Array, Array]:
        """A run with no replica left has a weight of zero, and has not failed. It stays as it is."""
        allowed = replicas.measured["energy"] <= -next_beta
        extinct = ~(allowed & alive).any()
        return jnp.where(extinct, EXTINCT_LOG_Q, 0 * beta), jnp.where(allowed | extinct, 0 * beta, -jnp.inf)

    def _propagate(self, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps) -> Packed:
        model, key_words = self.model, list(random_words(key, 4))
        plan = plan_sweep(model.edges, model._graph.colours, BLOCK_SIZE)
        costs = [_costs(model, group) for group in plan.groups]

        def work(tile: Array, first_lane: Array, sweeps: Sweeps) -> Packed:
            slices = into_slots(tile, plan, planes_for(model._states))
            slack = -beta - model._energies(model._slices(tile))
            slices = sweeps_under_ceiling(slices, slack, plan, costs, model._states, sweeps, key_words, first_lane)
            tile = out_of_slots(slices, plan)
            slices = model._slices(tile)
            return model._measured(tile, model._energies(slices), slices)

        return propagate_tiles(replicas.words, parents, sweeps, work)

    def _recording_waves(self) -> Model:
        return UnderCeiling(self.model._recording_waves())  # type: ignore[arg-type]

    def _seconds_per_sweep(self) -> float:
        return 5e-10 * (self.model.num_spins + len(self.model.edges))


_FORM = ("_initial", "_restore", "_take", "_measure", "_probe_states")
for _name in ("_graph", "_observables", "_subject", "log_z0", *_FORM):
    setattr(UnderCeiling, _name, property(operator.attrgetter(f"model.{_name}")))
