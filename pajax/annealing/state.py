"""What goes into a step: the state of the run, and an entry of its schedule."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, PyTree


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
