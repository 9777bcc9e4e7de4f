"""What goes into a step: the state of the run, and an entry of its schedule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, PyTree, is_traced
from pajax.annealing.genealogy import living
from pajax.records.paths import Point
from pajax.records.umbrellas import Umbrella

Records = dict[str, Any]  # of one step, by their names in `Run`


class State(NamedTuple):
    """What one step hands to the next."""

    key: Array  # the run's two key words
    point: Any  # a `Point`. An anneal begins with an idle step, which sets it
    replicas: PyTree
    family_ends: Array  # (R,); the last is the population size
    influence: Array  # see `Moments.influence`
    best: PyTree  # the lowest energy seen so far, and its state
    status: Array

    def alive(self, slots: int) -> Array:
        return living(self.family_ends, slots)


class Weights(NamedTuple):
    """What step (ii) finds."""

    log_q: Array
    expected: Array  # τ, each replica's expected number of copies
    overlap: Array  # of the histograms before and after
    gains: Array  # see `genealogy.shares_gained`
    status: Array


class Descent(NamedTuple):
    """What step (iii) makes of the population."""

    taken: Array  # False for an idle step and for a run that has failed, where each replica gets one copy
    parents: Array  # of each slot
    family_ends: Array
    influence: Array
    records: Records


class Step(NamedTuple):
    """An entry of the schedule. An idle step only measures, as do the first one and those that fill up a chunk."""

    number: AnyArray
    point: Point
    sweeps: AnyArray
    idle: AnyArray
    measured: dict[str, AnyArray]  # for the observables that are not measured at every beta
    dwell: AnyArray = 1


class Schedule(NamedTuple):
    """What an anneal does at each of its T steps. Each array is `(T,)`."""

    betas: AnyArray
    strengths: dict[str, AnyArray]
    sweeps: AnyArray
    dwell: AnyArray
    measured: dict[str, AnyArray]
    umbrella: Umbrella | None = None

    def entries(self, start: int, count: int, first: int = 0) -> Step:
        """Steps `start` to `start + count` of an anneal that begins or resumes with the population of step `first`."""
        xp: Any = jnp if is_traced(self) else np
        number = np.arange(start, start + count, dtype=np.int32)
        idle = (number == first) | (number >= len(self.betas))
        part = jax.tree.map(lambda leaf: leaf[np.minimum(number, len(self.betas) - 1)], self)
        sweeps, dwell = (xp.where(idle, *pair).astype(np.int32) for pair in ((0, part.sweeps), (1, part.dwell)))
        return Step(number, Point(part.betas, part.strengths, part.umbrella), sweeps, idle, part.measured, dwell)
