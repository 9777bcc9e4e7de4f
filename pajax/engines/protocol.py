"""What the annealing loop asks of an engine."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, PyTree


class Packed(NamedTuple):
    """A population."""

    words: Any  # in the engine's own layout
    measured: dict[str, Array]  # each (replicas, ...)


class Sweeps(NamedTuple):
    """A GPU waits for the host in each pass of a loop of unknown length, so it is told θ where that is fixed."""

    count: AnyArray
    fixed: int | None = None  # `count` is this, or 0 in an idle step
    on_cpu: bool = True

    def repeat(self, sweep: Callable[[Array, Array | bool, PyTree], PyTree], state: PyTree) -> PyTree:
        """`sweep(number, active, state)` must change nothing unless it is active."""
        if self.fixed is None:
            return lax.fori_loop(np.int32(0), jnp.int32(self.count), lambda i, state: sweep(i, True, state), state)
        return lax.fori_loop(np.int32(0), np.int32(self.fixed), lambda i, state: sweep(i, i < self.count, state), state)

    def on_any_platform(self, sweep: Callable[[Array, Array | bool, PyTree], PyTree], state: PyTree) -> PyTree:
        """The same, but a CPU skips the sweeps of an idle step."""
        if self.fixed is None:
            return self.repeat(sweep, state)
        on_cpu, elsewhere = (functools.partial(sweeps.repeat, sweep) for sweeps in (Sweeps(self.count), self))
        return lax.platform_dependent(state, cpu=on_cpu, default=elsewhere)


class Engine(Protocol):
    """Stores and sweeps the replicas of one form of model. It is compiled in, so it holds none of the model's numbers.

    `replicas` is a whole population in the engine's own form. Stored replicas lie along axis 0, as files hold them.
    """

    def initial(self, model: Any, key: Array, count: int) -> PyTree:
        """Independent replicas. The loop advances them once, with no sweeps, before it looks at them."""

    def advance(self, model: Any, key: Array, replicas: Any, parents: Array, beta: Array, sweeps: Sweeps) -> PyTree:
        """Copy the parents and equilibrate the copies. No replica's move depends on another replica."""

    def measure(self, model: Any, replicas: Any) -> dict[str, Array]:
        """The total "energy" of each replica if there is one, and any other built-in observables."""

    def take(self, replicas: Any, indices: AnyArray) -> PyTree:
        """Some replicas as they are stored."""

    def restore(self, model: Any, stored: PyTree) -> PyTree:
        """A population from all its stored replicas. Like a first one, it is advanced before it is looked at."""

    def seconds_per_sweep(self, model: Any) -> float:
        """Roughly, for one replica on a CPU. It sizes chunks and batches, and changes no result."""


class PairEngine(Engine, Protocol):
    """For the overlap of Ising spins."""

    def distances(self, replicas: Any, first: Array, second: Array) -> Array:
        """The number of spins in which each pair differs."""

    def measure_overlaps(self, replicas: Any, first: Array, second: Array) -> dict[str, Array]:
        """The link overlap of each pair, and any structure factors."""
