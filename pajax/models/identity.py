"""What a `Run` and a checkpoint record of a model, to tell it from others."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, PyTree
from pajax._checks import as_key
from pajax.engines.xla.sweeps import Sweeps
from pajax.models.base import Model
from pajax.models.observables import evaluate, flattened
from pajax.records.parts import UPDATES
from pajax.records.sameness import PROBE_STATES
from pajax.records.system import System

MOVE_TRIALS = 64  # many, because a few could all be rejected


def _observed(model: Model, states: PyTree) -> dict[str, Array]:
    return jax.vmap(evaluate, (None, 0))(model._observables, states)


def _observed_in_pairs(model: Model, states: PyTree) -> dict[str, Array]:
    if not model._pair_observables:
        return {}
    return jax.vmap(evaluate, (None, 0, 0))(model._pair_observables, states, jnp.roll(states, 1, axis=0))


@jax.jit
def _measured(model: Model) -> tuple[dict[str, Array], ...]:
    replicas, states = model._initial(jax.random.key(0), 1), model._probe_states()
    return model._measure(replicas), _observed(model, states), _observed_in_pairs(model, states)


def system_of(model: Model) -> System:
    built_in, own, of_pairs = _measured.eval_shape(model)
    shapes = {name: value.shape[1:] for name, value in (built_in | own).items()}
    if shapes.get("energy", ()) != ():
        raise ValueError(f"energy must return one number for one state, got shape {shapes['energy']}: sum it")
    size = model._graph.num_spins if model._graph else model.size  # type: ignore[attr-defined]
    pairs = tuple((name, value.shape[1:]) for name, value in of_pairs.items())
    return System(
        model._subject._kind, model._graph, size, tuple(shapes.items()), model._linear, pair_observables=pairs
    )


def signature(model: Model, betas: Array) -> dict[str, AnyArray]:
    """The model's public arrays. Functions cannot be compared or saved, so their values on a few states are."""
    model = model._subject
    states = model._probe_states()
    observed = _observed(model, states)
    if not dataclasses.is_dataclass(model):
        densities = [model._log_densities(states, betas[step]) for step in (0, len(betas) // 2, -1)]
        return {"probe": flattened([model.log_z0, densities, observed])}
    fields = [field for field in dataclasses.fields(model) if not field.metadata or field.metadata.get("identifies")]
    names = [field.name for field in fields if not field.name.startswith("_")]
    by_state = [jax.vmap(flattened)(observed) if observed else None, _observed_in_pairs(model, states)]
    return {name: flattened(getattr(model, name)) for name in names} | {"probe": flattened(by_state)}


def update_code(model: Model) -> int:
    return UPDATES.index(model.update) if hasattr(model, "update") else -1


def trial_moves(model: Model, states: PyTree, betas: Array) -> list[PyTree]:
    """Where one sweep with fixed keys takes the probe states, at the first and at the last beta."""
    key, parents = as_key(jnp.ones(2, jnp.uint32)), jnp.arange(MOVE_TRIALS) % PROBE_STATES
    return [model._propagate(key, states, parents, betas[step], Sweeps(1)) for step in (0, -1)]
