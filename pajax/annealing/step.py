"""The paper's algorithm: `init` is its step (i), and `step` its steps (ii) to (v)."""

import jax.numpy as jnp
from jax import Array

from pajax._arrays import float_dtype
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax.annealing.diagnostics import with_diagnostics
from pajax.annealing.dwelling import over_visits
from pajax.annealing.recording import (
    measure,
    nothing_seen,
    with_lowest_seen,
)
from pajax.annealing.settings import Settings
from pajax.annealing.state import Records, State, Step
from pajax.annealing.weighing import descend, draw_copies, population_of, resampled, weigh
from pajax.engines.protocol import Strides, Sweeps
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


def step(model: Model, settings: Settings, state: State, entry: Step) -> tuple[State, Records]:
    resample_key, sweep_key, measure_key = as_key(random_words(as_key(state.key), 3, 2, stream=entry.number + 1))
    model = model.at(entry.point.strengths)

    # (ii) Weigh each replica by v(next) / v(now). That gives Q, and each replica's expected number of copies τ.
    costs = settings.system.path.costs(population_of(model, state, settings), state.point, entry.point)
    weights = weigh(settings, costs, state.family_ends)

    # (iii) Resample: draw the number of copies of each replica, with the mean τ.
    copies = draw_copies(settings, resample_key, weights.expected)
    descent = descend(settings, state, entry.idle, weights, copies)

    def visit(now: State, key: Array, parents: Array) -> tuple[State, Records]:
        # (iv) Equilibrate the copies, with θ sweeps at the new β.
        now = equilibrate(key, model, settings, now, parents, entry)
        # (v) Measure.
        return with_lowest_seen(model, settings, now), measure(measure_key, model, settings, now, entry)

    # A step that dwells repeats (iv) and (v).
    start = resampled(state, entry, descent)
    end, measured = over_visits(visit, start, sweep_key, descent.parents, entry.dwell, settings)
    return end, with_diagnostics(measured, measure_key, model, settings, entry, costs, descent, state, end)


def equilibrate(key: Array, model: Model, settings: Settings, state: State, parents: Array, entry: Step) -> State:
    """The engine copies the parents and sweeps the copies in one pass, which saves memory traffic."""
    sweeps, point = Sweeps(entry.sweeps, settings.strides or Strides()), entry.point
    replicas = settings.engine.advance(model, key, state.replicas, parents, point.beta, sweeps, point.umbrella)
    return state._replace(replicas=replicas)
