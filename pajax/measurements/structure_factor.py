"""S(k) at the smallest k of each axis, and the correlation length that follows from it."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, Constant, namespace, tree_sum
from pajax.geometry.patterns import Sums, wave_sums
from pajax.measurements.magnetization import along_order
from pajax.measurements.meter import Summed
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.records.system import System


def second_moment_length(uniform: AnyArray, waves: AnyArray, system: System) -> AnyArray:
    """From S(0), and S(k) `(..., axes)` of which the longest axes count. 0 where noise puts S(k) above S(0)."""
    xp, lattice = namespace((uniform, waves)), system.lattice
    ratio = uniform / waves[..., lattice.longest_axes].mean(-1)
    return xp.sqrt(xp.maximum(ratio - 1, 0)) / (2 * math.sin(math.pi / max(lattice.shape)))


def correlation_length(averages: Any) -> AnyArray:
    uniform = averages.system.size * averages.moment("magnetization", 2)
    return second_moment_length(uniform, averages.mean(StructureFactor.name), averages.system)


class StructureFactor(Summed):
    """|Σ s exp(i k x)|² / N."""

    name = option = "structure_factor"
    explained = """record S(k) at the smallest k of each axis of a lattice, for the spins and, with `overlap`,
    for q. This gives the `correlation_length`."""
    estimators = (correlation_length,)

    @classmethod
    def checked(cls, given: Any, model: Model) -> Constant | None:
        if given and cls.lattice_of(model) and cls.name in {*model.observables, *model.observed}:
            raise ValueError("structure_factor=True records an observable of that name: rename the model's own")
        return super().checked(given, model)

    def sums(self, model: Hamiltonian) -> dict[str, Sums]:
        return {str(axis): sums for axis, sums in enumerate(wave_sums(self.lattice_of(model), model.structure.order))}

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        waves = [along_order(totals[axis], model.structure.order) for axis in self.sums(model)]
        return {self.name: jnp.stack([tree_sum(wave**2, axis=0) / model.num_spins for wave in waves], axis=-1)}
