"""What a step records beside the paper's measurements: for errors, for the diagnosis, and about its own effort."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, float_dtype
from pajax._checks import as_key
from pajax._threefry import random_words
from pajax._xla import total
from pajax.annealing import genealogy, in_cpp
from pajax.annealing.drift import drift_of_step
from pajax.annealing.measuring import evenly_spaced
from pajax.annealing.settings import Settings
from pajax.annealing.state import Descent, Records, State, Step
from pajax.models.protocol import Model
from pajax.records.columns import move_column
from pajax.records.parts import MOVE_RECORDS
from pajax.records.paths import Costs
from pajax.records.umbrellas import StatesByStep


def _states_for_draws(key: Array, model: Model, settings: Settings, state: State) -> StatesByStep | None:
    """Under an umbrella, a few replicas of this step."""
    if not settings.system.under_umbrella:
        return None
    count, engine = settings.kept_per_step, settings.engine
    chosen = evenly_spaced(as_key(random_words(key, 2, stream=2)), max(count, 1), state.family_ends[-1])
    taken = (
        engine.measure(model, state.replicas)["energy"][chosen],
        *jax.tree.leaves(engine.take(state.replicas, chosen)),
    )
    energies, *states = (each[:count] for each in taken)
    return StatesByStep(jnp.int32(count), energies, tuple(states))


@in_cpp.where_possible(in_cpp.mean_of_living)
def mean_of_living(settings: Settings, values: Array, family_ends: Array) -> Array:
    return total(jnp.where(genealogy.living(family_ends, settings.slots), values, 0)) / family_ends[-1]


def _effort(model: Model, settings: Settings, state: State, entry: Step) -> Records:
    """The step's sweeps, visits and strengths, and how the moves of its last visit went."""
    measured = settings.engine.measure(model, state.replicas)

    def share(name: str) -> AnyArray:
        if (events := measured.get(move_column(name))) is None:
            return float_dtype().type(np.nan)
        mean = mean_of_living(settings, events, state.family_ends) / jnp.maximum(entry.sweeps, 1)
        return jnp.where(entry.sweeps > 0, mean, jnp.nan)

    return {
        **{name: share(name) for name in MOVE_RECORDS},
        "sweeps": jnp.asarray(entry.sweeps, jnp.int32),
        "dwell": jnp.asarray(entry.dwell, jnp.int32),
        "strengths": {name: jnp.asarray(value, float_dtype()) for name, value in model.strengths.items()},
    }


def with_diagnostics(
    measured: Records,
    key: Array,
    model: Model,
    settings: Settings,
    entry: Step,
    costs: Costs,
    descent: Descent,
    start: State,
    end: State,
) -> Records:
    """All records of the step that led from `start` to `end`."""
    drift = drift_of_step(model, settings, entry, costs, descent, start, end)
    records = {
        "moments": measured["moments"]._replace(influence=descent.influence, drift=drift),
        "umbrella": entry.point.umbrella,
        "states_by_step": _states_for_draws(key, model, settings, end),
    }
    return measured | records | descent.records | _effort(model, settings, end, entry)
