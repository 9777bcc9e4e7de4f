"""What goes into a step: the state of the run, and an entry of its schedule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, PyTree, is_traced


class State(NamedTuple):
    """What one step hands to the next."""

    key: Array  # the run's two key words
    beta: Array
    replicas: PyTree
    family_ends: Array  # (R,); the last is the population size
    influence: Array
    best: PyTree
    status: Array

    def alive(self, slots: int) -> Array:
        return jnp.arange(slots) < self.family_ends[-1]


class Step(NamedTuple):
    """An entry of the schedule. An idle one only measures: the first, and those that fill up a chunk."""

    number: AnyArray
    beta: AnyArray
    sweeps: AnyArray
    idle: AnyArray
    measured: dict[str, AnyArray]  # for the observables that are not measured at every beta


class Schedule(NamedTuple):
    """Each array is `(T,)`."""

    betas: AnyArray
    sweeps: AnyArray
    measured: dict[str, AnyArray]

    def entries(self, start: int, count: int, first: int = 0) -> Step:
        """Steps `start` to `start + count` of an anneal that begins or resumes with the population of step `first`."""
        xp: Any = jnp if is_traced(self) else np
        number = np.arange(start, start + count, dtype=np.int32)
        idle = (number == first) | (number >= len(self.betas))
        betas, sweeps, measured = jax.tree.map(lambda leaf: leaf[np.minimum(number, len(self.betas) - 1)], self)
        return Step(number, betas, xp.where(idle, 0, sweeps).astype(np.int32), idle, measured)
