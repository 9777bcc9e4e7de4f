"""What the annealing loop asks of an engine."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from pajax._arrays import AnyArray, PyTree
from pajax._loops import Pass, Stride, repeat
from pajax._xla import by_platform
from pajax.records.umbrellas import Umbrella


class Packed(NamedTuple):
    """A population with its latest measurements."""

    words: Any  # in the engine's own layout
    measured: dict[str, Array]  # each (replicas, ...)


class Strides(NamedTuple):
    """The strides of the loops in a step; see `Stride`. They change no result."""

    sweeps: Stride | None = None
    visits: Stride | None = None
    leaps: Stride | None = None  # of a tuned move


class Sweeps(NamedTuple):
    """Sweeps that go `backwards` make the moves of the forward ones with the same `shared` key, in reverse order."""

    count: AnyArray
    strides: Strides = Strides()
    on_cpu: bool = True
    backwards: bool = False
    shared: Array | None = None  # a key for the choices that replicas have in common, such as which sites to swap

    def in_order(self, number: AnyArray, count: AnyArray) -> AnyArray:
        """Which of so many parts comes in this place."""
        return count - 1 - number if self.backwards else number

    def shared_key(self, key: Array) -> Array:
        """`key` is that of the replicas' own choices, which serves where no way back is needed."""
        return key if self.shared is None else self.shared

    def plain(self) -> "Sweeps":
        """The same sweeps as a CPU makes them."""
        return self._replace(strides=Strides(), on_cpu=True)

    def repeat(self, sweep: Pass, state: PyTree) -> PyTree:
        return repeat(self.count, self.strides.sweeps, sweep, state)

    def on_any_platform(self, function: Callable[["Sweeps"], PyTree]) -> PyTree:
        """`function(sweeps)`. A CPU has no use for strides, and would not skip the sweeps that are not active."""
        return by_platform(cpu=lambda: function(self.plain()), default=lambda: function(self._replace(on_cpu=False)))


class Engine(Protocol):
    """Stores and sweeps the replicas of one form of model. It is compiled in, so it holds none of the model's numbers.

    `replicas` is a whole population in the engine's own form. Stored replicas lie along axis 0, as files hold them.
    """

    def prepared(self, models: Any) -> Any:
        """A job's disorder samples, with whatever the engine would otherwise work out from them in every step."""

    def initial(self, model: Any, key: Array, count: int) -> PyTree:
        """Independent replicas. The loop advances them once, with no sweeps, before it looks at them."""

    def advance(
        self,
        model: Any,
        key: Array,
        replicas: Any,
        parents: Array,
        beta: Array,
        sweeps: Sweeps,
        umbrella: Umbrella | None = None,
    ) -> PyTree:
        """Copy the parents and equilibrate the copies. No replica's move depends on another replica."""

    def measure(self, model: Any, replicas: Any) -> dict[str, Array]:
        """The total "energy" of each replica if there is one, and any other built-in observables."""

    def take(self, replicas: Any, indices: AnyArray) -> PyTree:
        """Some replicas as they are stored."""

    def restore(self, model: Any, stored: PyTree) -> PyTree:
        """A population from all its stored replicas. Like a first one, it is advanced before it is looked at."""

    def seconds_per_sweep(self, model: Any) -> float:
        """A rough time for one replica on a CPU. It sizes chunks and batches, and changes no result."""

    def kernels_per_sweep(self, model: Any) -> float:
        """Roughly how many kernels a sweep starts on an accelerator."""


class PairEngine(Engine, Protocol):
    """An engine that also measures the overlap of Ising spins."""

    def distances(self, replicas: Any, first: Array, second: Array) -> Array:
        """The number of spins in which each pair differs."""

    def measure_overlaps(self, replicas: Any, first: Array, second: Array) -> dict[str, Array]:
        """The link overlap of each pair, and any structure factors."""
