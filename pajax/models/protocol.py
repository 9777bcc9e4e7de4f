"""All that the annealing loop asks of a model."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, PyTree
from pajax.run import System


class Model(Protocol):
    """A pytree. `replicas` is a whole population in the model's own form; `alive` masks its padding."""

    @property
    def log_z0(self) -> AnyArray:
        """ln Z at the first beta."""

    @property
    def _linear(self) -> bool:
        """Whether ln v = -β E plus a constant in β, and the first population belongs to β = 0."""

    def _system(self) -> System:
        """The static part of what a `Run` says about its model."""

    def _signature(self, betas: Array) -> dict[str, AnyArray]:
        """Numbers that tell this model from others of the same `System`."""

    def _move_signature(self, betas: Array) -> AnyArray:
        """Numbers that tell this model's dynamics from others."""

    def _valid(self) -> AnyArray:
        """False if traced parameters break what the constructor would have checked."""

    def _seconds_per_sweep(self) -> float:
        """Roughly, for one replica on a CPU. It sizes chunks and batches, and never changes a result."""

    def _energy_bins(self) -> int:
        """The default size of the energy histogram."""

    def _initial(self, key: Array, count: int) -> PyTree:
        """Independent replicas. The loop propagates them once, with no sweeps, before it looks at them."""

    def _log_weights(self, replicas: Any, alive: Array, beta: Array, next_beta: Array) -> tuple[Array, Array]:
        """ln v(next_beta) - ln v(beta), as a common offset and the rest."""

    def _propagate(self, key: Array, replicas: Any, parents: Array, beta: Array, sweeps: Array) -> PyTree:
        """Copy the parents and equilibrate the copies."""

    def _measure(self, replicas: Any) -> dict[str, Array]:
        """Each observable for each replica."""

    def _improve(self, best: Any, replicas: Any, alive: Array) -> PyTree:
        """The lowest (energy, state) so far, or None if the model keeps none. `best` starts as None."""

    def _mean_log_density(self, replicas: Any, alive: Array, beta: Array) -> Array:
        """The population average of ln v, differentiable in the model's parameters."""


def energy_log_weights(energy: Array, alive: Array, step: Array) -> tuple[Array, Array]:
    """-Δβ E, with the lowest energy split off first so that a large common part costs no precision."""
    lowest = jnp.min(jnp.where(alive & jnp.isfinite(energy), energy, jnp.inf))
    lowest = jnp.where(jnp.isfinite(lowest), lowest, 0)
    return -step * lowest, jnp.where(step > 0, -step * (energy - lowest), 0)
