"""The paper's algorithm: `init` is its step (i), and `step` its steps (ii) to (v)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, PyTree, float_dtype, tree_sum
from pajax._checks import as_key
from pajax.annealing import genealogy
from pajax.annealing.measuring import summarise
from pajax.annealing.pairing import record_pairs
from pajax.annealing.resampling import RESAMPLINGS, owners
from pajax.annealing.settings import Settings
from pajax.kernels.threefry import random_words
from pajax.models.protocol import Model
from pajax.status import Status


class State(NamedTuple):
    """What one step hands to the next."""

    key: Array  # the run's two key words
    beta: Array
    replicas: PyTree
    family_ends: Array  # (R,); the last is the population size
    influence: Array
    best: PyTree
    status: Array

    def alive(self, slots: int) -> Array:
        return jnp.arange(slots) < self.family_ends[-1]


class Step(NamedTuple):
    """An entry of the schedule. An idle one only measures: the first, and those that fill up a chunk."""

    number: AnyArray
    beta: AnyArray
    sweeps: AnyArray
    idle: AnyArray


def init(key: Array, model: Model, betas: Array, settings: Settings) -> State:
    replicas = model._initial(as_key(random_words(as_key(key), 2)), settings.slots)
    family_ends = jnp.arange(1, settings.population + 1, dtype=jnp.int32)
    ordered = jnp.isfinite(betas).all() & (jnp.diff(betas) >= 0).all() & ((betas[0] == 0) | (not model._linear))
    status = jnp.select([~ordered, ~model._valid()], [int(Status.BAD_SCHEDULE), int(Status.BAD_MODEL)], 0)
    return State(
        key=key,
        beta=betas[0],
        replicas=replicas,
        family_ends=family_ends,
        influence=jnp.zeros(len(genealogy.block_ends(family_ends)), float_dtype()),
        best=model._improve(None, replicas, family_ends > 0),
        status=status.astype(jnp.int8),
    )


def weigh(model: Model, state: State, beta: Array, settings: Settings) -> tuple[Array, Array, Array]:
    """ln Q, the expected numbers of copies τ, and the status of a step to `beta`."""
    alive = state.alive(settings.slots)
    offset, log_weights = model._log_weights(state.replicas, alive, state.beta, beta)
    log_weights = jnp.where(alive, log_weights, -jnp.inf)
    # A logsumexp, written out because τ needs its terms, and the sum a fixed order.
    largest = log_weights.max()
    weights = jnp.exp(log_weights - largest)
    total = tree_sum(weights)
    log_q = offset + (largest + jnp.log(total / state.family_ends[-1]))
    # Not largest == -inf, because a CPU's maximum can skip NaN.
    forbidden = (log_weights == -jnp.inf).all()
    status = jnp.where(forbidden, int(Status.NO_WEIGHT), int(Status.NAN_WEIGHT) * ~jnp.isfinite(log_q))
    return log_q, jnp.where(status == 0, weights * (settings.population / total), alive), status


def histogram_overlap(expected: Array, population: int) -> Array:
    return tree_sum(jnp.minimum(expected, 1)) / population


def step(model: Model, settings: Settings, state: State, entry: Step) -> tuple[State, dict[str, Any]]:
    slots, size = settings.slots, state.family_ends[-1]
    resample_key, sweep_key, pair_key = as_key(random_words(as_key(state.key), 3, 2, stream=entry.number + 1))

    # (ii) Weigh the replicas for the next temperature.
    log_q, expected, status = weigh(model, state, entry.beta, settings)

    # (iii) Resample. A run that has failed keeps its population, and carries the reason to the end.
    copy_ends = RESAMPLINGS[settings.resampling](resample_key, expected, settings.population)
    status = jnp.select(
        [state.status != 0, entry.idle, status != 0, copy_ends[-1] > slots, copy_ends[-1] == 0],
        [state.status, 0, status, int(Status.OVER_CAPACITY), int(Status.EXTINCT)],
    ).astype(jnp.int8)
    unchanged = entry.idle | (status != 0)
    copy_ends = jnp.where(unchanged, jnp.minimum(jnp.arange(1, slots + 1, dtype=jnp.int32), size), copy_ends)
    family_ends = genealogy.inherit(state.family_ends, copy_ends)
    gained = genealogy.shares_gained(expected, state.family_ends)

    # (iv) Equilibrate.
    replicas = model._propagate(sweep_key, state.replicas, owners(copy_ends, slots), entry.beta, entry.sweeps)
    influence = state.influence + jnp.where(unchanged, 0, gained)
    state = State(state.key, entry.beta, replicas, family_ends, influence, state.best, status)

    # (v) Measure.
    state = state._replace(best=model._improve(state.best, replicas, state.alive(slots)))
    return state, {
        "log_q": jnp.select([status != 0, entry.idle], [jnp.nan, 0], log_q),
        "histogram_overlap": jnp.where(entry.idle, 1, histogram_overlap(expected, settings.population)),
        **_measurements(pair_key, model, settings, state),
    }


def _measurements(key: Array, model: Model, settings: Settings, state: State) -> dict[str, Any]:
    system, ends = settings.system, state.family_ends
    moments, histogram = summarise(
        model._measure(state.replicas),
        system,
        state.alive(settings.slots),
        genealogy.block_ends(ends),
        state.influence,
        settings.moments,
        settings.energy_bins,
    )
    pairs = None
    if system.pairing and system.graph:
        packed = state.replicas.packed
        pairs = record_pairs(key, packed, system.graph, ends, settings.slots, system.pairing, settings.overlap_samples)
    return {
        "population_size": ends[-1],
        "status": state.status,
        "_moments": moments,
        "_histogram": histogram,
        "_pairs": pairs,
        **genealogy.family_statistics(ends),
    }
