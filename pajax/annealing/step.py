"""The paper's algorithm: `init` is its step (i), and `step` its steps (ii) to (v)."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from pajax._arrays import float_dtype, tree_sum
from pajax._checks import as_key
from pajax.annealing import genealogy
from pajax.annealing.failures import first_status, settle, weight_status
from pajax.annealing.recording import Records, lowest_seen, measure, nothing_seen
from pajax.annealing.resampling import RESAMPLINGS, owners
from pajax.annealing.settings import Settings
from pajax.annealing.state import State, Step
from pajax.kernels.threefry import random_words
from pajax.models.base import Model


def init(key: Array, model: Model, betas: Array, settings: Settings) -> State:
    replicas = model._initial(as_key(random_words(as_key(key), 2)), settings.slots)
    family_ends = jnp.arange(1, settings.population + 1, dtype=jnp.int32)
    return State(
        key=key,
        beta=betas[0],
        replicas=replicas,
        family_ends=family_ends,
        influence=jnp.zeros(len(genealogy.block_ends(family_ends)), float_dtype()),
        best=nothing_seen(model, settings.system, replicas),
        status=first_status(model, betas),
    )


class Weights(NamedTuple):
    log_q: Array
    expected: Array  # τ, each replica's expected number of copies
    overlap: Array  # of the histograms before and after
    status: Array


def weigh(model: Model, state: State, beta: Array, settings: Settings) -> Weights:
    alive = state.alive(settings.slots)
    offset, log_weights = model._log_weights(state.replicas, alive, state.beta, beta)
    chex.assert_equal_shape([log_weights, alive], custom_message="one weight for each replica")
    log_weights = jnp.where(alive, log_weights, -jnp.inf)
    # A logsumexp, written out because τ needs its terms, and the sum a fixed order.
    largest = log_weights.max()
    weights = jnp.exp(log_weights - largest)
    total = tree_sum(weights)
    log_q = offset + (largest + jnp.log(total / state.family_ends[-1]))
    status = weight_status(log_weights, log_q)
    expected = jnp.where(status == 0, weights * (settings.population / total), alive)
    return Weights(log_q, expected, tree_sum(jnp.minimum(expected, 1)) / settings.population, status)


def step(model: Model, settings: Settings, state: State, entry: Step) -> tuple[State, Records]:
    resample_key, sweep_key, pair_key = as_key(random_words(as_key(state.key), 3, 2, stream=entry.number + 1))

    # (ii) Weigh the replicas for the next temperature.
    weights = weigh(model, state, entry.beta, settings)

    # (iii) Resample.
    copy_ends = RESAMPLINGS[settings.resampling](resample_key, weights.expected, settings.population)
    outcome, copy_ends = settle(state, entry, weights.status, copy_ends)
    parents = owners(copy_ends, settings.slots)
    family_ends = genealogy.inherit(state.family_ends, copy_ends)
    influence = state.influence + outcome.if_taken(genealogy.shares_gained(weights.expected, state.family_ends), 0)

    # (iv) Equilibrate.
    replicas = model._propagate(sweep_key, state.replicas, parents, entry.beta, entry.sweeps)
    state = State(state.key, entry.beta, replicas, family_ends, influence, state.best, outcome.status)

    # (v) Measure.
    records = measure(pair_key, model, settings, state)
    records |= {"log_q": outcome.log_q(weights.log_q), "histogram_overlap": outcome.if_taken(weights.overlap, 1)}
    return state._replace(best=lowest_seen(model, settings, state)), records
