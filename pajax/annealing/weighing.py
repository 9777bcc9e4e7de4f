"""Steps (ii) and (iii) around the resampling scheme: from costs to expected copies, and from copies to families."""

import functools

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._xla import total
from pajax.annealing import genealogy, in_cpp
from pajax.annealing.resampling import RESAMPLINGS, owners
from pajax.annealing.settings import Settings
from pajax.annealing.state import Descent, State, Step, Weights
from pajax.models.protocol import Model
from pajax.records.paths import Costs, Population
from pajax.records.status import Status


def population_of(model: Model, state: State, settings: Settings) -> Population:
    engine, slots = settings.engine, settings.slots
    states = functools.partial(engine.take, state.replicas, np.arange(slots, dtype=np.int32))
    return Population(model, states, engine.measure(model, state.replicas), state.alive(slots))


@in_cpp.where_possible(in_cpp.weigh)
def weigh(settings: Settings, costs: Costs, family_ends: Array) -> Weights:
    chex.assert_shape(costs.values, (settings.slots,), custom_message="one weight for each replica")
    alive = genealogy.living(family_ends, settings.slots)
    # A logsumexp, written out because τ needs its terms, and the sum a fixed order.
    largest, log_weights = costs.log_weights(alive)
    weights = jnp.where(alive, jnp.exp(log_weights), 0)
    summed = total(weights)
    log_q = largest + jnp.log(summed / family_ends[-1])
    status = jnp.where(summed == 0, int(Status.NO_WEIGHT), int(Status.NAN_WEIGHT) * ~jnp.isfinite(log_q))
    expected = jnp.where(status == 0, weights * (settings.population / summed), alive)
    overlap = total(jnp.minimum(expected, 1)) / settings.population
    gains = genealogy.shares_gained(expected, family_ends, settings.blocks)
    return Weights(log_q, expected, overlap, gains, status.astype(jnp.int8))


def draw_copies(settings: Settings, key: Array, expected: Array) -> Array:
    """For each replica, the number of copies of it and of all before it."""
    if settings.in_cpp and settings.resampling == "systematic":
        return in_cpp.systematic(key, expected, settings.population)
    return RESAMPLINGS[settings.resampling](key, expected, settings.population)


@in_cpp.where_possible(in_cpp.descend)
def descend(settings: Settings, state: State, idle: Array, weights: Weights, copy_ends: Array) -> Descent:
    """Follows the families through the resampling, and notes any failure.

    Inside `jit` a run cannot raise. One that has failed keeps its population, and carries the reason to the end.
    """
    slots, size = settings.slots, copy_ends[-1]
    status = jnp.where(size > slots, int(Status.OVER_CAPACITY), jnp.where(size == 0, int(Status.EXTINCT), 0))
    status = jnp.where(weights.status != 0, weights.status, status)
    status = jnp.where((state.status != 0) | idle, state.status, status).astype(jnp.int8)
    taken = ~idle & (status == 0)
    one_each = jnp.minimum(jnp.arange(1, slots + 1, dtype=jnp.int32), state.family_ends[-1])
    copy_ends = jnp.where(taken, copy_ends, one_each)
    family_ends = genealogy.inherit(state.family_ends, copy_ends)
    records = genealogy.family_statistics(family_ends) | {
        "status": status,
        "population_size": family_ends[-1],
        "log_q": jnp.where(status != 0, jnp.nan, jnp.where(idle, 0, weights.log_q)),
        "histogram_overlap": jnp.where(taken, weights.overlap, 1),
    }
    influence = state.influence + jnp.where(taken, weights.gains, 0)
    # Spare slots copy the last replica. The engines sweep them too, so they must hold nothing that is not saved.
    parents = jnp.minimum(owners(copy_ends, slots), state.family_ends[-1] - 1)
    return Descent(taken, parents, family_ends, influence, records)


def resampled(state: State, entry: Step, descent: Descent) -> State:
    """The state at the new point, with its new families. The replicas themselves are copied when they are swept."""
    best = state.best
    if best is not None and entry.point.strengths:
        # Once a strength has moved, the lowest energy so far is that of another Hamiltonian.
        best = jnp.where(entry.idle | state.point.same_strengths(entry.point), best[0], jnp.inf), best[1]
    families, status = descent.family_ends, descent.records["status"]
    return state._replace(
        point=entry.point, family_ends=families, influence=descent.influence, best=best, status=status
    )
