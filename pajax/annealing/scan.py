"""The anneal as a `lax.scan`, whole or in chunks, and the `Run` made from what it records."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, PyTree, float_dtype, is_traced, under_jit
from pajax.annealing.recording import Records
from pajax.annealing.settings import Settings
from pajax.annealing.state import State, Step
from pajax.annealing.step import init, step
from pajax.models.base import Model
from pajax.models.identity import signature, trial_moves, update_code
from pajax.run import RESAMPLING_NAMES, Origin, Run


def is_staged(words: AnyArray, model: Model, betas: AnyArray) -> bool:
    """Whether a JAX transformation is at work. A tracer can also hide in the closure of a user's function."""
    if under_jit() or is_traced((words, model, betas)):
        return True
    return bool(model._graph is None or model._observables) and hides_tracers(model)


def hides_tracers(model: Model) -> bool:
    """Tracing the model's functions, which runs nothing, shows what they close over."""

    def use(betas: Array) -> PyTree:
        return signature(model, betas), None if model._graph else trial_moves(model, model._probe_states(), betas)

    return is_traced(jax.make_jaxpr(use)(np.zeros(1, float_dtype())).consts)


def entries(betas: AnyArray, sweeps: AnyArray, start: int, count: int) -> Step:
    """Steps `start` to `start + count` of a schedule, idle where it has ended."""
    xp: Any = jnp if is_traced((betas, sweeps)) else np
    number = np.arange(start, start + count, dtype=np.int32)
    idle = (number == 0) | (number >= len(betas))
    return Step(number, betas[np.minimum(number, len(betas) - 1)], xp.where(idle, 0, sweeps).astype(np.int32), idle)


def scan_steps(state: State, model: Model, steps: Step, settings: Settings) -> tuple[State, Records]:
    return lax.scan(functools.partial(step, model, settings), state, steps)


def origin(key: Array, model: Model, betas: Array, sweeps: AnyArray, settings: Settings) -> Origin:
    return Origin(
        key=key,
        population=jnp.int32(settings.population),
        sweeps=jnp.asarray(sweeps, jnp.int32),
        resampling=jnp.int8(RESAMPLING_NAMES.index(settings.resampling)),
        update=jnp.int8(update_code(model)),
        log_z0=jnp.asarray(model.log_z0, float_dtype()),
        signature=signature(model, betas),
    )


def assemble(betas: AnyArray, records: Records, best: PyTree, origin: Origin, settings: Settings) -> Run:
    best_energy, best_state = best or (None, None)
    return Run(
        betas=betas, best_energy=best_energy, best_state=best_state, _origin=origin, _system=settings.system, **records
    )


@functools.partial(jax.jit, static_argnames="settings")
def whole_anneal(key: Array, model: Model, betas: Array, sweeps: AnyArray, settings: Settings) -> tuple[Run, State]:
    """One scan over the schedule, for use inside the caller's own `jit` or `vmap`."""
    steps = entries(betas, sweeps, 0, len(betas))
    state, records = scan_steps(init(key, model, betas, settings), model, steps, settings)
    return assemble(betas, records, state.best, origin(key, model, betas, sweeps, settings), settings), state
