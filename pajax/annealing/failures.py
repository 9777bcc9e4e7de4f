"""Inside `jit` a run cannot raise. One that has failed keeps its population, and carries the reason to the end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pajax.annealing.state import State, Step
from pajax.models.protocol import Model
from pajax.records.status import Status
from pajax.records.system import System


def first_status(model: Model, betas: Array, system: System) -> Array:
    ordered = jnp.isfinite(betas).all() & (jnp.diff(betas) >= 0).all() & ((betas[0] == 0) | (not system.thermal))
    return jnp.select([~ordered, ~model.valid()], [int(Status.BAD_SCHEDULE), int(Status.BAD_MODEL)], 0).astype("int8")


def weight_status(log_weights: Array, log_q: Array) -> Array:
    # Not a maximum of -inf, because a CPU's maximum can skip NaN.
    forbidden = (log_weights == -jnp.inf).all()
    return jnp.where(forbidden, int(Status.NO_WEIGHT), int(Status.NAN_WEIGHT) * ~jnp.isfinite(log_q))


class Outcome(NamedTuple):
    """Whether a step is taken. Neither an idle step is, nor one of a run that has failed."""

    status: Array
    idle: Array

    def if_taken(self, value: Array, otherwise: Array | float) -> Array:
        return jnp.where(self.idle | (self.status != 0), otherwise, value)

    def log_q(self, value: Array) -> Array:
        return jnp.where(self.status != 0, jnp.nan, jnp.where(self.idle, 0, value))


def settle(state: State, entry: Step, weight_status: Array, copy_ends: Array) -> tuple[Outcome, Array]:
    """The outcome, and the copies to make: one of each replica if the step is not taken."""
    slots, size = len(copy_ends), copy_ends[-1]
    status = jnp.where(size > slots, int(Status.OVER_CAPACITY), jnp.where(size == 0, int(Status.EXTINCT), 0))
    status = jnp.where(weight_status != 0, weight_status, status)
    status = jnp.where((state.status != 0) | entry.idle, state.status, status)
    outcome = Outcome(status.astype(jnp.int8), entry.idle)
    one_each = jnp.minimum(jnp.arange(1, slots + 1, dtype=jnp.int32), state.family_ends[-1])
    return outcome, outcome.if_taken(copy_ends, one_each)
