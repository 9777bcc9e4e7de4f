"""The paper's algorithm: `init` is its step (i), and `step` its steps (ii) to (v)."""

import functools

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import float_dtype
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax.annealing.drift import drift_of_step
from pajax.annealing.dwelling import over_visits
from pajax.annealing.recording import (
    best_that_still_counts,
    describe_effort,
    lowest_seen,
    measure,
    nothing_seen,
    passing,
)
from pajax.annealing.settings import Settings
from pajax.annealing.state import Records, State, Step
from pajax.annealing.weighing import descend, draw_copies, weigh
from pajax.engines.protocol import Strides, Sweeps
from pajax.models.paths import COSTS, Population
from pajax.models.protocol import Model


def init(key: Array, model: Model, settings: Settings) -> State:
    replicas = settings.engine.initial(model, as_key(random_words(as_key(key), 2)), settings.slots)
    family_ends = jnp.arange(1, settings.population + 1, dtype=jnp.int32)
    return State(
        key=key,
        point=None,
        replicas=replicas,
        family_ends=family_ends,
        influence=jnp.zeros(settings.blocks, float_dtype()),
        best=nothing_seen(settings, replicas),
        status=jnp.int8(0),
    )


def population_of(model: Model, state: State, settings: Settings) -> Population:
    engine, slots = settings.engine, settings.slots
    states = functools.partial(engine.take, state.replicas, np.arange(slots, dtype=np.int32))
    return Population(model, states, engine.measure(model, state.replicas), state.alive(slots))


def step(model: Model, settings: Settings, state: State, entry: Step) -> tuple[State, Records]:
    resample_key, sweep_key, measure_key = as_key(random_words(as_key(state.key), 3, 2, stream=entry.number + 1))
    model = model.at(entry.point.strengths)

    # (ii) Weigh the replicas for the next temperature.
    before = population_of(model, state, settings)
    costs = COSTS[settings.system.path](before, state.point, entry.point)
    chex.assert_shape(costs.values, (settings.slots,), custom_message="one weight for each replica")
    weights = weigh(settings, costs, state.family_ends)

    # (iii) Resample.
    descent = descend(settings, state, entry.idle, weights, draw_copies(settings, resample_key, weights.expected))
    resampled = state._replace(
        point=entry.point,
        family_ends=descent.family_ends,
        influence=descent.influence,
        best=best_that_still_counts(state, entry),
        status=descent.records["status"],
    )

    def visit(now: State, key: Array, parents: Array) -> tuple[State, Records]:
        # (iv) Equilibrate.
        sweeps, point = Sweeps(entry.sweeps, settings.strides or Strides()), entry.point
        now = now._replace(
            replicas=settings.engine.advance(model, key, now.replicas, parents, point.beta, sweeps, point.umbrella)
        )
        # (v) Measure.
        return now._replace(best=lowest_seen(model, settings, now)), measure(measure_key, model, settings, now, entry)

    swept, records = over_visits(visit, resampled, sweep_key, descent.parents, entry.dwell, settings)
    drift = drift_of_step(settings, state.point, entry, costs, descent, before, population_of(model, swept, settings))
    records["moments"] = records["moments"]._replace(influence=descent.influence, drift=drift)
    records |= {"umbrella": entry.point.umbrella, "passed": passing(measure_key, model, settings, swept)}
    return swept, records | descent.records | describe_effort(model, settings, swept, entry)
