"""S(k) at the smallest k of each axis, and the correlation length that follows from it."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, Constant, namespace, tree_sum
from pajax.geometry.patterns import Sums, site_by_site, wave_sums, waves_of
from pajax.measurements.magnetization import Magnetization, along_order, order_components, own_patterns
from pajax.measurements.meter import Summed
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.records.columns import AMPLITUDES
from pajax.records.system import System


def second_moment_length(uniform: AnyArray, waves: AnyArray, system: System) -> AnyArray:
    """ξ from S(0) and S(k) `(..., axes)`, of which the longest axes count. It is 0 where noise puts S(k) above S(0)."""
    xp, lattice = namespace((uniform, waves)), system.lattice
    ratio = uniform / waves[..., lattice.longest_axes].mean(-1)
    return xp.sqrt(xp.maximum(ratio - 1, 0)) / (2 * math.sin(math.pi / max(lattice.shape)))


def correlation_length(averages: Any) -> AnyArray:
    """ξ from the connected S(0) and S(k). A run records their amplitudes unless a symmetry makes the means 0."""
    system = averages.system
    if AMPLITUDES in system.columns:
        variances = averages.central_moment(AMPLITUDES, 2).sum(-1)
        return second_moment_length(variances[..., 0], variances[..., 1::2] + variances[..., 2::2], system)
    return second_moment_length(
        system.size * averages.moment("magnetization", 2), averages.mean(StructureFactor.name), system
    )


def _may_have_a_mean(model: Hamiltonian) -> bool:
    return model.structure.signed or model.structure.lopsided or model.structure.composition is not None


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
        lattice, own = self.lattice_of(model), own_patterns(model)
        waves = wave_sums(lattice, model.structure.order) if own is None else map(site_by_site, waves_of(lattice, own))
        found = {str(axis): sums for axis, sums in enumerate(waves)}
        return found | Magnetization().sums(model) if _may_have_a_mean(model) else found

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        waves = [along_order(totals[str(axis)], model.order) for axis in range(len(self.lattice_of(model).shape))]
        found = {self.name: jnp.stack([tree_sum(wave**2, axis=0) / model.num_spins for wave in waves], axis=-1)}
        if _may_have_a_mean(model):
            uniform = order_components(model, totals)
            found[AMPLITUDES] = jnp.concatenate([uniform, *waves]).T.reshape(-1, 1 + 2 * len(waves), len(uniform))
        return found
