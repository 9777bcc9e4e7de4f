"""Step (v): all that is recorded of a population."""

import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import PyTree, float_dtype
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax._xla import first_largest, map_in_batches
from pajax.annealing import genealogy, in_cpp
from pajax.annealing.measuring import evenly_spaced, summarise
from pajax.annealing.pairing import record_pairs
from pajax.annealing.settings import Settings
from pajax.annealing.state import Records, State, Step
from pajax.measurements.meters import sampled_meters
from pajax.models.observables import of_each
from pajax.models.protocol import Model
from pajax.records.parts import Correlations
from pajax.records.system import System

_SAMPLED_BLOCKS = 16
_UNPACKED_SPINS = (2**20, 2**28)  # in one batch, on a CPU and on an accelerator


def over_states(
    function: Callable[..., PyTree], system: System, take: Callable[[Array], PyTree], *indices: Array
) -> PyTree:
    """Applies a function to batches of the plain states that `take` fetches. Spins are unpacked batch by batch."""
    if not system.in_bits:
        return function(*map(take, indices))

    @jax.checkpoint  # or a gradient would keep all batches
    def of_batch(indices: tuple[Array, ...]) -> PyTree:
        return function(*(system.plain(take(chosen)).astype(float_dtype()) for chosen in indices))

    return map_in_batches(of_batch, indices, *(spins // system.size for spins in _UNPACKED_SPINS))


def observe(model: Model, settings: Settings, replicas: PyTree, measured: dict[str, Array]) -> dict[str, Array]:
    """All observables of each replica. One that is not to be `measured` at this step is NaN."""

    def own(*names: str) -> dict[str, Array]:
        def each(states: PyTree) -> dict[str, Array]:
            return of_each({name: model.observables[name] for name in names}, model.with_vacancies(states))

        take = functools.partial(settings.engine.take, replicas)
        return over_states(each, settings.system, take, jnp.arange(settings.slots)) if names else {}

    values = settings.engine.measure(model, replicas)
    values = values | own(*(name for name in model.observables if name not in {*measured, *values}))
    for name, now in measured.items():
        unknown = {name: jnp.full((settings.slots, *settings.system.columns[name][1]), jnp.nan, float_dtype())}
        known = {name: values[name]}.copy if name in model.observed else functools.partial(own, name)
        values |= lax.cond(now, known, unknown.copy)
    for name, shape in settings.system.observables:
        chex.assert_shape(values[name], (settings.slots, *shape), custom_message=f"{name} of each replica")
    return values


def _plain_state(settings: Settings, replicas: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], settings.system.plain(settings.engine.take(replicas, index)))


def nothing_seen(settings: Settings, replicas: PyTree) -> tuple[Array, PyTree] | None:
    """The first `State.best`. A model with no energy has no lowest state."""
    if not (settings.system.graph or settings.system.thermal):
        return None
    state = jax.eval_shape(lambda: _plain_state(settings, replicas, jnp.zeros(1, jnp.int32)))
    return jnp.array(jnp.inf, float_dtype()), jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), state)


@in_cpp.where_possible(in_cpp.lowest_replica)
def lowest_replica(settings: Settings, energy: Array, family_ends: Array) -> tuple[Array, Array]:
    """The lowest energy in the population, and the index of its replica as an array `(1,)`."""
    energy = jnp.where(genealogy.living(family_ends, settings.slots), energy, jnp.inf)
    index = first_largest(-energy)
    return energy[index], index[None]


def with_lowest_seen(model: Model, settings: Settings, state: State) -> State:
    if state.best is None:
        return state
    energy = settings.engine.measure(model, state.replicas)["energy"]
    lowest, index = lowest_replica(settings, energy, state.family_ends)
    found = lowest, model.with_vacancies(_plain_state(settings, state.replicas, index))
    return state._replace(best=jax.tree.map(functools.partial(jnp.where, lowest < state.best[0]), found, state.best))


def _sampled(key: Array, model: Model, settings: Settings, state: State) -> Correlations:
    """The measurements that are made on a few replicas only, such as G(r)."""
    positions = model.geometry
    assert positions is not None

    def of_batch(states: Array) -> Array:
        return jnp.hstack([meter.values(model.as_vectors(states), positions) for meter in sampled_meters(system)])

    system, ends = settings.system, genealogy.block_ends(state.family_ends, min(_SAMPLED_BLOCKS, settings.population))
    chosen = evenly_spaced(key, settings.correlated, ends[-1])
    values = over_states(of_batch, system, functools.partial(settings.engine.take, state.replicas), chosen)
    ends = (chosen[None] < ends[:, None]).sum(1, dtype=jnp.int32)
    return Correlations(genealogy.lengths(ends), genealogy.sum_in_blocks(values, ends))


def measure(key: Array, model: Model, settings: Settings, state: State, entry: Step) -> Records:
    """The key chooses replicas and pairs. All visits of a step get the same key, so a pair stays together."""
    system, ends = settings.system, state.family_ends
    observed = observe(model, settings, state.replicas, entry.measured)
    sample_key = as_key(random_words(key, 2, stream=1))
    moments, histogram = summarise(settings, sample_key, observed, ends)

    def of_states(function: Callable, *indices: Array) -> PyTree:
        def with_vacancies(*states: Array) -> PyTree:
            return function(*map(model.with_vacancies, states))

        return over_states(with_vacancies, system, functools.partial(settings.engine.take, state.replicas), *indices)

    pairs = record_pairs(key, model, state.replicas, ends, settings, of_states) if system.pairing else None
    correlations = _sampled(sample_key, model, settings, state) if system.sampled else None
    return {"moments": moments, "histogram": histogram, "pairs": pairs, "correlations": correlations}
