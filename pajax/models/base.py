"""What the annealing loop asks of a model. docs/architecture.md shows how to add one."""

import functools
import types
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, PyTree
from pajax._checks import as_key
from pajax._xla import take_rows
from pajax.engines.xla.sweeps import Sweeps
from pajax.geometry.graph import Graph
from pajax.records.sameness import PROBE_STATES


class Model:
    """A pytree. `replicas` is a whole population in the model's own form; `alive` masks its padding.

    A model writes the first group of members. The others are right for replicas that are plain states
    along axis 0 and have ln v = -β E; a model overrides them only for another form, density or speed.
    """

    _kind: ClassVar[str]  # its name in saved files
    _graph: Graph | None
    _observables: dict[str, Any]  # the user's
    _pair_observables: Mapping[str, Any] = types.MappingProxyType({})  # the user's functions of two replicas
    log_z0: AnyArray  # ln Z at the first beta

    def _initial(self, key: Array, count: int) -> PyTree:
        """Independent replicas. The loop propagates them once, with no sweeps, before it looks at them."""
        raise NotImplementedError

    def _sweep(self, key: Array, replicas: Any, beta: Array) -> PyTree:
        """One move of every replica, which depends on no other replica."""
        raise NotImplementedError

    def _measure(self, replicas: Any) -> dict[str, Array]:
        """The total "energy" of each replica, and any other built-in observables."""
        raise NotImplementedError

    # The form of the replicas.

    def _propagate(self, key: Array, replicas: Any, parents: Array, beta: Array, sweeps: Sweeps) -> PyTree:
        """Copy the parents and equilibrate the copies."""

        def sweep(number: Array, active: Array | bool, replicas: PyTree) -> PyTree:
            moved = self._sweep(jax.random.fold_in(key, number), replicas, beta)
            return moved if active is True else jax.tree.map(functools.partial(jnp.where, active), moved, replicas)

        return sweeps.on_any_platform(sweep, self._take(replicas, parents))

    def _take(self, replicas: Any, indices: Array) -> PyTree:
        """Some replicas as they are stored, along axis 0."""
        return jax.tree.map(lambda leaf: take_rows(leaf, indices), replicas)

    def _restore(self, stored: PyTree) -> PyTree:
        """A population from all its stored replicas. Like a first one, it is propagated before it is looked at."""
        return stored

    def _probe_states(self) -> PyTree:
        """A few plain states that stay the same in every release."""
        return self._initial(as_key(jnp.zeros(2, jnp.uint32)), PROBE_STATES)

    # The density.

    _linear = True  # ln v = -β E plus a constant in β, and the first population belongs to β = 0

    def _log_densities(self, states: PyTree, beta: Array) -> Array:
        """ln v of plain states, differentiable in the model's parameters."""
        return -beta * self._measure(states)["energy"]

    def _log_weights(self, replicas: Any, alive: Array, beta: Array, next_beta: Array) -> tuple[Array, Array]:
        """ln v(next_beta) - ln v(beta), as a common offset and the rest."""
        return energy_log_weights(self._measure(replicas)["energy"], alive, next_beta - beta)

    # The parameters.

    @property
    def _subject(self) -> "Model":
        """The model whose parameters identify the runs."""
        return self

    def _recording_waves(self) -> "Model":
        """The same model, which also measures its "structure_factor"."""
        raise ValueError("structure_factor needs a model on a lattice, since other sites have no positions")

    @classmethod
    def _alike(cls, models: Sequence[Self]) -> Sequence[Self]:
        """The same models, with one structure if they can share one."""
        return models

    @property
    def sample_axes(self) -> tuple[int, ...]:
        """The leading axes that `jax.vmap` over a constructor leaves."""
        return ()

    def _valid(self) -> AnyArray:
        """False if traced parameters break what the constructor would have checked."""
        return jnp.isfinite(self.log_z0)

    # Sizes, which change no replica.

    def _seconds_per_sweep(self) -> float:
        """Roughly, for one replica on a CPU."""
        states = jax.eval_shape(type(self)._probe_states, self)
        return 5e-8 * sum(leaf.size for leaf in jax.tree.leaves(states)) / PROBE_STATES

    def _energy_bins(self) -> int:
        return 128 if self._linear else 0


def energy_log_weights(energy: Array, alive: Array, step: Array) -> tuple[Array, Array]:
    """-Δβ E, with the lowest energy split off first so that a large common part costs no precision."""
    lowest = jnp.min(jnp.where(alive & jnp.isfinite(energy), energy, jnp.inf))
    lowest = jnp.where(jnp.isfinite(lowest), lowest, 0)
    return -step * lowest, jnp.where(step > 0, -step * (energy - lowest), 0)
