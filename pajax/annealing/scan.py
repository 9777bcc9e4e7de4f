"""The anneal as a `lax.scan`, whole or in chunks, and the `Run` made from what it records."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from pajax._arrays import AnyArray, PyTree, concatenate_padded, float_dtype
from pajax._loops import scan_into_one_array
from pajax.annealing.keeping import Progress, keep, resume
from pajax.annealing.settings import Settings
from pajax.annealing.state import Records, Schedule, State, Step
from pajax.annealing.step import init, step
from pajax.models.protocol import Model
from pajax.records.parts import Kept, Origin
from pajax.records.paths import Point
from pajax.records.run import Run
from pajax.records.status import Status
from pajax.records.system import System
from pajax.records.umbrellas import Umbrella


def scan_steps(state: State, model: Model, steps: Step, settings: Settings) -> tuple[State, Records]:
    scan = scan_into_one_array if settings.strides else lax.scan
    return scan(functools.partial(step, model, settings), state, steps)


def _first_status(model: Model, betas: Array, system: System) -> Array:
    ordered = jnp.isfinite(betas).all() & (jnp.diff(betas) >= 0).all() & ((betas[0] == 0) | (not system.thermal))
    return jnp.select([~ordered, ~model.valid()], [int(Status.BAD_SCHEDULE), int(Status.BAD_MODEL)], 0).astype("int8")


def begin(start: Array | State, model: Model, betas: Array, settings: Settings) -> tuple[State, Origin]:
    """The first state of a run, from its key, or from the stored state of one that has come some of the way."""
    state = resume(start, model, settings) if isinstance(start, State) else init(start, model, settings)
    zero = jnp.zeros((), float_dtype())
    umbrella = Umbrella(zero, zero, zero, jnp.int32(0)) if settings.system.under_umbrella else None
    state = state._replace(
        point=Point(betas[0], dict.fromkeys(settings.system.moving, zero), umbrella),
        status=jnp.where(state.status != 0, state.status, _first_status(model, betas, settings.system)),
    )
    return state, Origin(
        key=state.key,
        recipe=jax.tree.map(jnp.int32, settings.recipe),
        update=jnp.int32(model.update_code),
        log_z0=jnp.asarray(model.log_z0, float_dtype()),
        identity=model.identity(),
        probe=model.probe(betas),
        traits=model.traits(settings.system.pairing is not None),
    )


def joined(parts: Sequence[PyTree], axis: int) -> PyTree:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: concatenate_padded(leaves, axis), *parts)


def assemble(
    betas: AnyArray, records: Records, best: PyTree, origin: Origin, kept: Kept | None, settings: Settings
) -> Run:
    energy, state = best or (None, None)
    return Run(betas, best_energy=energy, best_state=state, origin=origin, kept=kept, system=settings.system, **records)


def whole_anneal(start: Array | Progress, model: Model, schedule: Schedule, settings: Settings) -> tuple[Run, State]:
    """One scan over the schedule, from a key or from earlier progress, for use inside the caller's `jit` or `vmap`."""
    first = start.steps - 1 if isinstance(start, Progress) else 0
    state, origin = begin(start.state if isinstance(start, Progress) else start, model, schedule.betas, settings)
    state, records = scan_steps(state, model, schedule.entries(first, len(schedule.betas) - first, first), settings)
    if isinstance(start, Progress):
        records = joined([start.records, jax.tree.map(lambda leaf: leaf[1:], records)], 0)
    kept = keep(state, model, settings) if settings.keep else None
    return assemble(schedule.betas, records, state.best, origin, kept, settings), state
