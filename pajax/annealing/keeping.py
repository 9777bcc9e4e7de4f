"""Take states out of a run, and take the run up again from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pajax._arrays import PyTree, float_dtype
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax.annealing.recording import nothing_seen
from pajax.annealing.resampling import RESAMPLINGS, owners
from pajax.annealing.settings import Settings
from pajax.annealing.state import Records, State
from pajax.engines.protocol import Engine
from pajax.models.protocol import Model
from pajax.records.parts import Kept
from pajax.records.run import BY_STEP, Run, kept_states

_KEEPING_STREAM = 2**32 - 1  # step i draws from stream i + 1


def keep(state: State, model: Model, settings: Settings) -> Kept:
    count, size = settings.kept_slots, state.family_ends[-1]
    if settings.keep == "all":
        living = jnp.arange(count, dtype=jnp.int32) % size
        return Kept(settings.engine.take(state.replicas, living), size, state.family_ends, settings.recipe)
    # Systematic resampling spaces them evenly, and its random offset gives every replica the same chance.
    key = as_key(random_words(as_key(state.key), 2, stream=jnp.uint32(_KEEPING_STREAM)))
    expected = state.alive(settings.slots).astype(float_dtype()) * (count / size)
    chosen = owners(RESAMPLINGS["systematic"](key, expected, count), count)
    return Kept(settings.engine.take(state.replicas, chosen), jnp.int32(count), state.family_ends[:0], None)


class Progress(NamedTuple):
    """Runs that have come some of the way, along axis 0."""

    state: State  # with the replicas as they are stored
    records: Records

    @property
    def steps(self) -> int:
        return self.records["log_q"].shape[-1]


def progress_of(runs: Run, settings: Settings) -> Progress:
    """The progress of runs of shape `(runs,)` that kept all their states. A merge may have padded their arrays."""
    kept = kept_states(runs)
    state = State(
        key=runs.origin.key,
        point=None,
        replicas=[leaf[:, : settings.slots] for leaf in jax.tree.leaves(kept.states)],
        family_ends=kept.family_ends[:, : settings.population],
        influence=runs.moments.influence[:, -1, : settings.blocks],
        best=None if runs.best_energy is None else jax.tree.leaves((runs.best_energy, runs.best_state)),
        status=runs.status[:, -1],
    )
    return Progress(state, {name: getattr(runs, name) for name in BY_STEP})


def stored_form(model: Model, engine: Engine, count: int = 1) -> PyTree:
    """The shapes and types of `count` stored replicas."""

    def stored(model: Model) -> PyTree:
        return engine.take(engine.initial(model, jax.random.key(0), 1), jnp.zeros(count, jnp.int32))

    return jax.eval_shape(stored, model)


def resume(state: State, model: Model, settings: Settings) -> State:
    """A stored state in the engine's form.

    It comes as lists of arrays, since a file holds no containers of the user.
    """
    stored = jax.tree.unflatten(jax.tree.structure(stored_form(model, settings.engine)), state.replicas)
    replicas = settings.engine.restore(model, stored)
    best = nothing_seen(settings, replicas)
    best = jax.tree.unflatten(jax.tree.structure(best), state.best) if state.best else best
    return state._replace(replicas=replicas, best=best)
