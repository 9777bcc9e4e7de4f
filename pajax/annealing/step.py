"""The paper's algorithm: `init` is its step (i), and `step` its steps (ii) to (v)."""

import functools
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import float_dtype
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax._xla import take_rows, total
from pajax.annealing import genealogy
from pajax.annealing.dwelling import over_visits
from pajax.annealing.failures import settle, weight_status
from pajax.annealing.recording import Records, describe_population, lowest_seen, measure, nothing_seen
from pajax.annealing.resampling import RESAMPLINGS, owners
from pajax.annealing.settings import Settings
from pajax.annealing.state import State, Step
from pajax.engines.protocol import Strides, Sweeps
from pajax.models.paths import LOG_WEIGHTS, Point, Population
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


class Weights(NamedTuple):
    offset: Array
    log_weights: Array  # less the offset
    log_q: Array
    expected: Array  # τ, each replica's expected number of copies
    overlap: Array  # of the histograms before and after
    status: Array


def population_of(model: Model, state: State, settings: Settings) -> Population:
    engine, slots = settings.engine, settings.slots
    states = functools.partial(engine.take, state.replicas, np.arange(slots, dtype=np.int32))
    return Population(model, states, engine.measure(model, state.replicas), state.alive(slots))


def weigh(model: Model, state: State, point: Point, settings: Settings) -> Weights:
    population = population_of(model, state, settings)
    (offset, log_weights), alive = LOG_WEIGHTS[settings.system.path](population, state.point, point), population.alive
    chex.assert_equal_shape([log_weights, alive], custom_message="one weight for each replica")
    log_weights = jnp.where(alive, log_weights, -jnp.inf)
    # A logsumexp, written out because τ needs its terms, and the sum a fixed order.
    largest = log_weights.max()
    weights = jnp.exp(log_weights - largest)
    summed = total(weights)
    log_q = offset + (largest + jnp.log(summed / state.family_ends[-1]))
    status = weight_status(log_weights, log_q)
    expected = jnp.where(status == 0, weights * (settings.population / summed), alive)
    overlap = total(jnp.minimum(expected, 1)) / settings.population
    return Weights(offset, log_weights, log_q, expected, overlap, status)


def _drift(model: Model, settings: Settings, before: State, weights: Weights, parents: Array, swept: State) -> Array:
    """What the sweeps add to each block's log-weights and magnetization. In equilibrium, nothing on average."""
    earlier, later = (population_of(model, state, settings) for state in (before, swept))
    offset, log_weights = LOG_WEIGHTS[settings.system.path](later, before.point, swept.point)
    gain = (offset - weights.offset) + (log_weights - take_rows(weights.log_weights, parents))

    def change(name: str) -> Array:
        old, new = (each.measured.get(name, jnp.zeros_like(gain)) for each in (earlier, later))
        return jnp.where(later.alive, new - take_rows(old, parents), 0)

    if settings.dwells:
        # A step that stays where it is has no weights, so the energy stands in, on the scale of a usual step's.
        stays = (before.point.beta == swept.point.beta) & before.point.same_strengths(swept.point)
        work = swept.point.beta * change("energy")  # whose square neither overflows nor vanishes, in any unit
        work = jnp.where(swept.point.beta > 0, work, change("energy"))
        spread = jnp.sqrt(total(work**2) / swept.family_ends[-1])
        gain = jnp.where(stays & (spread > 0), -work / (2 * spread), gain)
    changes = jnp.stack([jnp.where(later.alive, gain, 0), change("magnetization")], axis=1)
    return genealogy.sum_in_blocks(changes, genealogy.block_ends(swept.family_ends, len(swept.influence)))


def step(model: Model, settings: Settings, state: State, entry: Step) -> tuple[State, Records]:
    resample_key, sweep_key, measure_key = as_key(random_words(as_key(state.key), 3, 2, stream=entry.number + 1))
    model = model.at(entry.point.strengths)

    # (ii) Weigh the replicas for the next temperature.
    weights = weigh(model, state, entry.point, settings)

    # (iii) Resample.
    copy_ends = RESAMPLINGS[settings.resampling](resample_key, weights.expected, settings.population)
    outcome, copy_ends = settle(state, entry, weights.status, copy_ends)
    parents = owners(copy_ends, settings.slots)
    family_ends = genealogy.inherit(state.family_ends, copy_ends)
    gains = genealogy.shares_gained(weights.expected, state.family_ends, settings.blocks)
    influence = state.influence + outcome.if_taken(gains, 0)
    # The lowest energy of another Hamiltonian no longer counts.
    same = entry.idle | state.point.same_strengths(entry.point)
    best = state.best and (jnp.where(same, state.best[0], jnp.inf), state.best[1])

    def visit(now: State, key: Array, parents: Array) -> tuple[State, Records]:
        # (iv) Equilibrate.
        sweeps = Sweeps(entry.sweeps, settings.strides or Strides())
        now = now._replace(
            replicas=settings.engine.advance(model, key, now.replicas, parents, entry.point.beta, sweeps)
        )
        # (v) Measure.
        return now._replace(best=lowest_seen(model, settings, now)), measure(measure_key, model, settings, now, entry)

    resampled = State(state.key, entry.point, state.replicas, family_ends, influence, best, outcome.status)
    swept, records = over_visits(visit, resampled, sweep_key, parents, entry.dwell, settings)
    drift = outcome.if_taken(_drift(model, settings, state, weights, parents, swept), 0)
    records["moments"] = records["moments"]._replace(influence=influence, drift=drift)
    records |= {"log_q": outcome.log_q(weights.log_q), "histogram_overlap": outcome.if_taken(weights.overlap, 1)}
    return swept, records | describe_population(model, settings, swept, entry)
