"""What all models with spins on a graph share. Their sweep also measures, while a tile is in the cache."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, float_dtype, is_traced, tree_sum
from pajax.engines.xla.tiles import Packed
from pajax.geometry.graph import Graph
from pajax.models.base import Model

BUILT_IN = ("energy", "magnetization")
STATIC = {"static": True}
IDENTIFYING = {"static": True, "identifies": True}


class GraphModel(Model):
    _graph: Graph
    _structure_factor: bool  # set by `_recording_waves`

    @property
    def num_spins(self) -> int:
        return self._graph.num_spins

    @property
    def edges(self) -> np.ndarray:
        """`(E, 2)`, in the order of `couplings.ravel()` where there are couplings."""
        return self._graph.edges

    def energy(self, spins: AnyArray) -> AnyArray:
        raise NotImplementedError

    def _by_site(self, spins: AnyArray, spin_shape: tuple[int, ...]) -> tuple[Any, AnyArray]:
        """NumPy or JAX, and the user's states as floats with one axis of sites."""
        xp: Any = jnp if is_traced((self, spins)) else np
        spins, shape = xp.asarray(spins, dtype=float), (*self._graph.state_shape, *spin_shape)
        if spins.shape[-len(shape) :] != shape:
            raise ValueError(f"spins must end in shape {shape}, got {spins.shape}")
        return xp, spins.reshape(*spins.shape[: -len(shape)], self.num_spins, *spin_shape)

    def _log_densities(self, states: Array, beta: Array) -> Array:
        return -beta * self.energy(states)

    def _measure(self, replicas: Packed) -> dict[str, Array]:
        return replicas.measured

    def _of_order(self, total: Array) -> dict[str, Array]:
        """From the order parameter `(components, replicas)`."""
        return {"magnetization": jnp.abs(total[0]) if len(total) == 1 else jnp.sqrt(tree_sum(total**2, axis=0))}

    def _measured_shapes(self) -> dict[str, tuple[int, ...]]:
        waves = self._structure_factor and self._graph.lattice
        return dict.fromkeys(BUILT_IN, ()) | ({"structure_factor": (len(waves.shape),)} if waves else {})

    def _unmeasured(self, spins: Array, count: int) -> Packed:
        shapes = self._measured_shapes()
        return Packed(spins, {name: jnp.zeros((count, *shapes[name]), float_dtype()) for name in shapes})

    def _recording_waves(self) -> Model:
        if self._graph.lattice is None:
            return super()._recording_waves()
        if "structure_factor" in self._observables:
            raise ValueError("structure_factor=True records an observable of that name: rename the model's own")
        return dataclasses.replace(self, _structure_factor=True)  # type: ignore[type-var]
